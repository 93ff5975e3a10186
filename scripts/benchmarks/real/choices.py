"""A million choices among ten alternatives, from a long table to standard errors, beside xlogit."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl

CHOICES, ALTERNATIVES = 1_000_000, 10
TRUTH = {"x1": 1.0, "x2": -0.5, "x3": 0.25, "x4": -1.0, "x5": 0.0}


def table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(TRUTH), CHOICES, ALTERNATIVES))
    best = (np.tensordot(list(TRUTH.values()), x, 1) + rng.gumbel(size=x.shape[1:])).argmax(1)
    case, alt = np.divmod(np.arange(CHOICES * ALTERNATIVES), ALTERNATIVES)
    attributes = dict(zip(TRUTH, x.reshape(len(x), -1), strict=True))
    return pd.DataFrame({"case": case, "alt": alt, "chosen": (alt == best[case]) * 1} | attributes)


def ours(long: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    data = irl.PanelDataModule(long, id="case", state=list(TRUTH), action="chosen", alternative="alt")
    utility = " + ".join(f"b_{name} * {name}" for name in TRUTH)
    result = shared.fit(irl.Logit(utility=utility, parameters={f"b_{name}": 0 for name in TRUTH}), data)
    return result.params.to_numpy(), result.std_errors.to_numpy()


def xlogit(long: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    from xlogit import MultinomialLogit

    model = MultinomialLogit()
    model.fit(long[list(TRUTH)], long["chosen"], list(TRUTH), long["alt"], long["case"], verbose=0)
    return model.coeff_, model.stderr


def run(seeds: int = 3) -> None:
    """Each uses both cores as it sees fit. They take turns, and the imports are not timed."""
    long, methods = table(), [ours, *[xlogit] * bool(find_spec("xlogit"))]
    for method in methods:
        method(long.head(10_000))
    rounds = [[shared.timed(lambda method=method: method(long)) for method in methods] for _ in range(seeds)]
    shared.header("package", "median seconds", "first coefficient", "its error")
    for method, runs in zip(methods, zip(*rounds, strict=True), strict=True):
        (estimates, errors), seconds = runs[0][0], np.median([each[1] for each in runs])
        shared.row(method.__name__, f"{seconds:.1f}", f"{estimates[0]:.5f}", f"{errors[0]:.6f}")
    if len(methods) == 1:
        print("\n`pip install xlogit` adds its row.")
