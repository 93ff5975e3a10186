"""A small GPT-2 on texts whose reward is known: how near IQ-Learn's rewards of the tokens come."""

import numpy as np
import torch
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl

WORDS, LONGEST = 20, 64  # token 0 stops, and pays 0


class Writer:
    """A token's reward depends on the token before it, and on the first token, which sets a topic."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        shared_part = rng.normal(0, 0.7, (1, WORDS, WORDS)) + rng.normal(0, 0.5, (1, WORDS, 1))
        self.reward = shared_part + rng.normal(0, 0.5, (WORDS, 1, WORDS))  # [topic, last, next]
        # Each topic's words cost so much that a text goes on with a chance of about 0.85.
        growth = np.abs(np.linalg.eigvals(np.exp(self.reward[:, 1:, 1:]))).max(1)
        self.reward -= np.log(growth / 0.85)[:, None, None]
        self.reward[..., 0], value = 0, np.zeros((WORDS, WORDS))
        for _ in range(300):
            q = self.reward + (value * (np.arange(WORDS) > 0))[:, None]
            value = np.logaddexp.reduce(q, 2)
        self.chances = np.exp(q - value[..., None]).cumsum(2)

    def texts(self, count: int) -> list[list[int]]:
        texts = [[int(topic)] for topic in self.rng.integers(1, WORDS, count)]
        for text in texts:
            while text[-1]:
                text.append(int(self.chances[text[0], text[-1], :-1].searchsorted(self.rng.random())))
        return texts


def measure(seed: int, count: int, anchored: bool, alpha: float | None = None) -> list[float]:
    from transformers import GPT2Config, GPT2LMHeadModel

    writer = Writer(seed)
    torch.manual_seed(seed)
    config = GPT2Config(
        vocab_size=WORDS, n_positions=LONGEST, n_embd=32, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    settings = {"anchor_action": 0 if anchored else None, "alpha": alpha}
    model = irl.IQLearn(
        discount=1.0,
        q=GPT2LMHeadModel(config).eval(),
        head=False,
        lr=0.01,
        **settings,
        lr_scheduler=lambda each: torch.optim.lr_scheduler.LinearLR(each, 1.0, 0.01, 1500),
    )
    result = shared.fit(
        model,
        irl.TokenDataModule(writer.texts(count), batch_size=64, max_length=LONGEST),
        max_steps=1500,
        seed=seed,
    )
    test = [text for text in writer.texts(1000) if len(text) <= LONGEST]
    found = result.token_rewards(test)
    topic, last = np.array(
        [(test[k][0], test[k][t - 1]) for k, t in zip(found.sequence, found.position, strict=True)]
    ).T
    found = found.assign(truth=writer.reward[topic, last, found.token], topic=topic)
    words, sums = found[found.token > 0], found.groupby(["topic", "sequence"])[["reward", "truth"]].sum()
    within = sums - sums.groupby("topic").transform("mean")
    errors = [
        np.mean((words[name] - words.truth) ** 2) ** 0.5 / words.truth.std()
        for name in ("reward", "log_policy")
    ]
    return [*errors, words.reward.corr(words.truth), within.reward.corr(within.truth)]


def run(seeds: int = 1) -> None:
    shared.header(
        "texts", "anchor", "α", "error", "that of log π", "correlation", "of whole texts, within a prompt"
    )
    settings = [(5_000, True, None), (50_000, True, None), (50_000, False, None), (50_000, False, 2.5)]
    cases = [(FIRST_REPORTED_SEED + k, *each) for each in settings for k in range(seeds)]
    for (_, count, anchored, alpha), figures in zip(cases, shared.in_parallel(measure, cases), strict=True):
        shared.row(
            f"{count:,}",
            "the end token" if anchored else "none",
            alpha or "default",
            *(f"{each:.2f}" for each in figures),
        )
