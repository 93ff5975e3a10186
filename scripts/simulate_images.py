"""Write the data for configs/images.yaml: `python scripts/simulate_images.py [images.npz]`.

They are the choices of `irl.envs.Bus`, with the mileage shown only as a noisy 16 × 16 picture of a gauge.
Keeping an engine pays −mileage, and replacing it −5.
"""

import argparse
from pathlib import Path

import numpy as np

import irl_lightning as irl

SIDE, PERIODS = 16, 50
PIXELS_PER_MILE = 12
BACKGROUND, LIT, NOISE = 40, 200, 15


def pictures(mileage: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A gauge [n, 16, 16] in uint8 for each mileage [n]. It fills from the bottom, row by row."""
    lit = np.arange(SIDE * SIDE)[::-1] < PIXELS_PER_MILE * mileage[:, None]
    brightness = rng.normal(np.where(lit, LIT, BACKGROUND), NOISE)
    return brightness.clip(0, 255).astype(np.uint8).reshape(-1, SIDE, SIDE)


def transitions(episodes: int, seed: int = 0) -> dict[str, np.ndarray]:
    """The arrays that `TransitionDataModule` takes, with 50 transitions an episode."""
    panel = irl.envs.Bus().simulate(episodes, PERIODS + 1, seed=seed)
    images = pictures(panel["mileage"].to_numpy(), np.random.default_rng(seed))
    rows = np.flatnonzero(panel["t"] < PERIODS)
    return {
        "observations": images[rows],
        "next_observations": images[rows + 1],
        "actions": panel["action"].to_numpy(dtype=str)[rows],
        "terminals": np.zeros(len(rows), dtype=bool),
        "episode_ids": panel["id"].to_numpy()[rows],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate bus engines that are seen as images.")
    parser.add_argument("out", nargs="?", type=Path, default=Path("images.npz"))
    parser.add_argument("--episodes", type=int, default=1000, help="of 50 transitions each")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"'{options.out}' already exists. Remove it, or give another name.")
    arrays = transitions(options.episodes, options.seed)
    with options.out.open("wb") as file:
        np.savez(file, **arrays)
    print(f"Wrote {len(arrays['actions']):,} transitions to {options.out}")


if __name__ == "__main__":
    main()
