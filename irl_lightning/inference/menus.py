"""The options among which agents choose in a counterfactual.

A planner works with K options in each state. Discrete actions are their own options. A continuous action is
replaced by a weighted set of nodes of its fitted density, so that an integral over it becomes a sum.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.dynamics.learned import States
from irl_lightning.inference.states import in_chunks, q_and_reward
from irl_lightning.nets.density import COMPONENTS
from irl_lightning.nets.expression import StateFunction

MOST_PARTS = 8  # of a continuous action
ANCHOR_LOGIT = -40.0  # of the node at the anchor, which the planner follows and no agent takes
WIDEST_SCORE = 5.0  # in standard deviations of the policy


class Term(NamedTuple):
    """A formula that applies to one option, or to all of them if `option` is None."""

    description: str
    formula: StateFunction
    option: int | None


def as_mapping(given: Any, argument: str, example: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{argument} must be a mapping such as {example}; got {given!r}.")
    return {} if given is None else dict(given.items())


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]


def _checked(formula: StateFunction, columns: Tensor) -> Tensor:
    if not (values := formula(columns)).isfinite().all():
        formula.check(columns)
    return values


class DiscreteMenu:
    """Discrete actions. States are [n, D], and policies and logits [n, K].

    Attributes:
        measure: What a path reports of each action.
        rare: A choice is extrapolated if its fitted chance is below this share of its new one.
        offered: Which options [K] agents may take.
        anchor: The option whose reward is known, or None.
    """

    measure, rare = "share", 0.01

    def __init__(self, model: Any) -> None:
        self.model, self.anchor = model, model.anchor
        self.offered = torch.ones(len(model.schema.actions), dtype=torch.bool)

    def subsidies(self, given: Any, names: Schema) -> list[Term]:
        """Read the user's `subsidy`, whose formulas may use the columns of `names`."""
        terms = []
        for label, amount in as_mapping(given, "subsidy", f"{{{names.actions[0]!r}: 2.0}}").items():
            action = names.action_index(label, "subsidy")
            formula = StateFunction(amount, names, f"subsidy[{label!r}]", action)
            terms.append(Term(f"{label} pays {amount} more", formula, action))
        return terms

    def bans(self, given: Any, names: Schema) -> list[Term]:
        """Read the user's `ban`, as terms that are not zero where an option is ruled out."""
        banned = sorted({names.action_index(label, "ban") for label in _as_list(given)})
        return [Term(f"{names.actions[a]} is banned", StateFunction(1, names, "ban"), a) for a in banned]

    def total(self, terms: list[Term], states: Tensor, outside: Tensor) -> Tensor:
        """Add up the terms [n, K], given the values of any columns outside the state."""
        total = states.new_zeros(len(states), len(self.offered))
        columns = torch.cat([states, outside.expand(len(states), -1)], 1) if len(outside) else states
        for term in terms:
            total[:, term.option] += _checked(term.formula, columns)
        return total

    def logits(self, states: Tensor) -> Tensor:
        """Return the fitted policy's logits, in units of σ."""
        return in_chunks(self.model, self.model.logits, states).double() / self.model.scale

    def value(self, states: States) -> Tensor:
        """Return the fitted value [n], in units of σ."""
        q = q_and_reward(self.model, states.values)[0].double() / self.model.scale
        return q.masked_fill(~states.available, -torch.inf).logsumexp(1)

    def reward(self, states: Tensor) -> Tensor:
        """Return the fitted reward [n, K]."""
        return in_chunks(self.model, self.model.reward, states)

    def signature(self, states: Tensor, logits: Tensor) -> Tensor:
        """Describe the policy in each state by a few numbers, which matter only by their differences."""
        return logits

    def actions(self, states: Tensor, options: Tensor) -> Tensor:
        """Return the action that one option [n] stands for in each state."""
        return options

    def average(self, states: Tensor, policy: Tensor) -> Tensor:
        """Return what is reported of policies [..., n, K]: a number for each of the action's names."""
        return policy

    def slopes(self, states: Tensor) -> Tensor | None:
        """Return how a bootstrap's O outputs move the logits [n, K, O], or None if they are the logits."""
        return None

    def scores(self, rows: Rows, policy: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the states of the observed choices, their scores and curvatures [·, O], and their counts."""
        counts = rows.counts()
        state, action = counts.nonzero().T
        return state, torch.eye(policy.shape[1])[action] - policy[state], policy[state], counts[state, action]


class ContinuousMenu:
    """Continuous actions. Its members mean what those of `DiscreteMenu` do.

    Each option but the last is a fixed quantile of one component of the fitted density, so the action that
    it stands for moves smoothly with the state. The last is the anchor.
    """

    measure, rare = "mean", 0.1

    def __init__(self, model: Any) -> None:
        self.model, self._head, parts = model, model.reward_model.actions, len(model.schema.controls)
        if parts > MOST_PARTS:
            raise ValueError(
                f"A counterfactual takes a continuous action of up to {MOST_PARTS} parts, and this one has "
                f"{parts}. Train an agent on the changed reward, by way of RewardWrapper."
            )
        self._levels, self._log_weights = _normal_nodes(parts)
        self.anchor = self._log_weights.numel()
        self.offered = torch.arange(self.anchor + 1) < self.anchor
        self._last: tuple[Tensor, ...] = ()

    def _nodes(self, states: Tensor) -> tuple[Tensor, ...]:
        """Return the options' actions [n, K, parts] and logits. Those of the last states are kept."""

        def place(part: Tensor) -> Tensor:
            outputs = self.model.reward_model.outputs(part).float()
            points, shares = self._head.density.at_quantiles(outputs, self._levels.to(outputs))
            logits = shares[:, None].double() + self._log_weights.to(part.device)
            anchor = torch.nn.functional.pad(self._head.anchor, (0, 1), value=ANCHOR_LOGIT)
            nodes = torch.cat([points, logits[..., None]], 3).flatten(1, 2)
            return torch.cat([nodes, anchor.expand(len(part), 1, -1)], 1)

        if not self._last or self._last[0] is not states:
            both = in_chunks(self.model, place, states)
            self._last = states, both[..., :-1], both[..., -1].log_softmax(1)
        return self._last[1:]

    def _with_parts(self, names: Schema) -> Schema:
        return replace(names, state=(*names.state, *map(str, names.action_names)))

    def subsidies(self, given: Any, names: Schema) -> list[Term]:
        wide, first = self._with_parts(names), names.action_names[0]
        if isinstance(given, str | int | float):
            return [Term(f"{given} is paid", StateFunction(given, wide, "subsidy"), None)]
        terms = []
        for part, rate in as_mapping(given, "subsidy", f"{{{first!r}: 0.5}}, or a formula").items():
            argument = f"subsidy[{part!r}]"
            if part not in names.action_names:
                raise ValueError(f"subsidy names {part!r}, and the action's parts are {names.action_names}.")
            if max(StateFunction(rate, wide, argument).columns, default=0) >= len(names.state):
                raise ValueError(
                    f"{argument} is paid for each unit of {part!r}, so it may not use the action. To pay "
                    f"that amount in all, write subsidy={rate!r}."
                )
            formula = StateFunction(f"({rate}) * `{part}`", wide, argument)
            terms.append(Term(f"each unit of {part} pays {rate} more", formula, None))
        return terms

    def bans(self, given: Any, names: Schema) -> list[Term]:
        wide = self._with_parts(names)
        terms = [
            Term(f"{each} is banned", StateFunction(each, wide, "ban"), None) for each in _as_list(given)
        ]
        if any(term.formula.expression.tree.kind not in ("<", "<=", ">", ">=", "min", "*") for term in terms):
            raise ValueError(
                f"The actions are continuous, so ban is a condition such as '{names.action_names[0]} > 1'; "
                f"got {given!r}."
            )
        return terms

    def total(self, terms: list[Term], states: Tensor, outside: Tensor) -> Tensor:
        total = states.new_zeros(len(states), len(self.offered))
        if terms:
            actions = self._nodes(states)[0]
            columns = torch.cat([states, outside.expand(len(states), -1), actions[:, 0]], 1)
            for option in range(self.anchor):
                columns[:, -actions.shape[2] :] = actions[:, option]
                total[:, option] = sum(_checked(term.formula, columns) for term in terms)
        return total

    def logits(self, states: Tensor) -> Tensor:
        return self._nodes(states)[1]

    def _at_anchor(self, states: Tensor) -> Tensor:
        """Return the value, and the anchor's reward less its log density [2, n], in units of σ."""

        def answers(part: Tensor) -> Tensor:
            found, scale = (
                self.model.at_actions(part, self._head.anchor.expand(len(part), -1)),
                self.model.scale,
            )
            return torch.stack([found["value"] / scale, found["reward"] / scale - found["log_policy"]], 1)

        return in_chunks(self.model, answers, states).double().T

    def value(self, states: States) -> Tensor:
        return self._at_anchor(states.values)[0]

    def reward(self, states: Tensor) -> Tensor:
        """Only the anchor's is given. It allows for the gap between the density and the node's weight."""
        reward = states.new_full((len(states), len(self.offered)), torch.nan)
        reward[:, self.anchor] = self._at_anchor(states)[1] + self.logits(states)[:, self.anchor]
        return self.model.scale * reward

    def _moments(self, states: Tensor) -> tuple[Tensor, Tensor]:
        actions, logits = self._nodes(states)
        mean = self.average(states, logits.exp())
        return mean, torch.einsum("nk,nkp->np", logits.exp(), (actions - mean[:, None]).square()).sqrt()

    def signature(self, states: Tensor, logits: Tensor) -> Tensor:
        mean, std = self._moments(states)
        mean, std = self._head.density.standardise(mean), (std / self._head.density.std).log()
        return torch.cat([mean, std, 0 * mean[:, :1]], 1)

    def actions(self, states: Tensor, options: Tensor) -> Tensor:
        return self._nodes(states)[0][torch.arange(len(states)), options]

    def average(self, states: Tensor, policy: Tensor) -> Tensor:
        return torch.einsum("...nk,nkp->...np", policy, self._nodes(states)[0])

    def slopes(self, states: Tensor) -> Tensor | None:
        """A bootstrap moves each part's mean and its variance."""
        return _hermite(self._nodes(states)[0], *(each[:, None] for each in self._moments(states)))

    def scores(self, rows: Rows, policy: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        scores = _hermite(rows.action, *(each[rows.index] for each in self._moments(rows.states)))
        return rows.index, scores, scores.square().mean(0).expand_as(scores), rows.weight


def _hermite(actions: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Return the first two Hermite polynomials of each standardised part."""
    z = ((actions - mean) / std).float().clamp(-WIDEST_SCORE, WIDEST_SCORE)
    return torch.cat([z, (z.square() - 1) / 2**0.5], -1)


def _normal_nodes(parts: int) -> tuple[Tensor, Tensor]:
    """Return the quantiles [M, components, parts] and the log weights [M, components] of M normal nodes.

    They are Sobol points and their opposites, spread wider than the normal so that they reach its tails.
    Under their weights they have its mean and its covariance exactly.
    """
    pairs, widening = max(4, 2 * parts), 1 + 0.6 / parts
    sobol = torch.quasirandom.SobolEngine(parts, scramble=True, seed=0)
    levels = sobol.draw(COMPONENTS * pairs, dtype=torch.float64).view(COMPONENTS, pairs, parts)
    levels[..., 0] = (1 + levels[..., 0]) / 2  # the opposites fill the other half
    half = torch.special.ndtri(levels)
    points = torch.cat([half, -half], 1)
    log_weights = (0.5 * (1 - widening**2) * points.square().sum(2)).log_softmax(1)
    sizes, axes = torch.linalg.eigh(points.mT @ (log_weights.exp()[..., None] * points))
    points = points @ (axes * sizes.rsqrt()[:, None]) @ axes.mT
    return torch.special.ndtr(points).transpose(0, 1), log_weights.T


Menu = DiscreteMenu | ContinuousMenu


def menu_of(model: Any) -> Menu:
    return ContinuousMenu(model) if model.schema.controls else DiscreteMenu(model)
