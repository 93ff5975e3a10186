"""Estimation on a finite grid of states, where the dynamic programme can be solved exactly."""
