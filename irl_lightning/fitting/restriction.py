"""What a reward network may depend on, and what that assumption identifies."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.labels import listing, suggest
from irl_lightning.nets.action_codes import make_code
from irl_lightning.nets.design import Design, design_inputs, is_flat
from irl_lightning.nets.network import Network
from irl_lightning.nets.planned_rewards import NetworkReward
from irl_lightning.settings.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.stats.exogenous import SIGNIFICANCE, smallest_p_value

CHECKED_ROWS, CHECKED_CELLS, MOST_SUSPECTS = 20_000, 4_000_000, 100


class Restriction:
    """The arguments `reward`, `state_only` and `columns` of `MLIRL`."""

    def __init__(self, encoder: NetworkArgument, state_only: bool, columns: list[str] | None) -> None:
        check_option("reward", encoder, ["neural", "linear"], module=True)
        named = (
            isinstance(columns, list | tuple) and columns and all(isinstance(each, str) for each in columns)
        )
        if columns is not None and not named:
            raise ValueError(
                f"columns must be a list of state columns' names, as in ['wear']; got {columns!r}."
            )
        self.encoder, self.state_only = NetworkChoice(encoder), state_only
        self.columns = None if columns is None else list(dict.fromkeys(columns))

    def refuse_with_utility(self) -> None:
        given = {
            "state_only": self.state_only,
            "columns": self.columns,
            "reward": self.encoder.value != "neural",
        }
        for name in (name for name, is_set in given.items() if is_set):
            raise ValueError(f"A `utility` says all that the reward depends on. Leave out {name}.")

    def _positions(self, schema: Schema) -> list[int]:
        if not is_flat(schema):
            raise ValueError(
                "`columns` names columns of a table or cells of a vector, not pixels. Leave it out."
            )
        for name in self.columns or ():
            if name not in schema.state:
                hint = suggest(name, schema.state) or f" They are {listing(schema.state)}."
                raise ValueError(f"`columns` names {name!r}, which is not a state column.{hint}")
        return [schema.state.index(name) for name in self.columns or ()]

    def make_reward(self, schema: Schema, design: Design) -> NetworkReward:
        """Make the reward network, by default as large as the policy network of this `design`."""
        encoder, outputs = self.encoder.value, 1 if self.state_only else make_code(schema).size
        own = design_inputs(encoder, schema)
        if isinstance(encoder, str) and encoder == "linear":
            own, encoder = Design(linear=schema.own_columns), None
        own = replace(own, hidden=design.hidden, activation=design.activation)
        if self.columns is not None:
            kept = self._positions(schema)
            embedded = [column for column in kept if column in own.embedded]
            own = replace(
                own, linear=[column for column in kept if column not in embedded], embedded=embedded
            )
            schema = replace(schema, parts=())
        return NetworkReward(Network(schema, outputs, encoder, own))

    def describe(self, rows: Any) -> dict[str, Any]:
        """Say what pins the reward down, given whether episodes end in these rows."""
        if not (self.state_only or self.columns):
            text = (
                "Nothing pins the reward down: it is one of many that explain the choices equally well. "
                "state_only, columns or a utility would."
            )
            return {"identification": text, "pinned_by": "nothing"}
        read = "the state" if self.columns is None else listing(self.columns)
        level = (
            "against an ended episode, which pays 0"
            if (rows.has_next & ~rows.continues).any()
            else "up to a constant"
        )
        if self.state_only:
            text = (
                f"The reward is assumed to depend on {read} alone. That pins it down {level}, as far as "
                "actions move the state."
            )
            return {"identification": text, "pinned_by": "state"}
        text = (
            f"The reward is assumed to depend only on the action and on {read}. That pins it down {level}, "
            "as far as actions move those columns and other columns shift where they go."
        )
        return {"identification": text, "pinned_by": "columns"}

    def cautions(self, schema: Schema, rows: Rows, rescale: float) -> list[str]:
        """Warn if a reward of the action and some columns could be shaped without leaving that form.

        Adding h(x) − βE[h(x′)] changes no choice. It is ruled out only if the other columns shift x′.
        """
        if self.state_only or self.columns is None:
            return []
        kept, code = self._positions(schema), make_code(schema)
        width = code.size * (1 + 3 * len(kept)) + MOST_SUSPECTS
        rows = rows.take(rows.continues).at_most(min(CHECKED_ROWS, CHECKED_CELLS // width))
        states = _standardised(rows.states)
        now, later, weight = states[rows.index], states[rows.next_index], rows.weight * rescale
        own, rest = now[:, kept], now[:, [k for k in range(now.shape[1]) if k not in kept][:MOST_SUSPECTS]]
        powers = torch.cat([torch.ones_like(weight[:, None]), own, own**2, own**3], 1)
        controls = (code(rows.action)[..., None] * powers[:, None]).flatten(1)
        closed = [
            name
            for name, column in zip(self.columns, kept, strict=True)
            if smallest_p_value(later[:, [column]], controls, rest, weight) > SIGNIFICANCE
        ]
        if not closed:
            return []
        return [
            f"No other column is seen to shift the next value of {listing(closed)}. The moves in the data "
            "then cannot separate this reward from shaped ones of the same columns, which differ under new "
            "dynamics. Add state_only=True, or use a utility or an anchor."
        ]


def _standardised(states: Tensor) -> Tensor:
    return (states - states.mean(0)) / states.std(0, correction=0).clamp(min=1e-300)
