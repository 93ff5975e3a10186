"""Accuracy and trust on large simulated state spaces."""
