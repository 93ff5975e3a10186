"""Functions of the state. Those that are named here are the networks that an estimator takes as `q=`."""

from irl_lightning.nets.encoders import CNN, MLP, Recurrent
from irl_lightning.nets.language import LanguageModel

__all__ = ["CNN", "MLP", "LanguageModel", "Recurrent"]
