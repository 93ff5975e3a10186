"""Transitions whose observations are tensors of any shape, in memory or behind a torch Dataset."""
