"""GLADIUS's error at the default batch and rate of 1, 8 and 64 devices, all computed on one core."""

from typing import Any

from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED, Case

import irl_lightning as irl

FAMILIES, DEVICES = ("dense", "mixed"), (64, 8, 1)


class AsIfOn(irl.GLADIUS):
    """A batch has the same rows on any number of ranks, so only its size needs to be pretended."""

    devices = 1

    def make_schedule(self) -> Any:
        self.batch_devices = self.devices
        return super().make_schedule()


def measure(family: str, devices: int, seed: int) -> list[float]:
    case = Case(family, FIRST_REPORTED_SEED + 1 + seed)  # the stages' lengths were mended on the first
    model, data = AsIfOn(**case.anchor), case.data()
    model.devices = devices
    error = case.error(shared.fit(model, data).reward(case.states))
    return [data.default_batch_size, model.trainer.global_step, error]


def run(seeds: int = 1) -> None:
    shared.header("family", "devices", "batch", "steps", "error")
    cases = [(family, devices) for devices in DEVICES for family in FAMILIES]
    for case, figures in sorted(shared.by_case(measure, cases, seeds), key=lambda each: each[0]):
        batch, steps, error = figures.mean(1)
        shared.row(*case, f"{batch:,.0f}", f"{steps:,.0f}", f"{error:.2f}")
