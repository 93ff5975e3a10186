"""Counterfactual paths on the large problems that have an exact solution, against that solution.

Each change leaves today's gaps between the actions' rewards as they were, so a static logit sees no effect.
"""

import time
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl
from irl_lightning.dp import Kronecker, as_transitions

FAMILIES = ("images", "readings", "mixed", "binary", "many-actions", "careers", "ends")
PERIODS, START, DURATION = 10, 4, 3
SUBSIDY, PAID_COLUMNS = 0.5, 8
CHANGES = ("lasting", "announced", "dynamics")


def true_path(case: Case, changed: Any, active: list[bool]) -> np.ndarray:
    """The shares [periods, A] from the ids' first states, when the `changed` MDP holds in the active periods.

    The last entry of `active` holds for ever.
    """
    mdp, first = case.env.mdp, case.train[case.train["t"] == 0]
    index = pd.MultiIndex.from_frame(mdp.states).get_indexer(
        pd.MultiIndex.from_frame(first[mdp.states.columns])
    )
    mass = torch.tensor(np.bincount(index, minlength=mdp.n_states), dtype=torch.float64)
    going = 1.0 if mdp.terminal is None else (~mdp.terminal).double().reshape(mdp.n_states, -1)
    stages = [changed if each else mdp for each in active]
    value, policies, shares = irl.solve(stages[-1]).value, [], []
    for stage in reversed(stages):
        q = stage.reward + mdp.discount * going * stage.transitions.expect(value)
        value = q.logsumexp(1)
        policies.insert(0, q.softmax(1))
    for stage, policy in zip(stages, policies, strict=True):
        choices = mass[:, None] * policy * going  # a panel has no rows in a terminal state
        shares.append(choices.sum(0) / choices.sum())
        mass = stage.transitions.push(choices)
    return torch.stack(shares[:PERIODS]).numpy()


def with_other_moves(env: Any) -> Any:
    """The problem in which the action 1 moves the state as the action 2 does."""
    other, moves = copy(env), env.mdp.transitions
    order = [0, 2, *range(2, env.mdp.n_actions)]
    if isinstance(moves, Kronecker):
        moves = Kronecker([moves.factors[k] for k in order])
    else:
        moves = as_transitions([moves.matrices()[k] for k in order])
    other.mdp = env.mdp.replace(transitions=moves)
    for cached in ("_policy", "_samplers"):
        vars(other).pop(cached, None)
    return other


def paying(case: Case) -> tuple[str, torch.Tensor]:
    """A formula that pays in the states to which the action 1 leads, and its mean in each true state.

    It is a sum of the columns that this action moves most, and has a standard deviation of `SUBSIDY`.
    """
    numbers = case.train[case.env.state].select_dtypes("number")
    rows, goes_on = case.moves()
    rows, values = rows[goes_on], ((numbers - numbers.mean()) / numbers.std()).to_numpy(np.float32)
    taken = case.train["action"].to_numpy(np.int64)[rows] == 1
    surprise = values[rows + 1] - values[rows] * (values[rows + 1] * values[rows]).mean(0)
    gaps = surprise[taken].mean(0) - surprise[~taken].mean(0)
    most = np.argsort(-np.abs(gaps))[:PAID_COLUMNS]
    weights = (SUBSIDY * gaps[most] / (values[:, most] @ gaps[most]).std() / numbers.std().iloc[most]).round(
        6
    )
    names = [f"x{k}" for k in most] if case.images else weights.index
    formula = " + ".join(f"{weight:.6f} * {name}" for weight, name in zip(weights, names, strict=True))
    size, repeats = case.env.mdp.n_states, max(100_000 // case.env.mdp.n_states, 2)
    shown = case.env._observe(np.tile(np.arange(size), repeats), np.random.default_rng(0))
    paid = sum(weight * shown[name].astype(float) for name, weight in weights.items())
    return formula, torch.tensor(paid.reshape(repeats, size).mean(0))


def question(case: Case, name: str, sample: int) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of `counterfactual`, and the true change in the shares."""
    mdp, active = case.env.mdp, [True] * PERIODS
    if name == "dynamics":
        other = copy(case)
        other.env = with_other_moves(case.env)
        other.train = other.env.simulate(case.train["id"].nunique(), case.train["t"].max() + 1, 1000 + sample)
        changed, arguments = other.env.mdp, {"transitions": other.data()}
    else:
        formula, paid = paying(case)
        paid = paid if mdp.terminal is None else paid.where(~mdp.terminal, 0.0)
        changed = mdp.replace(reward=mdp.reward + paid[:, None])
        arguments = {"subsidy": dict.fromkeys(mdp.actions, formula)}
    if name == "announced":
        active = [START <= t < START + DURATION for t in range(PERIODS)]
        arguments |= {"start": START, "duration": DURATION}
    return arguments, true_path(case, changed, active) - true_path(case, mdp, [False] * PERIODS)


def judged(estimate: Any, lower: Any, upper: Any, truth: np.ndarray) -> dict[str, float]:
    """The largest error as a share of the truth's peak, and how the intervals do."""
    estimate, lower, upper = (np.reshape(np.asarray(each), truth.shape) for each in (estimate, lower, upper))
    return {
        "peak": np.abs(truth).max(),
        "error": np.abs(estimate - truth).max() / np.abs(truth).max(),
        "covered": 100 * ((lower <= truth) & (truth <= upper)).mean(),
        "square": np.square(estimate - truth).mean(),
        "width": (upper - lower).mean(),
    }


def paths(case: Case, result: Any, sample: int) -> list[dict[str, Any]]:
    """The figures of each change's path, with the seconds that it took."""
    found = []
    for name in CHANGES:
        (arguments, truth), started = question(case, name, sample), time.process_time()
        path = result.counterfactual(**arguments, periods=PERIODS).path
        figures = judged(path["change"], path["change_lower"], path["change_upper"], truth)
        found.append({"change": name, "seconds": time.process_time() - started} | figures)
    return found


def measure(family: str, seed: int) -> list[dict[str, Any]]:
    case = Case(family, seed, 100_000)
    data, started = case.data(), time.process_time()
    result = shared.fit(irl.GLADIUS(**case.anchor), data)
    fit = {"family": family, "fitting": time.process_time() - started}
    return [fit | each for each in paths(case, result, 0)]


def run(seeds: int = 1) -> None:
    cases = [(family, FIRST_REPORTED_SEED + seed) for family in FAMILIES for seed in range(seeds)]
    table = pd.DataFrame([row for rows in shared.in_parallel(measure, cases) for row in rows])
    shared.header("family", "change", "peak", "error", "covered, %", "width ÷ RMSE", "time ÷ the fit's")
    for (family, change), row in table.groupby(["family", "change"], sort=False).mean().iterrows():
        figures = f"{row.peak:.3f}", f"{row.error:.2f}", f"{row.covered:.0f}"
        ratios = f"{row.width / row.square**0.5:.1f}", f"{row.seconds / row.fitting:.2f}"
        shared.row(f"`{family}`", change, *figures, *ratios)
