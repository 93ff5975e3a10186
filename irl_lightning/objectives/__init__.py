"""Objectives: modules from a reward model and a batch to named terms, with the state that those need."""
