"""TD-CCP on the mixed family: do its intervals hold θ, with a network, and the effect of a subsidy?"""

from functools import cache
from typing import Any

import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl
from irl_lightning.dp import FiniteMDP, solve

PERIODS, SUBSIDY = 20, 0.5


@cache
def problem() -> tuple[Any, float]:
    """The simulator, and how far the subsidy raises the first paying action's long-run share."""
    env = irl.envs.large_problem("mixed", FIRST_REPORTED_SEED)
    mdp, shares = env.mdp, []
    for subsidy in (0.0, SUBSIDY):
        reward = mdp.reward.clone()
        reward[:, 1] += subsidy
        policy = solve(FiniteMDP(mdp.transitions, reward, mdp.discount)).policy
        visits = policy.new_full((mdp.n_states,), 1 / mdp.n_states)
        for _ in range(200):  # each site keeps its share of the ids
            visits = mdp.transitions.push(visits[:, None] * policy)
        shares.append(float(visits @ policy[:, 1]))
    return env, shares[1] - shares[0]


def fit(ids: int, seed: int, **settings: Any) -> Any:
    env = problem()[0]
    state = [name for name in env.state if name != "site"] + ["trait"]
    data = irl.PanelDataModule(env.simulate(ids, PERIODS, seed), **env.columns | {"state": state})
    start = {name: 0.0 for name in env.parameters if name not in settings.get("fixed", ())}
    model = irl.TDCCP(discount=env.discount, utility=env.utility, parameters=start, robust=True, **settings)
    return shared.fit(model, data, seed=seed)


def parameters(seed: int) -> list[float]:
    result, truth = fit(1000, seed, method="avi"), pd.Series(problem()[0].parameters)
    ends = result.conf_int()
    covered = ((ends["lower"] <= truth) & (truth <= ends["upper"])).mean()
    return [
        100 * covered,
        (result.params - truth).pow(2).mean() ** 0.5,
        result.std_errors.pow(2).mean() ** 0.5,
    ]


def subsidy(seed: int) -> list[float]:
    """Each parameter costs the interval two more solves, so the other actions' are taken as known."""
    env, effect = problem()
    known = {name: value for name, value in env.parameters.items() if not name.startswith("theta1_")}
    change = fit(150, seed, fixed=known).counterfactual(subsidy={1: SUBSIDY}).action_shares.loc[1]
    lower, upper = change["change_lower"], change["change_upper"]
    return [100 * (lower <= effect <= upper), abs(change["change"] - effect), (upper - lower) / 3.92]


def run(seeds: int = 100) -> None:
    print(f"The subsidy's true effect is {problem()[1]:.4f}.\n")
    shared.header("figure", "panels", "covered, %", "error", "standard error")
    for job, panels in ((parameters, max(seeds // 10, 2)), (subsidy, seeds)):
        [(_, figures)] = shared.by_case(job, [()], panels)
        shared.row(job.__name__, panels, *map(shared.mean_and_error, figures, (1, 4, 4)))
