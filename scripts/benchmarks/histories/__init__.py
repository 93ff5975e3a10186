"""Benchmarks of tokens, candidates, histories and preferences."""
