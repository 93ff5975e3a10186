"""`irl-lightning demo`"""

import argparse
from pathlib import Path

from irl_lightning.places import locate

SHOWN_MILEAGES = 8


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning demo",
        description="Simulate bus-engine replacements, recover their reward and compare it with the truth.",
    )
    parser.add_argument("--out", type=locate, help="the run folder (default: lightning_logs/version_n)")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(args)

    import pandas as pd

    import irl_lightning as irl
    from irl_lightning.cli.output import tensorboard_command
    from irl_lightning.data import write_table
    from irl_lightning.results.folder import check_folder, new_version

    env = irl.envs.Bus()
    panel = env.simulate(n_agents=1000, n_periods=100, seed=options.seed)
    folder = options.out or new_version(Path("lightning_logs"))
    check_folder(folder, options.overwrite)
    # The panel goes in the run folder, so that the run's config.yaml can be run again.
    write_table(panel, folder / "buses.csv")
    print(f"Simulated {len(panel):,} decisions to keep or replace a bus engine. Fitting GLADIUS.\n")

    data = irl.PanelDataModule(folder / "buses.csv", **env.columns)
    model = irl.GLADIUS(
        discount=env.mdp.discount, anchor_action=env.anchor_action, anchor_reward=env.anchor_reward
    )
    result = irl.fit(
        model, data, seed=options.seed, out=folder, overwrite=True, callbacks=[irl.ExactDP(env.mdp)]
    )
    result.export(folder / "reward.csv", overwrite=True)

    states = env.mdp.states.head(SHOWN_MILEAGES)
    keep = pd.DataFrame({"true": env.reward(states)["keep"], "recovered": result.reward(states)["keep"]})
    print(f"{result.summary()}\n\nThe reward of keeping the engine")
    print(states.join(keep).to_string(index=False, float_format="{:.3f}".format))
    print(f"\nWrote the reward to {folder / 'reward.csv'}")
    print(f"See the fit with: {tensorboard_command(folder)}")
