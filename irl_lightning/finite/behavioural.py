"""The parts of NFXP's likelihood beyond rational choices: observed payoffs, beliefs and a present bias."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor

from irl_lightning.data import Grid, Increments, Panel
from irl_lightning.dp.present_bias import PresentBias
from irl_lightning.finite import beliefs as believed
from irl_lightning.finite.mistakes import PRESENT_BIAS
from irl_lightning.finite.problem import Problem
from irl_lightning.nets.expression import mentions
from irl_lightning.nets.utility import DISCOUNT, Utility
from irl_lightning.parametric.estimation import Inference, UtilityForm
from irl_lightning.parametric.payoffs import read_equations, with_expectations
from irl_lightning.stats.covariance import curvatures, diagnose_from, sandwiches
from irl_lightning.stats.likelihood import contrasts, scores


class Departures:
    """NFXP's arguments of these names, checked. It is true if any of them is in use."""

    def __init__(
        self,
        outcomes: Any,
        beliefs: Any,
        present_bias: Any,
        naive: bool,
        estimate_present_bias: bool,
        *,
        learned: bool,
    ) -> None:
        if not isinstance(present_bias, Real) or not 0 < float(present_bias) <= 1:
            raise ValueError(
                f"present_bias must be above 0 and at most 1, which is none; got {present_bias!r}."
            )
        self.equations, self.beliefs = (
            read_equations(outcomes),
            believed.read_beliefs(beliefs, learned=learned),
        )
        self.bias, self.estimates_bias = PresentBias(float(present_bias), naive), estimate_present_bias
        self.is_biased = estimate_present_bias or present_bias != 1
        if naive and not self.is_biased:
            raise ValueError("naive is of a present bias. Give present_bias, or estimate_present_bias=True.")
        if learned and (self.equations or self.is_biased):
            raise ValueError("outcomes and a present bias need a grid. Leave transitions='learned' out.")

    @property
    def is_mistaken(self) -> bool:
        return self.is_biased or self.beliefs is not None

    def __bool__(self) -> bool:
        return self.is_mistaken or bool(self.equations)

    def widened(self, form: UtilityForm) -> UtilityForm:
        """Return the utility with the parameters that these parts add, and with outcomes' names spelt out."""
        given = {**(form.parameters or {}), **(form.fixed or {})}
        if self.is_biased and PRESENT_BIAS in given:
            raise ValueError(f"{PRESENT_BIAS} is an argument of its own, and no parameter may be called so.")
        added = {each.deviation: 1.0 for each in self.equations if each.deviation not in given}
        added |= {PRESENT_BIAS: self.bias.factor} if self.estimates_bias else {}
        if not (added or self.equations or self.beliefs is not None):
            return form
        if not isinstance(form.utility, Mapping):
            raise ValueError(
                "outcomes, beliefs and estimate_present_bias need a utility of one formula by action."
            )
        formulas = {each.column: each.formulas for each in self.equations}
        shared = [name for name in given if self.beliefs is not None or mentions(formulas, name)]
        return replace(
            form,
            utility=with_expectations(form.utility, self.equations),
            parameters={**(form.parameters or {}), **added},
            elsewhere=(*shared, *added, *(each.deviation for each in self.equations)),
        )

    def on_grid(
        self, grid: Grid, utility: Utility, tangent: tuple[Tensor, dict[str, float]]
    ) -> believed.GridBeliefs:
        """Return the beliefs on this grid. For a function that was not stored, its `tangent` stands in."""
        if isinstance(self.beliefs, Increments):
            if grid.schema.life is not None:
                raise ValueError(
                    "Beliefs as Increments go with neither laws nor the time in a formula. Give a function."
                )
            return believed.believed_increments(self.beliefs, grid, utility)
        if callable(self.beliefs):
            return believed.believed_matrices(self.beliefs, grid)
        if not tangent[0].numel():
            raise ValueError(
                "A config or a checkpoint cannot hold the function `beliefs`. Pass it again from Python."
            )
        return believed.believed_tangent(*tangent, grid)


NO_DEPARTURES = Departures(None, None, 1.0, False, False, learned=False)


def departures_of(model: Any) -> Departures:
    """Return those of any estimator. One that lacks such arguments has none in use."""
    return getattr(model, "departures", NO_DEPARTURES)


def check_parameters_enter(utility: Any, departures: Departures, of_beliefs: list[str]) -> None:
    """Refuse a parameter that neither the utility, nor an outcome, nor the beliefs read."""
    formulas = {each.column: each.formulas for each in departures.equations}
    own = {PRESENT_BIAS, DISCOUNT, *(each.deviation for each in departures.equations), *of_beliefs}
    for name in utility.names:
        if name not in own and name not in utility.form.used and not mentions(formulas, name):
            raise ValueError(
                f"The parameter {name!r} moves neither the utility nor the beliefs. Use it or remove it."
            )


def fisher_inference(
    problem: Problem,
    theta: Tensor,
    q: Tensor,
    slopes: Tensor,
    panel: Panel,
    position: Tensor,
    moved: Any = None,
) -> Inference:
    """Return the covariances of maximum likelihood, with the expected information in place of the Hessian.

    Args:
        position: Each of the panel's rows among the problem's states.
        moved: Given the choices' scores [S, A, K], says how each row moves their sum through learned moves.
    """
    policy, slopes = problem.log_policy(q).exp(), contrasts(slopes) / problem.scale
    sums, score = curvatures(slopes, policy, problem.counts, problem.available), scores(policy, slopes)
    by_row = score[position, panel.action]
    if problem.payoffs is not None:
        own, information = problem.payoffs.derivatives(theta, panel.weight)
        sums, by_row = sums + information, by_row + own
    diagnosis = diagnose_from(sums)
    if moved is None:
        return Inference(diagnosis, sandwiches(diagnosis, sums[1], by_row, panel))
    found = sandwiches(diagnosis, sums[1], by_row + moved(score), panel)
    # Only a sandwich counts the error of the moves, so it stands in for every kind.
    return Inference(diagnosis, found | dict.fromkeys(("bhhh", "hessian"), found["sandwich"]))
