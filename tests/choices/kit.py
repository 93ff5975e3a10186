"""Small choice problems in every shape, and a fit that lets its warnings through."""

import warnings

import numpy as np
import pandas as pd

import irl_lightning as irl

WIDE = {"state": ["bus_cost", "car_cost"], "action": "mode", "available": {"car": "has_car"}}
PANEL = {"id": "person", "time": "t"}
UTILITY = {"bus": "b * bus_cost", "car": "asc + b * car_cost"}
PUMP = {"id": "who", "time": "t", "state": ["wear"], "action": "choice"}
SPELL = {"id": "who", "time": "t", "state": ["offer"], "action": "choice", "terminal": "done"}
RUN = sum(p * np.eye(12)[np.minimum(np.arange(12) + k, 11)] for k, p in enumerate([0.3, 0.5, 0.2]))
MOVES = {"run": RUN, "service": RUN[[0] * 12]}


def fit(model, table, **roles):
    data = irl.PanelDataModule(table, **roles)
    return irl.fit(model, data, logger=False, enable_checkpointing=False, enable_progress_bar=False)


def quietly(model, table, **roles):
    """A fit in which any of our warnings is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return fit(model, table, **roles)


def logit(utility=UTILITY, **settings):
    return irl.Logit(utility=utility, **{"parameters": {"b": 0, "asc": 0}} | settings)


def nfxp(utility=None, **settings):
    utility = utility or {"run": "-c * wear", "service": "-K"}
    return irl.NFXP(utility=utility, **{"discount": 0.9, "parameters": {"c": 1, "K": 1}} | settings)


def assert_same(one, other, errors=True):
    np.testing.assert_allclose(one.params, other.params, rtol=1e-6)
    if errors:
        np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-5)


def commuters(n=400):
    rng = np.random.default_rng(0)
    bus, car = rng.uniform(1, 6, (2, n)).round(1)
    has_car = rng.random(n) < 0.7
    drives = has_car & (0.5 - 0.8 * (car - bus) + rng.logistic(size=n) > 0)
    table = {"person": np.arange(n) // 4, "t": np.arange(n) % 4, "bus_cost": bus, "car_cost": car}
    return pd.DataFrame(table | {"has_car": has_car.astype(int), "mode": np.where(drives, "car", "bus")})


def pumps():
    reward = np.column_stack([-0.3 * np.arange(12), np.full(12, -5.0)])
    policy = irl.solve(irl.FiniteMDP(np.stack(list(MOVES.values())), reward, 0.9)).policy.numpy()
    rng, wear, periods = np.random.default_rng(0), np.arange(48) % 12, []
    for t in range(24):
        service = rng.random(48) < policy[wear, 1]
        periods.append(
            pd.DataFrame(
                {"who": range(48), "t": t, "wear": wear, "choice": np.where(service, "service", "run")}
            )
        )
        wear = np.minimum(wear * ~service + rng.choice(3, 48, p=[0.3, 0.5, 0.2]), 11)
    return pd.concat(periods, ignore_index=True)


def spells():
    rng, rows = np.random.default_rng(0), []
    for who in range(200):
        for t in range(100):
            offer = int(rng.integers(1, 5))
            done = rng.logistic() < offer - 3
            rows.append((who, t, offer, "accept" if done else "wait", int(done)))
            if done:
                break
    return pd.DataFrame(rows, columns=["who", "t", "offer", "choice", "done"])
