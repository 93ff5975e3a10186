"""An estimated discount: its intervals' coverage where it is identified, and the warning where it is not."""

from functools import cache
from typing import Any

from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

BUSES, PERIODS, TRUTH = 1000, 20, 0.8


@cache
def fleet() -> irl.envs.RoutedBus:
    return irl.envs.RoutedBus(mileages=26, routes=3, discount=TRUTH, share=0)


class Endless(irl.envs.Simulator):
    """The same buses, with no end to their life."""

    def __init__(self) -> None:
        self.mdp, self.state = fleet().mdp, fleet().state

    def _reward(self, frame: Any) -> dict[str, Any]:
        raise NotImplementedError

    def _start(self, policy: Any) -> Any:
        return (self.mdp.states["mileage"] == 0).to_numpy(float)


def measure(name: str, problem: str, seed: int) -> list[float]:
    """The estimate, its standard error, whether the interval covers, and whether the fit warned."""
    env, seed = fleet(), FIRST_REPORTED_SEED + seed
    settings = {
        "utility": env.utility,
        "parameters": dict.fromkeys(env.parameters, 0.0),
        "transitions": env.mdp,
    }
    if problem == "finite horizon":
        table, settings["horizon"] = env.simulate(BUSES, PERIODS, seed), PERIODS
    else:
        table = Endless().simulate(BUSES, PERIODS, seed)
    if problem == "a free reward":  # a parameter for each state leaves nothing to tell the discount by
        table, states = table[table["route"] == 0.75], env.mdp.states.query("route == 0.75")["mileage"]
        table = table.assign(mileage=table["mileage"].clip(upper=3))
        terms = {f"r{k}": each for k, each in enumerate(states[states <= 3])}
        formula = " + ".join(f"{name} * (mileage == {each})" for name, each in terms.items())
        settings = {"utility": {"keep": formula}, "parameters": dict.fromkeys(terms, 0.0)}
    model = getattr(irl, name)(discount=0.5, estimate_discount=True, **settings)
    result = shared.fit(model, irl.PanelDataModule(table, **env.columns))
    lower, upper = result.conf_int().loc["discount"]
    warned = any("discount" in text for text in result.model.findings["warnings"])
    return [result.params["discount"], result.std_errors["discount"], lower <= TRUTH <= upper, warned]


def run(seeds: int = 100) -> None:
    shared.header(
        "estimator", "problem", "mean", "standard deviation", "mean standard error", "coverage", "warned"
    )
    cases = [("NFXP", "finite horizon"), *((name, "infinite horizon") for name in ("NFXP", "NPL", "CCP"))]
    for case, (estimates, errors, covers, warned) in shared.by_case(
        measure, [*cases, ("NFXP", "a free reward")], seeds
    ):
        figures = (f"{each:.3f}" for each in (estimates.mean(), estimates.std(ddof=1), errors.mean()))
        shared.row(*case, *figures, f"{covers.mean():.0%}", f"{warned.mean():.0%}")
