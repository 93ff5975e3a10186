"""What pins down a reward that was fitted on a grid: a utility, its being of the state alone, or nothing."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from irl_lightning.dp import Transitions
from irl_lightning.finite.problem import PolicyEvaluation, Problem
from irl_lightning.nets.utility import Utility
from irl_lightning.stats.covariance import NOT_PINNED, PINNED, confounding, diagnose, separation

MAX_CHECKED_STATES = 2000

SHAPED = "It is one of many that explain the choices equally well, and may mislead if the transitions change."


def hidden_potentials(transitions: Transitions, available: Tensor) -> int:
    """Count the independent functions Φ whose E[Φ(s′)|s,a] is the same for all of a state's actions.

    Shaping by such a Φ keeps a reward free of the action. A constant is one, unless actions differ in ending.
    """
    matrices, is_open = transitions.matrices(), available.double().numpy()
    shares = is_open / is_open.sum(1, keepdims=True)
    mean = sum(sp.diags_array(share) @ matrix for share, matrix in zip(shares.T, matrices, strict=True))
    gaps = sp.vstack([sp.diags_array(is_open[:, a]) @ (matrix - mean) for a, matrix in enumerate(matrices)])
    return int((np.linalg.eigvalsh((gaps.T @ gaps).toarray()) < 1e-12).sum())


def identify(optimal: PolicyEvaluation, theta: Tensor, state_only: bool) -> dict[str, Any]:
    """Return the findings `identification`, `pinned_by`, `converged` and `warnings`."""
    problem = optimal.problem
    if isinstance(problem.utility, Utility):
        return _by_utility(optimal, theta)
    text = f"Nothing pins the reward down. {SHAPED} Give a utility, or state_only=True if that holds."
    pinned_by, text = _by_state(problem) if state_only else ("nothing", text)
    return {"identification": text, "pinned_by": pinned_by, "converged": True}


def _by_state(problem: Problem) -> tuple[str, str]:
    moves = problem.transitions
    assert moves is not None
    checked = moves.n_states <= MAX_CHECKED_STATES
    if not problem.discount or (checked and hidden_potentials(moves, problem.available) > 1):
        return "nothing", (
            "Nothing pins the reward down: it depends on the state alone, but with this discount and these "
            f"transitions no choice weighs some states against the others. {SHAPED}"
        )
    ends = bool((moves.row_sums()[problem.available] < 1 - 1e-9).any())
    freedom = "one number, which trades the last period against the others" if ends else "a constant"
    condition = "" if checked else " and the choices link all states (too many to check)"
    return "state", (
        f"The reward depends on the state alone, which pins it down up to {freedom}. That holds where the "
        f"data go, if the true reward ignores the action too{condition}."
    )


def _by_utility(optimal: PolicyEvaluation, theta: Tensor) -> dict[str, Any]:
    problem = optimal.problem
    diagnosis = diagnose(optimal.slopes(theta), optimal.policy, problem.counts, problem.available)
    names, separated = problem.utility.names, bool(diagnosis.separated.any())
    found, warnings = {"identification": PINNED, "pinned_by": "utility"}, []
    if diagnosis.confounded.any():
        found = {"identification": NOT_PINNED, "pinned_by": "nothing"}
        warnings.append(confounding(names, diagnosis.confounded))
    if separated:
        warnings.append(separation(names, diagnosis.separated))
    return found | {"converged": not separated, "warnings": warnings}
