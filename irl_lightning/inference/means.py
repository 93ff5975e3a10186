"""Means of the reward over groups of training rows, with standard errors.

A network's reward is biased by its regularisation, and so are its means. Here each half of the ids takes its
reward from the fit on the other half, and adds the influence of its own choices and moves (Chernozhukov et
al. 2018), so that only products of two errors remain. With ω a group's indicator and * the anchor, a row adds

    ω r(s,a) + ω (u_a − u_*) + βλ(s) (u_* − 1)        u_b = 1{b is taken} (1 − β(V(s′) − EV(s,b))/σ) / π(b|s)

in units of σ. An error in V at s moves the mean by way of every state that leads there, and λ weighs that:
E[λf] = E[ω (P_a − P_*)(1 − βP_*)⁻¹ f] for all f, where P_b is the expectation after b.

λ is hard to estimate, and its noise is multiplied by 1/π. So each half's λ is shrunk by how well the other
half's bears it out, and the standard error allows for what that leaves uncorrected.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema, suggest
from irl_lightning.data.rows import at_next
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.delta import standard_errors
from irl_lightning.inference.errors import covariance, critical_value
from irl_lightning.inference.halves import Halves, squared_error
from irl_lightning.inference.intervals import at_parameters
from irl_lightning.inference.states import in_chunks, q_and_reward
from irl_lightning.nets.expression import StateFunction
from irl_lightning.stats.likelihood import outer
from irl_lightning.stats.projection import Projection, identity_like
from irl_lightning.stats.reduce import alone

MOST_GROUPS = 100
PIECE_ROWS, PROJECTED_ROWS = 4096, 20_000
LEAST_CHANCE = 0.002  # of a choice, where it divides
RIDGE = 1e-3  # of λ, per row

Visits = Iterable[tuple[Tensor, Tensor]]  # pieces of states [n, D], and each action's weight there [n, A]


class Weighting(Protocol):
    """G figures, each the sum of the reward times known weights, over the number of its members."""

    def __call__(self, states: Tensor) -> Tensor: ...

    def members(self, states: Tensor) -> Tensor: ...


class RowGroups:
    """The states that meet a condition, divided by the values of some columns."""

    def __init__(self, schema: Schema, where: str | None, by: str | list[str] | None, visits: Visits) -> None:
        if not isinstance(where, str | None):
            raise ValueError(
                f"where must be a condition on the state, such as 'mileage > 10'; got {where!r}."
            )
        self.schema, self.names = schema, [by] if isinstance(by, str) else list(by or ())
        for name in self.names:
            if name not in schema.state:
                raise ValueError(f"by names {name!r}, which is no state column.{suggest(name, schema.state)}")
        self.columns = [schema.state.index(name) for name in self.names]
        self.condition = StateFunction(1.0 if where is None else where, schema, "where")
        self.keys = torch.empty(0, 1 + len(self.columns), dtype=torch.float64)
        for states, weight in visits:
            states = states[weight.any(1)]
            self.condition.check(states)
            keys = self._keys(states)
            self.keys = (
                torch.cat([self.keys, keys[keys[:, 0] > 0]]).unique(dim=0) if keys[:, 0].any() else self.keys
            )
            if len(self.keys) > MOST_GROUPS:
                raise ValueError(
                    f"by makes more than {MOST_GROUPS} groups. Use where to name a range instead."
                )
        if not len(self.keys):
            raise ValueError(f"No training row meets where={where!r}.")

    def _keys(self, states: Tensor) -> Tensor:
        return torch.cat([(self.condition(states) != 0).double()[:, None], states[:, self.columns]], 1)

    def __call__(self, states: Tensor) -> Tensor:
        """Indicators [n, G]."""
        return (self._keys(states)[:, None] == self.keys).all(2).double()

    members = __call__

    def table(self, estimate: Tensor, error: Tensor, alpha: float) -> pd.DataFrame:
        """From figures [G, A], a row for each group and action."""
        states = self.keys.new_zeros(len(self.keys), len(self.schema.state))
        states[:, self.columns] = self.keys[:, 1:]
        index = actions = pd.Index(self.schema.actions, name="action")
        if self.names:
            labels = self.schema.decode(states)
            levels = [labels[name].repeat(len(actions)) for name in self.names]
            index = pd.MultiIndex.from_arrays(
                [*levels, list(actions) * len(labels)], names=[*self.names, "action"]
            )
        return as_table(estimate, error, index, alpha)


def as_table(estimate: Tensor, error: Tensor, index: pd.Index, alpha: float) -> pd.DataFrame:
    reach = critical_value(alpha) * error
    columns = {"estimate": estimate, "std_error": error, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({name: figure.flatten().numpy() for name, figure in columns.items()}, index=index)


def visits_of(pieces: Iterable[Rows]) -> Iterator[tuple[Tensor, Tensor]]:
    """Every action that is open in a row has that row's weight."""
    for rows in pieces:
        weight = rows.counts().sum(1, keepdim=True) * rows.available
        yield from zip(rows.states.split(PIECE_ROWS), weight.split(PIECE_ROWS), strict=True)


def parametric_means(model: Estimator, groups: Weighting, visits: Visits) -> tuple[Tensor, Tensor]:
    """The means [G, A] and their errors, by the delta method."""
    pieces = [(states[weight.any(1)], weight[weight.any(1)]) for states, weight in visits]
    mass = sum(groups.members(states).T @ weight for states, weight in pieces)

    def means(theta: Tensor) -> dict[str, Tensor]:
        reward = at_parameters(model, theta).reward
        sums = (groups(s).T @ (w * in_chunks(model, reward, s)).where(w > 0, 0.0) for s, w in pieces)
        return {"mean": torch.stack(list(sums)).sum(0) / mass}

    theta = model.theta.cpu()
    return means(theta)["mean"], standard_errors(means, theta, torch.tensor(covariance(model).values))["mean"]


def debiased_means(halves: Halves, groups: Weighting) -> tuple[Tensor, Tensor]:
    """The means [G, A] and their errors. Given the state, a row's corrections are unrelated to its past."""
    samples = [half.rows.at_most(PROJECTED_ROWS) for half in halves.data]
    weights = [
        _value_weights(model, rows, groups) for model, rows in zip(halves.models, samples, strict=True)
    ]
    trust, disagreement = _compare(halves, weights, samples, groups)
    sums = []
    for model, own, share, other in zip(halves.models, weights, trust, halves.data[::-1], strict=True):
        known = other.counts["transitions"] / other.counts["used"]
        for panel in other.panels():
            rows = panel.as_rows()
            pieces = (rows.take(slice(i, i + PIECE_ROWS)) for i in range(0, len(rows), PIECE_ROWS))
            sums += [_sums(model, piece, groups, share * own, known) for piece in pieces]
    mass, total, squares, reach = torch.stack(sums).sum(0)
    sampling = squares / halves.models[0].rescale / mass.square()
    # Correcting a logarithm to first order leaves half its squared error.
    second_order = halves.found["choice_error"] ** 2 / (2 * halves.whole.scale) * reach / mass
    free = torch.arange(mass.shape[1]) != halves.whole.anchor
    return total / mass, (sampling + free * ((1 - trust.prod(0)) * disagreement + second_order**2)).sqrt()


def _compare(
    halves: Halves, weights: list[Tensor], samples: list[Rows], groups: Weighting
) -> tuple[Tensor, Tensor]:
    """The share [2, G, A] of each half's λ that the other confirms, and the plain means' squared error."""
    sums = []
    for states, weight in visits_of(samples):
        for model in halves.models:
            weight = weight * in_chunks(model, model.knows, states)[:, None]
        one, other = (
            torch.einsum("np,pga->nga", in_chunks(model, model.basis, states), own)
            for model, own in zip(halves.models, weights, strict=True)
        )
        inside = groups(states)[:, :, None]
        rewards = [inside * q_and_reward(model, states)[1][:, None] for model in halves.all_models]
        terms = torch.broadcast_tensors(
            one * other, one.square(), other.square(), groups.members(states)[:, :, None], *rewards
        )
        sums.append(torch.stack([torch.einsum("na,nga->ga", weight, term.nan_to_num()) for term in terms]))
    total = torch.stack(sums).sum(0)
    trust = (total[0] / total[1:3].clamp(min=1e-300)).clamp(0.0, 1.0)
    return trust, squared_error(*(total[4:] / total[3].clamp(min=1e-300)))


def _value_weights(model: Any, rows: Rows, groups: Weighting) -> Tensor:
    """λ on the model's basis, [p, G, A]."""
    assert model.anchor is not None
    basis, visits = in_chunks(model, model.basis, rows.states), rows.counts().sum(1)
    value = soft_value(q_and_reward(model, rows.states)[0], rows.available, model.scale)
    projection = Projection(basis, rows, rows.weight * model.rescale, alone, exact=model.tabular)
    projection.tune(value)
    projection.repeat(model.anchor, value, model.discount)  # raises the anchor's ridge until it contracts
    moves = projection.expect(basis)  # [A, p, p]: from the weights of f to those of P_a f
    share, inside = visits / visits.sum(), groups(rows.states)
    means = torch.stack([basis.T @ ((share * open_)[:, None] * inside) for open_ in rows.available.T])
    first = (moves - moves[model.anchor]).transpose(1, 2) @ means
    later = torch.linalg.solve(identity_like(moves[0]) - model.discount * moves[model.anchor].T, first)
    gram = outer(share, basis)
    return torch.linalg.solve(gram + (1e-9 if model.tabular else RIDGE) * identity_like(gram), later).permute(
        1, 2, 0
    )


def _sums(model: Any, rows: Rows, groups: Weighting, weights: Tensor, known: float) -> Tensor:
    """Sum [4, G, A] the members, their corrected reward, their corrections' squares and their weights' size.

    `known` is the share of rows whose outcome is observed, which stand for the others too.
    """
    q, reward = q_and_reward(model, rows.states)
    taken, anchor = (rows.index, rows.action), model.anchor
    later = model.discount * at_next(soft_value(q, rows.available, model.scale), rows)
    surprise = rows.has_next * (later - (q - reward)[taken]) / known
    chance = log_policy(q, rows.available, model.scale)[taken].exp().clamp(min=LEAST_CHANCE)
    u = torch.nn.functional.one_hot(rows.action, q.shape[1]) * ((model.scale - surprise) / chance)[:, None]

    states = rows.states[rows.index]
    inside = groups(states)[:, :, None] * rows.available[rows.index, None]
    effect = torch.einsum("np,pga->nga", in_chunks(model, model.basis, states), weights)
    correction = inside * (u - u[:, [anchor]])[:, None]
    correction += model.discount * effect * (u[:, anchor] - model.scale)[:, None, None]
    members = groups.members(states)[:, :, None] * rows.available[rows.index, None]
    terms = members, inside * reward[rows.index, None] + correction, correction.square(), inside.abs()
    return torch.stack([torch.einsum("n,nga->ga", rows.weight, term) for term in terms])
