"""Large states, 50,000 rows: how often GLADIUS's cross-fitted 95% intervals hold the truth on new ids."""

from benchmarks import shared
from benchmarks.problems import FAMILIES, FIRST_REPORTED_SEED, Case, warns

import irl_lightning as irl


def measure(family: str, seed: int) -> list[float]:
    case = Case(family, FIRST_REPORTED_SEED + seed)
    result = shared.fit(irl.GLADIUS(**case.anchor), case.data()).cross_fit()
    ends, error = result.reward_interval(case.states), case.error(result.reward(case.states))
    # The anchor's own reward is given, and would count as a hit every time.
    lower, truth, upper = (
        each[:, 1:] for each in (ends["lower"].to_numpy(), case.truth, ends["upper"].to_numpy())
    )
    covered = ((lower <= truth) & (truth <= upper)).mean()
    estimated = result.model.findings["halves"]["reward_error"] / case.spread
    return [error, estimated, covered, (upper - lower).mean() / (error * case.spread), warns(result)]


def run(seeds: int = 1) -> None:
    shared.header("family", "error", "the audit's estimate", "covered", "width ÷ RMSE", "the audit warns")
    slowest_first = sorted(FAMILIES, key=lambda family: family != "images")
    for (family,), figures in shared.by_case(measure, [(family,) for family in slowest_first], seeds):
        shared.row(family, *map("{:.2f}".format, figures.mean(1)))
