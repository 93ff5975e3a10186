"""A change to a fitted model's reward, choice set, states or dynamics, checked once."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import listing, suggest
from irl_lightning.dynamics.laws import Laws
from irl_lightning.estimators.base import Estimator
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.finite.beliefs import by_name
from irl_lightning.fitting.anchors import anchors_vary, with_anchors
from irl_lightning.inference.abilities import on_grid
from irl_lightning.inference.assumptions import Assumption
from irl_lightning.inference.kept_rows import require_rows
from irl_lightning.inference.menus import as_mapping, menu_of
from irl_lightning.inference.new_moves import observe
from irl_lightning.inference.states import refuse_images
from irl_lightning.nets.utility import DISCOUNT, Utility
from irl_lightning.planning.timeline import Timeline
from irl_lightning.settings.arguments import check_discount, check_option


class Change:
    """The arguments of `Result.counterfactual`. With none of them it is the baseline.

    Args:
        names: The model's schema, with any columns outside the state that the subsidy reads after its own.

    Attributes:
        outside: The values of those columns, for the agents to whom this change applies.
        new_rows: The moves that show the new dynamics, if those are given by data or an environment.
        assumed: The anchor's reward and the discount on both sides, if they are not those of the fit.
    """

    assumed: Assumption | None = None

    def __init__(
        self,
        model: Estimator,
        parameters: Mapping[str, float] | None = None,
        subsidy: Any = None,
        ban: Any = None,
        transitions: Any = None,
        *,
        shift: Mapping[str, Any] | None = None,
        laws: Mapping[str, Any] | None = None,
        start: int = 0,
        duration: int | None = None,
        names: Schema | None = None,
        beliefs: str | None = None,
        money: str | None = None,
    ) -> None:
        _check_beliefs_and_money(model, beliefs, money)
        self.beliefs, self.money = beliefs, money
        if not on_grid(model):
            require_rows(model, "A counterfactual")
        if isinstance(transitions, DecisionData):
            transitions = with_anchors(model, transitions, optional=True)
        self.model, self.transitions, schema = model, transitions, model.schema
        self.menu, self.names = menu_of(model), names or schema
        self.outside = torch.zeros(len(self.names.state) - len(schema.state), dtype=torch.float64)
        self.parameters = _check_parameters(model, as_mapping(parameters, "parameters", "{'RC': 5.0}"))
        self.utility = _utility(model, self.parameters) if _has_utility(model) else None
        self.subsidies, self.bans = self.menu.subsidies(subsidy, self.names), self.menu.bans(ban, schema)
        for argument in [name for name, given in (("shift", shift), ("laws", laws)) if given]:
            refuse_images(model, f"`{argument}`", "Give `transitions`, or other `states` to start from.")
            if schema.added is not None and anchors_vary(model):
                raise ValueError(
                    f"`{argument}` makes new states, and does not say which anchor each has. Give "
                    f"`transitions` or `states` that hold the anchor_column {schema.state[-1]!r}; or add it "
                    f"to `state`, fit again, and give it a formula in `{argument}` too."
                )
        self.shift = Laws({} if shift is None else shift, schema, "shift", of_action=False)
        self.laws, self.timeline = Laws({} if laws is None else laws, schema), Timeline(start, duration)
        self.new_rows = observe(model, transitions)
        self.moves_differently = transitions is not None or bool(self.laws.columns)
        self.needs_reward = bool(self.parameters or self.moves_differently or beliefs == "correct")
        self.matters = bool(self.needs_reward or self.subsidies or self.bans)
        self.depends_on_anchor = bool(self.needs_reward or self.shift.columns)
        if self.timeline.settled and not self.matters:
            raise ValueError(
                "start and duration time a subsidy, a ban, parameters or new dynamics, and none is given. A "
                "shift applies in period 0."
            )
        terms = [*self.subsidies, *self.bans]
        self.columns = {
            *self.shift.reads,
            *self.laws.reads,
            *(k for each in terms for k in each.formula.columns),
        }
        when = f"from period {start}" + ("" if duration is None else f" to {self.timeline.settled - 1}")
        self.description = "; ".join(
            [f"{name} = {number:g}" for name, number in self.parameters.items()]
            + [term.description for term in terms]
            + ["new transitions"] * (transitions is not None)
            + [f"{column} moves to {law}" for column, law in self.laws.formulas.items()]
            + [f"beliefs {'are corrected' if beliefs == 'correct' else 'stay as they were'}"]
            * (beliefs is not None)
            + [f"in money, worth {money} a unit"] * (money is not None)
            + [when] * bool(self.timeline.settled)
            + [f"{column} starts at {law}" for column, law in self.shift.formulas.items()]
        )

    def for_agents(self, outside: Tensor) -> "Change":
        """Return the change for agents who have these values in the columns outside the state."""
        other = copy(self)
        other.outside = outside
        return other

    def assuming(self, assumed: Assumption | None) -> "Change":
        """Return the same change, under another anchor's reward and discount."""
        if assumed is None:
            return self
        if assumed.anchor_reward is None and self.depends_on_anchor:
            raise ValueError(
                "New dynamics, new parameters and a shift need the reward itself, and without an anchor this "
                f"{type(self.model).__name__}'s reward at another discount takes another fit. Leave "
                "discounts out, and fit again at each; only a subsidy or a ban needs no refit."
            )
        other = copy(self)
        other.assumed, other.columns = assumed, self.columns | assumed.columns
        vars(other).pop("baseline", None)
        return other

    @property
    def discount(self) -> float:
        return self.model.discount if self.assumed is None else self.assumed.discount

    @property
    def reanchored(self) -> bool:
        """Whether the values are to be solved again, from an anchor's reward that is assumed."""
        return self.assumed is not None and self.assumed.anchor_reward is not None

    def extra_flow(self, states: Tensor) -> Tensor:
        """Return how much more [n] the anchor is assumed to pay than in the fit, in units of σ."""
        if self.assumed is None or not self.reanchored:
            return states.new_zeros(len(states))
        return self.assumed.extra(states) / self.model.scale

    @cached_property
    def baseline(self) -> "Change":
        return Change(self.model, money=self.money).assuming(self.assumed)

    def during(self, period: int) -> "Change":
        """Return what holds in a period: this change, or the baseline."""
        return self if self.timeline.active(period) else self.baseline

    def gain(self, states: Tensor, theta: Tensor) -> Tensor:
        """Return what the reward [n, A] gains over the fitted one, if the estimates were `theta`."""
        own, fitted = self.theta(theta), estimate(self.model)
        if self.utility is None or (not self.parameters and own.equal(fitted)):
            return self.subsidy(states)
        return self.reward(states, own) - self.baseline.reward(states, fitted)

    def theta(self, estimate: Tensor) -> Tensor:
        """The free parameters [K], with those that the user set in place of their estimates."""
        names = [] if self.utility is None else self.utility.names
        pairs = zip(names, estimate.tolist(), strict=True)
        return estimate.new_tensor([self.parameters.get(name, number) for name, number in pairs])

    def reward(self, states: Tensor, theta: Tensor) -> Tensor:
        """The changed reward [n, A]; a reward of free form has an empty θ."""
        if self.utility is None:
            return self.menu.reward(states) + self.subsidy(states)
        reward = self.utility(states, theta)
        if not reward.isfinite().all():
            defined = self.utility.defined(states)
            self.utility.check(
                states, torch.ones_like(reward, dtype=torch.bool) if defined is None else defined, theta
            )
            reward = self.utility(states, theta, defined)
        return reward + self.unit(theta) * self.subsidy(states)

    def unit(self, theta: Tensor) -> float:
        """Return the utility of a unit of what the subsidies and the values are counted in."""
        return 1.0 if self.money is None else self.by_name(theta)[self.money]

    def by_name(self, theta: Tensor) -> dict[str, float]:
        """Return all the parameters under this change, for these estimates."""
        return {} if self.utility is None else by_name(self.utility, self.theta(theta))

    def subsidy(self, states: Tensor) -> Tensor:
        """Return what each option [n, A] is paid."""
        return self.menu.total(self.subsidies, states, self.outside)

    def allowed(self, states: Tensor, available: Tensor) -> Tensor:
        """Return which options [n, A] are open and not banned."""
        allowed = available & self.menu.offered & (self.menu.total(self.bans, states, self.outside[:0]) == 0)
        if (stuck := ~allowed.any(1)).any():
            state = self.model.schema.describe(states[stuck][0])
            raise ValueError(f"No action is left at {state}. Ban fewer, or tax one with a negative subsidy.")
        return allowed


def _check_beliefs_and_money(model: Any, beliefs: str | None, money: str | None) -> None:
    if not on_grid(model):
        if departures_of(model):
            raise ValueError(
                "A counterfactual under mistaken beliefs needs a grid. Use value_lost; or fit with bins, and "
                "with `beliefs` as an Increments or a function."
            )
        if beliefs is not None or money is not None:
            raise ValueError("`beliefs` and `money` need a model that is solved on a grid, such as NFXP's.")
    if beliefs is not None:
        check_option("beliefs", beliefs, ["kept", "correct"])
    if money is not None:
        values = by_name(model.utility, model.theta) if _has_utility(model) else {}
        if not values.get(money, 0) > 0:
            raise ValueError(
                f"money must name the parameter that is the utility of a unit of money, which is positive; "
                f"got {money!r}, among {values}."
            )


def _has_utility(model: Estimator) -> bool:
    return model.estimation is not None and isinstance(model.utility, Utility)


def _check_parameters(model: Estimator, given: dict[str, Any]) -> dict[str, float]:
    if not given:
        return {}
    if not _has_utility(model):
        raise ValueError(
            f"{type(model).__name__}'s reward has a free form, with no parameters to set. Use subsidy or ban."
        )
    known = [*model.utility.names, *model.utility.fixed]
    for name, number in given.items():
        if name not in known:
            hint = suggest(name, known) or f" It has {listing(known)}."
            raise ValueError(f"The utility has no parameter {name!r}.{hint}")
        if not isinstance(number, Real) or not math.isfinite(number):
            raise ValueError(f"The parameter {name!r} must be set to a finite number, not {number!r}.")
    if isinstance(departures_of(model).beliefs, str):
        raise ValueError(
            "A loaded run lacks the function `beliefs`, so it knows them only near the estimate. Fit "
            "again to change parameters."
        )
    if getattr(model, "estimate_discount", False) and DISCOUNT in given:
        check_discount(given[DISCOUNT], allow_one=model.horizon is not None)
    return {name: float(number) for name, number in given.items()}


def _utility(model: Estimator, parameters: dict[str, float]) -> Utility:
    """Fixed parameters are built into a utility as numbers, so changing one takes a new utility."""
    fixed = {name: parameters.get(name, number) for name, number in model.utility.fixed.items()}
    if fixed == model.utility.fixed:
        return model.utility
    utility = replace(model.estimation.form, fixed=fixed).make(model.utility.schema)
    utility.load_state_dict(model.utility.state_dict())
    return utility


def estimate(model: Estimator) -> Tensor:
    return model.theta.cpu() if _has_utility(model) else torch.zeros(0, dtype=torch.float64)
