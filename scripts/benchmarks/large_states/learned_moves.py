"""NNES and SEES without a grid, beside NFXP on bins: the error of θ, and how often the intervals hold it."""

import time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED
from scipy.interpolate import RectBivariateSpline, make_interp_spline
from scipy.special import expit

import irl_lightning as irl

IDS, PERIODS, DISCOUNT = 250, 20, 0.9
TRUTH = pd.Series({"wear_cost": 0.6, "RC": 3.0, "price_cost": 0.8})
UTILITY = {"keep": "-wear_cost * wear", "replace": "-RC - price_cost * price"}
GROWTH, PERSISTENCE, PRICE_NOISE = 0.5, 0.8, 0.6  # wear grows by an exponential amount with that mean
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "NNES, learned": ("NNES", {"transitions": "learned"}),
    "SEES, learned": ("SEES", {"transitions": "learned"}),
    "NFXP, 8 × 8 bins": ("NFXP", {"bins": {"wear": 8, "price": 8}, "errors": "corrected"}),
    "NFXP, 20 × 20 bins": ("NFXP", {"bins": {"wear": 20, "price": 20}, "errors": "corrected"}),
}


@cache
def odds_of_replacing() -> RectBivariateSpline:
    """Solve the true model by quadrature on cubic splines, and return its log-odds at any wear and price."""
    wear, price = np.linspace(0, 20, 101), np.linspace(-6, 6, 61)

    def expectation(axis: np.ndarray, later: np.ndarray, chances: np.ndarray) -> np.ndarray:
        splines = make_interp_spline(axis, np.eye(len(axis)))(later.clip(axis[0], axis[-1]))
        return chances / chances.sum() @ splines

    steps, chances = np.polynomial.laguerre.laggauss(20)
    wears = expectation(wear, wear[:, None] + GROWTH * steps, chances)
    steps, chances = np.polynomial.hermite_e.hermegauss(20)
    prices = expectation(price, PERSISTENCE * price[:, None] + PRICE_NOISE * steps, chances)
    value = np.zeros((len(wear), len(price)))
    for _ in range(300):
        later = DISCOUNT * wears @ value @ prices.T
        keep = later - TRUTH["wear_cost"] * wear[:, None]
        renew = later[0] - TRUTH["RC"] - TRUTH["price_cost"] * price
        value = np.logaddexp(keep, renew)
    return RectBivariateSpline(wear, price, renew - keep)


def simulate(n_ids: int, seed: int) -> irl.PanelDataModule:
    """Return a panel of machines with a continuous wear, which are replaced at a continuous price."""
    rng, periods = np.random.default_rng(seed), []
    wear, price = rng.exponential(1.5, n_ids), rng.normal(size=n_ids)
    for t in range(PERIODS):
        renews = rng.random(n_ids) < expit(odds_of_replacing().ev(wear, price))
        action = np.where(renews, "replace", "keep")
        periods.append(
            pd.DataFrame({"id": range(n_ids), "t": t, "wear": wear, "price": price, "action": action})
        )
        wear = wear * ~renews + rng.exponential(GROWTH, n_ids)
        price = PERSISTENCE * price + rng.normal(0, PRICE_NOISE, n_ids)
    panel = pd.concat(periods, ignore_index=True)
    return irl.PanelDataModule(panel, id="id", time="t", state=["wear", "price"], action="action")


def measure(model: Any, data: Any, truth: pd.Series, seed: int) -> tuple[pd.Series, pd.Series, Any, float]:
    """Return the error of each parameter, its standard error, the result and the CPU seconds."""
    start = time.process_time()
    result = shared.fit(model, data, seed=seed)
    return result.params - truth, result.std_errors, result, time.process_time() - start


def machines(seeds: range) -> None:
    shared.header("method", "error, %", "worst bias, %", "error ÷ standard error", "covered, %", "CPU s")
    for label, (name, settings) in METHODS.items():
        fits = []
        for seed in seeds:
            start = dict.fromkeys(TRUTH.index, 0.0)
            model = getattr(irl, name)(discount=DISCOUNT, utility=UTILITY, parameters=start, **settings)
            fits.append(measure(model, simulate(IDS, seed), TRUTH, seed))
        errors, spreads = (pd.DataFrame([fit[k] for fit in fits], index=seeds) / TRUTH for k in (0, 1))
        shared.row(
            label,
            f"{100 * errors.pow(2).mean(axis=None) ** 0.5:.1f}",
            f"{100 * errors.mean().abs().max():.1f}",
            f"{(errors / spreads).pow(2).mean(axis=None) ** 0.5:.2f}",
            shared.mean_and_error(100 * (errors.abs() <= 1.96 * spreads).mean(axis=1), 0),
            f"{np.mean([fit[3] for fit in fits]):.1f}",
        )


def thirty_columns(seed: int, n_ids: int = 1000) -> None:
    env: Any = irl.envs.large_problem("named", seed)
    truth, start = pd.Series(env.parameters), dict.fromkeys(env.parameters, 0.5)
    shared.header("method", "error, %", "error ÷ standard error", "covered", "converged", "CPU s")
    for name in ("NNES", "SEES"):
        data = irl.PanelDataModule(env.simulate(n_ids, PERIODS, seed), **env.columns)
        settings = {"utility": env.utility, "parameters": start, "transitions": "learned"}
        errors, spreads, result, seconds = measure(
            getattr(irl, name)(discount=env.discount, **settings), data, truth, seed
        )
        shared.row(
            name,
            f"{100 * (errors / truth).pow(2).mean() ** 0.5:.1f}",
            f"{(errors / spreads).pow(2).mean() ** 0.5:.2f}",
            f"{(errors.abs() <= 1.96 * spreads).sum()} of {len(truth)}",
            result.converged,
            f"{seconds:.0f}",
        )


def run(seeds: int = 30) -> None:
    machines(range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + seeds))
    print()
    thirty_columns(FIRST_REPORTED_SEED)
