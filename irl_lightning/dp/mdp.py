"""A finite Markov decision process, checked once so that the solvers need not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp.convert import as_transitions
from irl_lightning.dp.transitions import Transitions, as_float64

# Wide enough for probabilities that have been through float32.
_ROW_SUM_TOLERANCE = 1e-5
_FIELDS = "transitions reward discount scale available terminal horizon states actions".split()  # noqa: SIM905


class FiniteMDP:
    """A decision problem with S states, A actions and logit shocks.

    Args:
        transitions: An (A, S, S) array, a list of sparse matrices, or a `Transitions`. Rows sum to one,
            except those of terminal and unavailable choices, which are never used.
        reward: (S, A).
        discount: In [0, 1); with a horizon, 1 too.
        scale: The shocks' scale σ.
        available: (S, A) booleans; by default every action is available everywhere.
        terminal: (S,) or (S, A) booleans. The choice is made and its reward paid, then nothing follows.
        horizon: The number of decisions, if finite.
        states: A table with a row per state, kept as given.
        actions: A label per action.

    Attributes:
        continuation: `transitions` with the terminal rows zeroed, which is what the solvers use.
    """

    def __init__(
        self,
        transitions: Any,
        reward: Any,
        discount: float,
        *,
        scale: float = 1.0,
        available: Any = None,
        terminal: Any = None,
        horizon: int | None = None,
        states: Any = None,
        actions: Sequence[Any] | None = None,
    ) -> None:
        _check_settings(discount, scale, horizon)
        self.discount, self.scale = float(discount), float(scale)
        self.horizon = None if horizon is None else int(horizon)

        operator = as_transitions(transitions)
        self.n_states, self.n_actions = operator.n_states, operator.n_actions
        self.states = states
        self.actions = None if actions is None else list(actions)
        self._check_labels()

        self.reward = self._table(reward, "reward")
        if operator.device.type != "cpu":
            self.reward = self.reward.to(operator.device)
        elif self.reward.device.type != "cpu":
            operator = operator.to(self.reward.device)
        self.available = self._available(available)
        self._check_reward()
        self.terminal = None if terminal is None else self._mask(terminal, "terminal", per_state=True)

        goes_on = torch.ones_like(self.available)
        if self.terminal is not None:
            goes_on = goes_on & ~self.terminal.reshape(self.n_states, -1)
        self.transitions = self._normalised(operator, used=self.available & goes_on)
        self.continuation = self.transitions if goes_on.all() else self.transitions.scale_rows(goes_on)

    def replace(self, **changes: Any) -> FiniteMDP:
        """A copy with some of the constructor's arguments changed, checked afresh."""
        return FiniteMDP(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def __repr__(self) -> str:
        horizon = "" if self.horizon is None else f", horizon={self.horizon}"
        return f"FiniteMDP({self.transitions!r}, discount={self.discount}{horizon})"

    def _check_labels(self) -> None:
        if self.states is not None and len(self.states) != self.n_states:
            raise ValueError(
                f"`states` has {len(self.states)} rows, but `transitions` has {self.n_states} states. "
                "Give one row per state, in the same order."
            )
        if self.actions is not None and not len(self.actions) == len(set(self.actions)) == self.n_actions:
            raise ValueError(
                f"`actions` must hold {self.n_actions} distinct labels, one per transition matrix, "
                f"not {self.actions}."
            )

    def _table(self, x: Any, name: str, per_state: bool = False) -> Tensor:
        table, expected = as_float64(x, name), (self.n_states, self.n_actions)
        shape = tuple(table.shape)
        if shape != expected and not (per_state and shape == expected[:1]):
            either = f"(states,) = {expected[:1]} or " if per_state else ""
            hint = " Transpose it." if shape == expected[::-1] else ""
            raise ValueError(
                f"`{name}` must have shape {either}(states, actions) = {expected}, not {shape}.{hint}"
            )
        return table

    def _mask(self, x: Any, name: str, per_state: bool = False) -> Tensor:
        table = self._table(x, name, per_state)
        if not ((table == 0) | (table == 1)).all():
            raise ValueError(f"`{name}` must hold only True and False, not indices or probabilities.")
        return table.to(self.reward.device, torch.bool)

    def _available(self, available: Any) -> Tensor:
        if available is None:
            return torch.ones_like(self.reward, dtype=torch.bool)
        mask = self._mask(available, "available")
        stuck = ~mask.any(1)
        if stuck.any():
            raise ValueError(
                f"`available` leaves state {int(stuck.nonzero()[0])} with no action. Allow at least one; "
                "if the process ends there, mark the state in `terminal` too."
            )
        return mask

    def _check_reward(self) -> None:
        bad = ~self.reward.isfinite()
        if bad.any():
            raise ValueError(
                f"`reward` is {self.reward[bad][0].item()} at {self._first(bad)}. Rewards must be finite; "
                "to rule an action out, use `available`."
            )

    def _normalised(self, operator: Transitions, used: Tensor) -> Transitions:
        entries, sums = operator.entries().detach(), operator.row_sums().detach()
        if not entries.isfinite().all():
            raise ValueError(
                "`transitions` holds a value that is not finite. If the rows are counts divided by their "
                "totals, look for a state and action that were never observed."
            )
        if (entries < 0).any():
            raise ValueError(f"`transitions` holds a negative probability, {float(entries.min()):g}.")
        error = torch.where(used, (sums - 1).abs(), 0.0)
        bad = error > _ROW_SUM_TOLERANCE
        if bad.any():
            raise ValueError(
                f"Rows of `transitions` must sum to one, but the row of {self._first(bad)} sums to "
                f"{float(sums[bad][0]):.8g} ({int(bad.sum())} such rows in all). Divide each row by its sum, "
                "or mark the choice in `terminal` or `available`."
            )
        # Rounding in a row sum acts as a change of discount, and is magnified by 1/(1 − β).
        return operator.scale_rows(torch.where(used, 1 / sums, 1.0)) if error.max() > 1e-13 else operator

    def _first(self, where: Tensor) -> str:
        state, action = where.nonzero()[0].tolist()
        return f"state {state}, action {action if self.actions is None else self.actions[action]!r}"


def _check_settings(discount: Any, scale: Any, horizon: Any) -> None:
    if horizon is not None and not (isinstance(horizon, Integral) and int(horizon) >= 1):
        raise ValueError(
            f"`horizon` must be a whole number of periods, at least 1, or None, not {horizon!r}."
        )
    if not (isinstance(discount, Real) and (0 <= float(discount) < 1 or (discount == 1 and horizon))):
        raise ValueError(
            f"`discount` must be a number in [0, 1), not {discount!r}. A finite `horizon` also allows 1."
        )
    if not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
        raise ValueError(
            f"`scale` must be a positive, finite number, not {scale!r}. A small one nears the hard maximum."
        )
