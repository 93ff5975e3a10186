"""Inverse reinforcement learning and dynamic discrete choice, as PyTorch Lightning modules."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from irl_lightning.version import __version__ as __version__

# Names load on first use, so that `--help` and `solve` do not wait for Lightning.
_HOMES = {
    "FiniteMDP": "dp",
    "solve": "dp",
    "PanelDataModule": "data",
    "TransitionDataModule": "data",
    "RouteDataModule": "data.routes",
    "TokenDataModule": "data.tokens",
    "PreferenceDataModule": "data.preferences",
    "Batch": "data",
    "Increments": "data",
    "Factors": "data",
    "NeuralEstimator": "estimators.neural.base",
    "ExactDP": "callbacks",
    "Rollouts": "callbacks",
    "RewardWrapper": "rl",
    "Result": "results",
    "load": "results",
    "fit": "training",
    "compare": "studies.compare",
    "discount_sensitivity": "studies.sensitivity",
}
_SUBMODULES = ("envs", "losses", "models", "nets", "objectives")

if TYPE_CHECKING:
    from irl_lightning import envs as envs
    from irl_lightning import losses as losses
    from irl_lightning import models as models
    from irl_lightning import nets as nets
    from irl_lightning import objectives as objectives
    from irl_lightning.callbacks import ExactDP as ExactDP
    from irl_lightning.callbacks import Rollouts as Rollouts
    from irl_lightning.data import Batch as Batch
    from irl_lightning.data import Factors as Factors
    from irl_lightning.data import Increments as Increments
    from irl_lightning.data import PanelDataModule as PanelDataModule
    from irl_lightning.data import TransitionDataModule as TransitionDataModule
    from irl_lightning.data.preferences import PreferenceDataModule as PreferenceDataModule
    from irl_lightning.data.routes import RouteDataModule as RouteDataModule
    from irl_lightning.data.tokens import TokenDataModule as TokenDataModule
    from irl_lightning.dp import FiniteMDP as FiniteMDP
    from irl_lightning.dp import solve as solve
    from irl_lightning.estimators import *  # noqa: F403
    from irl_lightning.estimators import GAIL as GAIL
    from irl_lightning.estimators import BradleyTerry as BradleyTerry
    from irl_lightning.estimators import DynamicGame as DynamicGame
    from irl_lightning.estimators import GuidedCostLearning as GuidedCostLearning
    from irl_lightning.estimators import LanguageIQLearn as LanguageIQLearn
    from irl_lightning.estimators import Mixture as Mixture
    from irl_lightning.estimators import RouteChoice as RouteChoice
    from irl_lightning.estimators.neural.base import NeuralEstimator as NeuralEstimator
    from irl_lightning.results import Result as Result
    from irl_lightning.results import load as load
    from irl_lightning.rl import RewardWrapper as RewardWrapper
    from irl_lightning.studies.compare import compare as compare
    from irl_lightning.studies.sensitivity import discount_sensitivity as discount_sensitivity
    from irl_lightning.training import fit as fit


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name == "__all__":
        # `import *` must work without the extras.
        homes = [each for each, home in _HOMES.items() if home != "rl" or find_spec("gymnasium")]
        return sorted([*homes, *_SUBMODULES, *import_module(f"{__name__}.estimators").NAMES])
    if name[0].isupper():
        estimators = import_module(f"{__name__}.estimators")
        if name in estimators.NAMES:
            return getattr(estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
