"""GLADIUS with its defaults on the million-state machine, validated by ExactDP."""

from typing import Any

from benchmarks.shared import fit, header, peak_gigabytes, row, timed

import irl_lightning as irl

AGENTS, PERIODS = 10_000, 100


class TimedDP(irl.ExactDP):
    seconds = 0.0

    def on_fit_start(self, *arguments: Any) -> None:
        self._time(super().on_fit_start, arguments)

    def on_train_batch_end(self, *arguments: Any) -> None:
        self._time(super().on_train_batch_end, arguments)

    def on_fit_end(self, *arguments: Any) -> None:
        self._time(super().on_fit_end, arguments)

    def _time(self, hook: Any, arguments: tuple) -> None:
        self.seconds += timed(lambda: hook(*arguments))[1]


def run(seeds: int = 1) -> None:
    env = irl.envs.Machine()
    header(
        "seed",
        "states seen",
        "reward error by visits",
        "over all states",
        "seconds",
        "of which DP",
        "peak GB",
    )
    for seed in range(seeds):
        data = irl.PanelDataModule(env.simulate(AGENTS, PERIODS, seed), **env.columns)
        model = irl.GLADIUS(discount=0.95, anchor_action=env.anchor_action, anchor_reward=env.anchor_reward)
        check = TimedDP(env.mdp)
        seconds = timed(lambda: fit(model, data, seed=seed, callbacks=[check]))[1]  # noqa: B023
        errors = (f"{check.latest[f'dp/relative_reward_error{kind}']:.2%}" for kind in ("_visited", ""))
        row(
            seed,
            f"{len(data.rows.states):,}",
            *errors,
            f"{seconds:.0f}",
            f"{check.seconds:.0f}",
            f"{peak_gigabytes():.1f}",
        )
