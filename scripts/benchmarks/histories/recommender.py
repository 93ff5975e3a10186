"""A recommender with 20,000 items and users who form habits: GLADIUS on candidates, beside a static logit."""

import time

import numpy as np
import torch
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED
from scipy.interpolate import RegularGridInterpolator
from scipy.special import logsumexp

import irl_lightning as irl

ITEMS, OFFERED, PERIODS, DISCOUNT = 20_000, 50, 25, 0.9
HABITS, TASTES = np.linspace(0, 1, 21), np.linspace(-1, 1, 9)


class Platform:
    """A user has a taste and a habit. An item has a quality, a genre, a hook and three idle features.

    Candidate 0 is to click nothing, which pays 0 and lets the habit fade. A click feeds the habit by the
    item's hook, and a habit dulls every later click. Each slate is drawn afresh from the catalogue.
    """

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.items = rng.normal(size=(ITEMS, 6)).astype(np.float32)
        self.items[:, 2] = rng.random(ITEMS)
        self.quality, self.match, self.thrill, self.dulling = rng.uniform(
            [0.6, 0.6, 0.5, 3], [1.2, 1.2, 1.5, 5]
        )
        # Soft value iteration on a grid of users, with the mean over slates taken by sampling.
        users = np.stack(np.meshgrid(HABITS, TASTES, indexing="ij"), -1).reshape(-1, 2).repeat(300, 0)
        offers, self.values = self.slates(len(users)), np.zeros((len(HABITS), len(TASTES)))
        for _ in range(25):
            self.values = logsumexp(self.q(users, offers), 1).reshape(*self.values.shape, -1).mean(2)

    def slates(self, count: int) -> np.ndarray:
        offers = self.items[self.rng.integers(ITEMS, size=(count, OFFERED))]
        offers[:, 0] = 0
        return offers

    def terms(self, users: np.ndarray, offers: np.ndarray) -> np.ndarray:
        """The reward is linear in these [N, K, 5]."""
        habit, taste, one = users[:, :1], users[:, 1:], np.ones_like(offers[..., 0])
        terms = np.stack([one, offers[..., 0], taste * offers[..., 1], offers[..., 2], habit * one], -1)
        return terms * (np.arange(OFFERED) > 0)[:, None]

    def reward(self, users: np.ndarray, offers: np.ndarray) -> np.ndarray:
        return self.terms(users, offers) @ [-2, self.quality, self.match, self.thrill, -self.dulling]

    def habit_after(self, users: np.ndarray, offers: np.ndarray) -> np.ndarray:
        return 0.7 * users[:, :1] + 0.3 * offers[..., 2]

    def q(self, users: np.ndarray, offers: np.ndarray) -> np.ndarray:
        # The habit after a click is a line in the hook, along which the values are interpolated.
        ends = [
            RegularGridInterpolator((HABITS, TASTES), self.values)(users * [0.7, 1] + [0.3 * hook, 0])
            for hook in (0, 0.5, 1)
        ]
        hook, (low, middle, high) = offers[..., 2], (each[:, None] for each in ends)
        ahead = low + hook * (4 * middle - 3 * low - high) + 2 * hook**2 * (low - 2 * middle + high)
        return self.reward(users, offers) + DISCOUNT * ahead

    def clicks(self, rows: int) -> dict[str, np.ndarray]:
        count, steps = rows // PERIODS, []
        users = self.rng.uniform([0, -1], [1, 1], (count, 2))
        for _ in range(PERIODS):
            offers = self.slates(count)
            actions = (self.q(users, offers) + self.rng.gumbel(size=(count, OFFERED))).argmax(1)
            steps.append((users.astype(np.float32), offers, actions, np.arange(count)))
            users = np.column_stack([self.habit_after(users, offers)[np.arange(count), actions], users[:, 1]])
        columns = (np.stack(each, 1).reshape(-1, *each[0].shape[1:]) for each in zip(*steps, strict=True))
        names = "observations", "candidates", "actions", "episode_ids"
        return dict(zip(names, columns, strict=True)) | {"terminals": np.zeros(count * PERIODS, bool)}


def static_logit(world: Platform, train: dict, test: dict) -> np.ndarray:
    """The utility of a logit that is given the true form of the reward."""
    terms = torch.tensor(world.terms(train["observations"], train["candidates"]), dtype=torch.float32)
    weights = torch.zeros(terms.shape[2], requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        (
            value := torch.nn.functional.cross_entropy(terms @ weights, torch.tensor(train["actions"]))
        ).backward()
        return value

    optimizer.step(loss)
    return world.terms(test["observations"], test["candidates"]) @ weights.detach().numpy()


def measure(seed: int, rows: int) -> list[float]:
    world = Platform(seed)
    train, test = world.clicks(rows), world.clicks(2_000)
    x, offers, started = test["observations"], test["candidates"], time.process_time()
    result = shared.fit(
        irl.GLADIUS(discount=DISCOUNT, anchor_action=0), irl.TransitionDataModule(train), seed=seed
    )
    seconds, truth, ours = (
        time.process_time() - started,
        world.reward(x, offers),
        result.reward(x, candidates=offers),
    )
    errors = [
        np.mean((each - truth)[:, 1:] ** 2) ** 0.5 / truth[:, 1:].std()
        for each in (ours, static_logit(world, train, test))
    ]
    order = np.append(0, 1 + world.rng.permutation(OFFERED - 1))
    moved = np.abs(result.reward(x, candidates=offers[:, order]) - ours[:, order]).max()
    return [*errors, moved, seconds, (train["actions"] == 0).mean()]


def run(seeds: int = 2) -> None:
    shared.header(
        "rows", "seed", "GLADIUS", "static logit", "largest change on reordering", "CPU s", "no click, %"
    )
    cases = [(FIRST_REPORTED_SEED + k, 50_000) for k in range(seeds)] + [(FIRST_REPORTED_SEED, 5_000)]
    for (seed, rows), (ours, logit, moved, seconds, idle) in zip(
        cases, shared.in_parallel(measure, cases), strict=True
    ):
        shared.row(
            f"{rows:,}",
            seed,
            f"{ours:.2f}",
            f"{logit:.2f}",
            f"{moved:.0e}",
            f"{seconds:.0f}",
            f"{100 * idle:.0f}",
        )
