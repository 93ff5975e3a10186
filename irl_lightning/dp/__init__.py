"""Finite MDPs and their exact solution, in float64."""

from irl_lightning.dp.convert import as_transitions
from irl_lightning.dp.dense import Dense
from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.evaluation import long_run_shares, policy_value
from irl_lightning.dp.horizon import Periods
from irl_lightning.dp.kronecker import Kronecker
from irl_lightning.dp.layered import Layered as Layered  # a stored grid may be of this kind
from irl_lightning.dp.mdp import FiniteMDP
from irl_lightning.dp.resolvent import Resolvent
from irl_lightning.dp.soft import log_policy, soft_value
from irl_lightning.dp.solvers import Solution, soft_fixed_point, solve
from irl_lightning.dp.sparse import Sparse
from irl_lightning.dp.transitions import Transitions

__all__ = [
    "ConvergenceError",
    "Dense",
    "FiniteMDP",
    "Kronecker",
    "Periods",
    "Resolvent",
    "Solution",
    "Sparse",
    "Transitions",
    "as_transitions",
    "log_policy",
    "long_run_shares",
    "policy_value",
    "soft_fixed_point",
    "soft_value",
    "solve",
]
