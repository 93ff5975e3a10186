"""The estimators of named parameters."""

from irl_lightning.estimators.structural.base import Structural

__all__ = ["Structural"]
