"""Simulated agents whose plans are solved here in NumPy, with none of the package's code."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from scipy.stats import binom

DISCOUNT = 0.9
FOR_EVER = 300  # periods, after which the discount leaves nothing


def plan(rewards: np.ndarray, moves: np.ndarray, bias: float = 1.0, naive: bool = False) -> np.ndarray:
    """The policy [T, S, A] for rewards [T, S, A] and believed moves [A, S, S], by backward induction."""
    value, policies = np.zeros(moves.shape[1]), []
    for reward in rewards[::-1]:
        ahead = DISCOUNT * (moves @ value).T
        policies.append(softmax(reward + bias * ahead, 1))
        foreseen = softmax(reward + ahead, 1) if naive else policies[-1]
        value = (foreseen * (reward + ahead - np.log(foreseen))).sum(1)
    return np.array(policies[::-1])


def worth(policies: np.ndarray, rewards: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The value [S] of following a policy from the first period on, with the shocks that it collects."""
    value = np.zeros(moves.shape[1])
    for policy, reward in zip(policies[::-1], rewards[::-1], strict=True):
        value = (policy * (reward + DISCOUNT * (moves @ value).T - np.log(policy))).sum(1)
    return value


def draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (chances.cumsum(1)[:, :-1] < rng.random((len(chances), 1))).sum(1)


def follow(policies: np.ndarray, moves: np.ndarray, start: np.ndarray, rng: Any) -> pd.DataFrame:
    """A panel with the positions of the states and the actions."""
    at, periods = start, []
    for t, policy in enumerate(policies):
        action = draw(policy[at], rng)
        periods.append(pd.DataFrame({"id": range(len(at)), "t": t, "at": at, "action": action}))
        at = draw(moves[action, at], rng)
    return pd.concat(periods).sort_values(["id", "t"], ignore_index=True)


@dataclass
class Workers:
    """Work costs more with age. It pays a wage, which rises with experience and in a boom."""

    present_bias: float = 1.0
    naive: bool = False
    w0: float = 0.0

    horizon: ClassVar = 12
    columns: ClassVar = {"id": "id", "time": "age", "state": ["exper", "boom"], "action": "action"}
    laws: ClassVar = {"exper": "exper + (action == 'work')"}
    settings: ClassVar = {
        "discount": DISCOUNT,
        "horizon": horizon,
        "utility": {"home": "0", "work": "money * wage - cost - tiring * (age - 20)"},
        "outcomes": {"log(wage)": {"work": "w0 + w1 * exper + w2 * boom"}},
        "parameters": dict.fromkeys(["money", "cost", "tiring", "w0", "w1", "w2"], 0.1),
    }

    def __post_init__(self) -> None:
        self.truth = {"money": 1, "cost": 2.5, "tiring": 0.05, "w0": self.w0, "w1": 0.12, "w2": 0.5}
        self.truth["wage_sd"] = 0.3
        exper, boom = np.divmod(np.arange(2 * self.horizon), 2)
        self.states = pd.DataFrame({"exper": exper, "boom": boom})
        self.log_wage = self.w0 + 0.12 * exper + 0.5 * boom
        work = np.exp(self.log_wage + 0.3**2 / 2) - 2.5 - 0.05 * np.arange(self.horizon)[:, None]
        self.rewards = np.stack([0 * work, work], 2)
        steps = np.eye(self.horizon)[np.minimum(np.arange(self.horizon) + np.c_[[0, 1]], self.horizon - 1)]
        self.moves = np.array([np.kron(each, [[0.7, 0.3], [0.3, 0.7]]) for each in steps])
        self.policies = plan(self.rewards, self.moves, self.present_bias, self.naive)

    def panel(self, ids: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        table = follow(self.policies, self.moves, rng.integers(2, size=ids), rng).join(self.states, on="at")
        wage = np.exp(self.log_wage[table["at"]] + 0.3 * rng.normal(size=len(table)))
        return table.assign(
            age=20 + table.t,
            wage=np.where(table.action, wage, np.nan),
            action=np.take(["home", "work"], table.action),
        )


@dataclass
class Owners:
    """An engine wears by two steps, each of which has a chance of 0.5. Its owner believes that to be `p`."""

    p: float = 0.5

    size: ClassVar = 20
    columns: ClassVar = {"id": "id", "time": "t", "state": "wear", "action": "action"}
    formulas: ClassVar = ["(1 - p)**2", "2 * p * (1 - p)", "p**2"]
    settings: ClassVar = {
        "discount": DISCOUNT,
        "utility": {"keep": "-0.3 * wear", "replace": "-RC"},
        "parameters": {"RC": 3.0, "p": 0.4},
    }

    def __post_init__(self) -> None:
        self.truth, self.moves = {"RC": 5.0, "p": self.p}, self.wearing(0.5)
        reward = np.column_stack([-0.3 * np.arange(self.size), np.full(self.size, -5.0)])
        self.rewards = np.array([reward] * FOR_EVER)
        self.policy = plan(self.rewards, self.wearing(self.p))[0]

    def wearing(self, p: float) -> np.ndarray:
        targets = np.minimum(np.arange(self.size) + np.c_[[0, 1, 2]], self.size - 1)
        keep = np.tensordot(binom.pmf([0, 1, 2], 2, p), np.eye(self.size)[targets], 1)
        return np.stack([keep, keep[[0] * self.size]])

    def panel(self, ids: int, seed: int, periods: int = 50) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        table = follow(np.array([self.policy] * periods), self.moves, rng.integers(10, size=ids), rng)
        return table.assign(wear=table["at"], action=np.take(["keep", "replace"], table.action))


@dataclass
class Operators:
    """Wear is continuous, beside five idle readings. Operators think that each step adds `gloom` more."""

    gloom: float = 0.0

    idle: ClassVar = [f"x{k}" for k in range(5)]
    columns: ClassVar = Owners.columns | {"state": ["wear", *idle]}
    settings: ClassVar = Owners.settings | {
        "parameters": {"RC": 3.0, "gloom": 0.0},
        "transitions": "learned",
        "beliefs": {"wear": "next_wear + gloom"},
    }
    grid: ClassVar = np.linspace(-2, 30, 321)

    def __post_init__(self) -> None:
        self.truth, self.moves = {"RC": 5.0, "gloom": self.gloom}, self.wearing(0)
        reward = np.column_stack([-0.3 * self.grid, np.full(len(self.grid), -5.0)])
        self.rewards = np.array([reward] * FOR_EVER)
        self.policy = plan(self.rewards, self.wearing(self.gloom))[0]

    def wearing(self, gloom: float) -> np.ndarray:
        starts = np.stack([self.grid, 0 * self.grid])[..., None]
        return softmax(-0.5 * ((self.grid - starts - 1 - gloom) / 0.4) ** 2, 2)

    def panel(self, ids: int, seed: int, periods: int = 25) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        table = follow(np.array([self.policy] * periods), self.moves, rng.integers(20, 100, size=ids), rng)
        table[self.idle] = rng.normal(size=(len(table), len(self.idle)))
        return table.assign(wear=self.grid[table["at"]], action=np.take(["keep", "replace"], table.action))


class Graduates:
    """Lives of school, work and home, by people with ten fixed traits. Home pays 0."""

    horizon, traits = 20, tuple(f"x{k}" for k in range(10))
    columns: ClassVar = {"id": "id", "time": "age", "state": ["school", "exper", *traits], "action": "action"}

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.loadings = self.rng.normal(size=(10, 3)) / 10**0.5

    def rewards(self, traits: np.ndarray, school: Any, exper: Any, t: int) -> np.ndarray:
        """Those of home, school and work, on a last axis. `traits` has its ten on one too."""
        ability, patience, vigour = np.moveaxis(np.tanh(traits @ self.loadings), -1, 0)
        study = -0.5 + patience + 0.5 * ability - 0.08 * t + 0 * (school + exper)
        work = -1.5 + vigour + (0.6 + 0.3 * ability) * np.log1p(school) + 0.4 * np.log1p(exper) - 0.03 * t
        return np.stack([0 * work, study, work], -1)

    def panel(self, ids: int) -> tuple[pd.DataFrame, np.ndarray]:
        """A table, and the true rewards at its rows."""
        traits, size, qs = self.rng.normal(size=(ids, 10)), self.horizon, []
        value = np.zeros((ids, size + 1, size + 1))
        for t in reversed(range(size)):
            ahead = np.stack([value[:, :-1, :-1], value[:, 1:, :-1], value[:, :-1, 1:]], -1)
            reward = self.rewards(traits[:, None, None], np.c_[: t + 1], np.r_[: t + 1], t)
            qs.append(reward + DISCOUNT * ahead)
            value = logsumexp(qs[-1], -1)
        school, exper, periods, truth = np.zeros(ids, int), np.zeros(ids, int), [], []
        for t, q in enumerate(qs[::-1]):
            action = draw(softmax(q[range(ids), school, exper], 1), self.rng)
            own = {"age": 16 + t, "school": school, "exper": exper, "action": action}
            periods.append(pd.DataFrame(traits, columns=self.traits).assign(id=range(ids), **own))
            truth.append(self.rewards(traits, school, exper, t))
            school, exper = school + (action == 1), exper + (action == 2)
        return pd.concat(periods, ignore_index=True), np.concatenate(truth)
