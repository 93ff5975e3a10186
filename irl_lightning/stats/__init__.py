"""Regressions, likelihoods, covariances, tests and clustering, on plain tensors."""
