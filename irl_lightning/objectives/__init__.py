"""Objectives are modules that map a reward model and a batch to the named terms of a loss."""

from irl_lightning.objectives.anchored import FittedIteration, Gladius
from irl_lightning.objectives.base import Objective

__all__ = ["FittedIteration", "Gladius", "Objective"]
