"""`fit`: a Lightning Trainer with defaults that suit these estimators."""

from irl_lightning.training.run import fit

__all__ = ["fit"]
