"""A game's equilibrium after a change, beside the fitted one."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.labels import find_label, listing
from irl_lightning.dp.games import Game
from irl_lightning.estimators.games.dynamic_game import DynamicGame
from irl_lightning.estimators.games.payoffs import at
from irl_lightning.inference.change import Change
from irl_lightning.inference.errors import covariance, critical_value

RULED_OUT, NUDGE = (
    40.0,
    1e-3,
)  # the cost of a closed action, in units of the shocks; a step, in standard errors
CONTINUOUS = "It is the one that the fitted equilibrium turns into as the change is made little by little."
JUMPED = (
    "The fitted equilibrium ceases to exist part of the way through the change. From there, this is the one "
    "that damped best responses lead to."
)


class GameCounterfactual:
    """What a change does to a game in the long run. Other equilibria may exist.

    Attributes:
        action_shares: By player and action: the baseline, the counterfactual, and the change with its
            std_error, lower and upper.
        mean_value: The same for each player's value, on average over the states of the data.
        followed: Which equilibrium this is, in words.
    """

    def __init__(self, model: DynamicGame, change: Change, remove: Any, alpha: float) -> None:
        reach = critical_value(alpha)
        game, players = model.game("A counterfactual needs fewer players or states."), model.schema.players
        assert players is not None
        removed = _removed(model, remove)
        self.description = "; ".join(
            filter(
                None,
                [change.description, *(f"{players.player} {players.labels[i]} is removed" for i in removed)],
            )
        )
        before, after = model.terms_of(game), _changed(model, game, change, removed)
        start = model.values if model.values.numel() else None
        if start is None:
            start = at(game.evaluate(before, model.policies(game.market, game.last)), model.theta)
        fitted = game.settle(at(before, model.theta), start)
        found = game.follow(fitted, at(before, model.theta), at(after, model.theta))
        self.followed = CONTINUOUS if found.continuous else JUMPED

        spread = torch.tensor(covariance(model, None).to_numpy())
        sides = [_figures(model, game, *each, spread) for each in ((before, fitted), (after, found.values))]
        difference, slopes = sides[1][0] - sides[0][0], sides[1][1] - sides[0][1]
        error = ((slopes @ spread) * slopes).sum(1).clamp(min=0).sqrt()
        margin = reach * error
        columns = {
            "baseline": sides[0][0],
            "counterfactual": sides[1][0],
            "change": difference,
            "std_error": error,
        }
        columns |= {"lower": difference - margin, "upper": difference + margin}
        table, size = (
            pd.DataFrame({name: each.numpy() for name, each in columns.items()}),
            len(players.labels),
        )
        index = pd.MultiIndex.from_product([players.labels, model.schema.actions], names=["player", "action"])
        self.action_shares = table[:-size].set_axis(index)
        self.mean_value = table[-size:].set_axis(pd.Index(players.labels, name="player"))

    def to_frame(self) -> pd.DataFrame:
        """All the figures in one table."""
        parts = {
            "action_share": self.action_shares.reset_index(),
            "mean_value": self.mean_value.reset_index(),
        }
        return pd.concat(parts).droplevel(1).reset_index(names="quantity")

    def __repr__(self) -> str:
        shares, values = (
            each.to_string(float_format="{:.4f}".format) for each in (self.action_shares, self.mean_value)
        )
        return (
            f"The equilibrium if {self.description or 'nothing changes'}. {self.followed} Others may "
            f"exist.\n\nLong-run shares\n{shares}\n\nMean values\n{values}"
        )


def _removed(model: DynamicGame, remove: Any) -> list[int]:
    assert model.schema.players is not None
    labels = model.schema.players.labels
    given = [] if remove is None else list(remove) if isinstance(remove, list | tuple | set) else [remove]
    for label in (label for label in given if find_label(label, labels) < 0):
        raise ValueError(f"remove names {label!r}, and the players are {listing(labels)}.")
    if given and len(model.utility.unwritten) != 1:
        raise ValueError(
            "A removed player takes the one action that has no formula, and this utility has no such one."
        )
    return sorted({find_label(label, labels) for label in given})


def _changed(model: DynamicGame, game: Game, change: Change, removed: list[int]) -> Tensor:
    """The utility's terms after the change. A parameter that the user set has moved into the offset."""
    terms, states = model.terms_of(game, change.utility).clone(), model.states_of(game).flatten(0, 1)
    given: Mapping[str, float] = change.parameters
    for k, name in enumerate(model.utility.names):
        if name in given:
            terms[..., -1] += terms[..., k] * given[name]
            terms[..., k] = 0
    for _, amount, action in change.subsidies:
        amount.check(states)
        terms[:, :, action, :, -1] += amount(states).view(*game.shape[:2], 1)
    closed = torch.zeros(game.shape[1:], dtype=torch.bool)
    closed[removed] = True
    closed[:, model.utility.unwritten] = False
    closed[:, [term.option for term in change.bans]] = True
    if closed.all(1).any():
        raise ValueError("The change leaves a player with no action. Ban fewer.")
    terms[:, closed, :, :-1] = 0
    terms[:, closed, :, -1] = -RULED_OUT
    return terms


def _figures(
    model: DynamicGame, game: Game, terms: Tensor, values: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """The shares [P·A] and then the mean values [P] of an equilibrium; and their slopes in θ."""
    start = model.visits / model.visits.sum()

    def figures(values: Tensor) -> Tensor:
        policy = values.softmax(2)
        return torch.cat([game.long_run(policy, start) @ policy.flatten(1), start @ values.logsumexp(2)])

    slopes = game.slopes(at(terms, model.theta), terms[..., :-1], values).unbind(-1)
    steps = NUDGE * spread.diagonal().sqrt().nan_to_num(1.0)
    pairs = zip(slopes, steps, strict=True)
    changes = [(figures(values + h * each) - figures(values - h * each)) / (2 * h) for each, h in pairs]
    return figures(values), torch.stack(changes, 1)
