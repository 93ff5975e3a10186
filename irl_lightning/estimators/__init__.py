"""The estimators, one file each."""

from irl_lightning.estimators.deep_pqr import DeepPQR
from irl_lightning.estimators.gladius import GLADIUS
from irl_lightning.estimators.iq_learn import IQLearn
from irl_lightning.estimators.td_ccp import TDCCP

__all__ = ["GLADIUS", "TDCCP", "DeepPQR", "IQLearn"]
