"""Simulated buses (Kang et al. 2025): GLADIUS's reward error in %, by the number of trajectories."""

from benchmarks import shared

import irl_lightning as irl

PAPER = {50: 3.44, 250: 0.84, 1000: 0.52, 2500: 0.13, 5000: 0.12}
ANCHOR = {"discount": 0.95, "anchor_action": "replace", "anchor_reward": -5}


def measure(trajectories: int, seed: int) -> list[float]:
    env = irl.envs.Bus()
    train, test = shared.split_ids(env.simulate(trajectories, 100, seed))
    data, truth = irl.PanelDataModule(train, **env.columns), env.reward(test)
    slope = irl.NFXP(
        discount=0.95, utility=env.utility, parameters={"theta": 0.5}, fixed={"RC": 5}, transitions=env.mdp
    )
    free = [irl.GLADIUS(**ANCHOR, proportional=assumed) for assumed in (False, True)]
    results = [shared.fit(model, data, seed=seed) for model in (*free, slope)]
    errors = [shared.percentage_error(result.reward(test), truth, test.action) for result in results]
    return [*errors, shared.tabular_error(train, test, truth, ["mileage"], ANCHOR)]


def run(seeds: int = 40) -> None:
    shared.header(
        "trajectories",
        "paper",
        "GLADIUS",
        "proportional=True",
        "slope-only maximum likelihood",
        "tabular inversion",
    )
    for (size,), errors in shared.by_case(measure, [(size,) for size in PAPER], seeds):
        shared.row(size, PAPER[size], *map(shared.mean_and_error, errors))
