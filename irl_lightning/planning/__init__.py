"""Planners find the soft-optimal policy: exactly on finite states, and by regression on large ones."""
