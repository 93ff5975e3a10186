"""Benchmarks of life cycles, observed payoffs, beliefs and present bias."""
