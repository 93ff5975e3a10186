"""Callbacks that watch a fit and never train it."""

from irl_lightning.callbacks.exact_dp import ExactDP
from irl_lightning.callbacks.rollouts import Rollouts

__all__ = ["ExactDP", "Rollouts"]
