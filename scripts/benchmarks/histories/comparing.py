"""Train `imitation`'s reward from comparisons. It runs under its own python, and imports nothing of ours.

Arguments: a file of segments, comparisons and test rows; a file to write; the seed; and the numbers of epochs
at which to predict.
"""

import sys
import tempfile
import time

import gymnasium
import numpy as np
import torch
from imitation.algorithms import preference_comparisons as theirs
from imitation.data.types import TrajectoryWithRew
from imitation.rewards.reward_nets import BasicRewardNet
from imitation.util.logger import configure
from imitation.util.networks import RunningNorm


def main(given: str, written: str, seed: str, *epochs: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(int(seed))
    rows, rewards, seconds = dict(np.load(given)), [], [0.0]
    x, actions = rows["observations"], rows["actions"]
    discrete = actions.ndim == 2
    space = (
        gymnasium.spaces.Discrete(actions.max() + 1)
        if discrete
        else gymnasium.spaces.Box(-9, 9, actions.shape[2:])
    )
    network = BasicRewardNet(
        gymnasium.spaces.Box(-np.inf, np.inf, x.shape[2:]), space, normalize_input_layer=RunningNorm
    )
    segments = [
        TrajectoryWithRew(np.vstack([seen, seen[-1:]]), taken, None, False, np.zeros(len(taken)))
        for seen, taken in zip(x, actions, strict=True)
    ]
    data = theirs.PreferenceDataset()
    data.push(
        [(segments[a], segments[b]) for a, b in zip(rows["first"], rows["second"], strict=True)],
        rows["preference"].astype(np.float32),
    )
    with tempfile.TemporaryDirectory() as folder:
        parts = (
            theirs.PreferenceModel(network),
            theirs.CrossEntropyRewardLoss(),
            np.random.default_rng(int(seed)),
        )
        trainer = theirs.BasicRewardTrainer(*parts, custom_logger=configure(folder, []))
        for more in np.diff([0, *map(int, epochs)]):
            started = time.process_time()
            trainer.train(data, epoch_multiplier=more)
            seconds.append(seconds[-1] + time.process_time() - started)
            test = rows["test_observations"]
            rewards.append(network.predict(test, rows["test_actions"], test, np.zeros(len(test), bool)))
    np.savez(written, rewards=rewards, seconds=seconds[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
