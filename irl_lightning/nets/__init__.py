"""Functions of the state. `MLP` and `CNN` are the encoders that an estimator takes as `q=`."""

from irl_lightning.nets.encoders import CNN, MLP

__all__ = ["CNN", "MLP"]
