"""Callbacks that watch a fit and never train it."""

from irl_lightning.callbacks.exact_dp import ExactDP

__all__ = ["ExactDP"]
