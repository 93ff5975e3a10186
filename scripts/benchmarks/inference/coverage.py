"""How often 95% intervals hold the truth, over simulated bus panels of 100 ids and 100 periods."""

import numpy as np
from benchmarks import shared

import irl_lightning as irl

CASES = {
    "NFXP": {},
    "NPL": {},
    "UFXP": {},
    "TDCCP, robust": {"robust": True},
    "TDCCP, naive": {},
    "NFXP, corrected errors": {"errors": "corrected"},
    "CCP": {},
    "UFXP, 10 projections": {"projections": 10},
}
SLOW = {"MPEC": {}, "SEES": {}, "NNES": {}, "SAmQ": {"anchor_action": "replace", "anchor_reward": -5}}


def measure(cases: dict, seed: int) -> list[list[bool]]:
    env = irl.envs.Bus()
    data = irl.PanelDataModule(env.simulate(100, 100, seed), **env.columns)
    truth, covered = np.array(list(env.parameters.values())), []
    for case, options in cases.items():
        estimator = getattr(irl, case.split(",")[0])
        model = estimator(
            discount=0.95, utility=env.utility, parameters=dict.fromkeys(env.parameters, 0.5), **options
        )
        low, high = shared.fit(model, data, seed=seed).conf_int().to_numpy().T
        covered.append(list((low < truth) & (truth < high)))
    return covered


def run(seeds: int = 400) -> None:
    shared.header("estimator", "panels", *irl.envs.Bus().parameters)
    for cases, panels in ((CASES, seeds), (SLOW, seeds // 2)):
        shares = np.mean(shared.in_parallel(measure, [(cases, seed) for seed in range(panels)]), 0)
        for case, share in zip(cases, shares, strict=True):
            shared.row(case, panels, *(f"{each:.1%}" for each in share))
