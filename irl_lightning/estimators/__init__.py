"""The estimators, one file each."""

from irl_lightning.estimators.games.dynamic_game import DynamicGame as DynamicGame
from irl_lightning.estimators.mixture.mixture import Mixture as Mixture
from irl_lightning.estimators.neural.behavior_cloning import BehaviorCloning
from irl_lightning.estimators.neural.bradley_terry import BradleyTerry as BradleyTerry
from irl_lightning.estimators.neural.deep_pqr import DeepPQR
from irl_lightning.estimators.neural.gladius import GLADIUS
from irl_lightning.estimators.neural.iq_learn import IQLearn
from irl_lightning.estimators.neural.language import LanguageIQLearn as LanguageIQLearn
from irl_lightning.estimators.neural.mlirl import MLIRL
from irl_lightning.estimators.neural.td_ccp import TDCCP
from irl_lightning.estimators.planning.adversarial import GAIL as GAIL
from irl_lightning.estimators.planning.adversarial import GuidedCostLearning as GuidedCostLearning
from irl_lightning.estimators.planning.airl import AIRL
from irl_lightning.estimators.planning.max_causal_entropy import MaxCausalEntropy
from irl_lightning.estimators.planning.max_margin import MaxMargin
from irl_lightning.estimators.routes.route_choice import RouteChoice as RouteChoice
from irl_lightning.estimators.structural.bayesian_irl import BayesianIRL
from irl_lightning.estimators.structural.ccp import CCP
from irl_lightning.estimators.structural.logit import Logit
from irl_lightning.estimators.structural.mpec import MPEC
from irl_lightning.estimators.structural.nfxp import NFXP
from irl_lightning.estimators.structural.nnes import NNES
from irl_lightning.estimators.structural.npl import NPL
from irl_lightning.estimators.structural.samq import SAmQ
from irl_lightning.estimators.structural.sees import SEES
from irl_lightning.estimators.structural.ufxp import UFXP

# Those of single agents' decisions, which take the same data and can be compared.
__all__ = [
    "AIRL",
    "CCP",
    "GLADIUS",
    "MLIRL",
    "MPEC",
    "NFXP",
    "NNES",
    "NPL",
    "SEES",
    "TDCCP",
    "UFXP",
    "BayesianIRL",
    "BehaviorCloning",
    "DeepPQR",
    "IQLearn",
    "Logit",
    "MaxCausalEntropy",
    "MaxMargin",
    "SAmQ",
]
NAMES = (
    *__all__,
    "BradleyTerry",
    "DynamicGame",
    "GAIL",
    "GuidedCostLearning",
    "LanguageIQLearn",
    "Mixture",
    "RouteChoice",
)
