"""Table IX of Rust (1987), from the Madison CSV: `python scripts/rust_table_ix.py FILE`."""

import sys

import numpy as np
import pandas as pd

import irl_lightning as irl


def fit_as_rust_did(buses: pd.DataFrame, discount: float) -> irl.Result:
    buses = buses.sort_values(["bus", "t"])
    before = buses.groupby("bus").shift()
    later = before["t"].notna()
    # The month after a replacement has its mileage rounded up when increments are counted.
    renewed = before["decision"] == "replace"
    rise = np.where(renewed, np.ceil(buses["miles"] / 5000), buses["mileage"] - before["mileage"])[later]
    shares = np.bincount(rise.astype(int)) / len(rise)
    model = irl.NFXP(
        discount=discount,
        utility={"keep": "-0.001 * theta * mileage", "replace": "-RC"},
        parameters={"RC": 1.0, "theta": 1.0},
        transitions=irl.Increments("mileage", 90, reset_on="replace", probabilities=shares),
    )
    # Each bus's first month stays out of the likelihood.
    data = irl.PanelDataModule(buses[later], id="bus", time="t", state=["mileage"], action="decision")
    return irl.fit(model, data, logger=False, enable_checkpointing=False)


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1])
    for discount, groups in [(0.9999, [4]), (0.9999, [1, 2, 3]), (0.9999, [1, 2, 3, 4]), (0.0, [4])]:
        result = fit_as_rust_did(table[table["group"].isin(groups)], discount)
        cells = (
            f"{name} {result.params[name]:.4f} ({result.std_errors[name]:.3f})" for name in ["RC", "theta"]
        )
        print(f"discount {discount}, groups {groups}:", *cells, f"log-likelihood {result.loglik:.3f}")
