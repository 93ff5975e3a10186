"""Public data sets, from their authors' files to the published figures."""

import pandas as pd
import pytest

import irl_lightning as irl
from tests.choices.kit import quietly


def logit(utility, names):
    return irl.Logit(utility=utility, parameters=dict.fromkeys(names, 0.0))


def linear(columns):
    return logit(" + ".join(f"b_{name} * {name}" for name in columns), [f"b_{name}" for name in columns])


def test_swissmetro(real_data):
    table = pd.read_table(real_data / "choice/swissmetro.dat").query("PURPOSE in (1, 3)")
    utility = {
        1: "train + time * TRAIN_TT / 100 + cost * TRAIN_CO * (GA == 0) / 100",
        2: "time * SM_TT / 100 + cost * SM_CO * (GA == 0) / 100",
        3: "car + time * CAR_TT / 100 + cost * CAR_CO / 100",
    }
    state = [f"{mode}_{name}" for mode in ("TRAIN", "SM", "CAR") for name in ("TT", "CO")]
    roles = {"actions": [1, 2, 3], "missing": "drop", "available": {1: "TRAIN_AV", 2: "SM_AV", 3: "CAR_AV"}}
    result = quietly(
        logit(utility, ["train", "car", "time", "cost"]),
        table,
        id="ID",
        state=[*state, "GA"],
        action="CHOICE",
        **roles,
    )
    assert result.params[["time", "cost"]].tolist() == pytest.approx([-1.27786, -1.08379], abs=1e-5)
    assert result.loglik == pytest.approx(-5331.252, abs=1e-3)


def test_heating(real_data):
    systems = ["gc", "gr", "ec", "er", "hp"]
    model = logit({each: f"ic * `ic.{each}` + oc * `oc.{each}`" for each in systems}, ["ic", "oc"])
    state = [f"{cost}.{each}" for cost in ("ic", "oc") for each in systems]
    result = quietly(model, real_data / "choice/heating.csv", state=state, action="depvar")
    assert result.params["ic"] == pytest.approx(-0.006232, abs=1e-6)


def test_yogurt(real_data):
    brands = ["dannon", "hiland", "weight", "yoplait"]
    utility = {
        each: f"price * `price.{each}` + feat * `feat.{each}`" + f" + {each}" * (each != "dannon")
        for each in brands
    }
    state = [f"{name}.{each}" for name in ("price", "feat") for each in brands]
    model = logit(utility, ["price", "feat", *brands[1:]])
    result = irl.fit(
        model,
        irl.PanelDataModule(real_data / "choice/yogurt.csv", id="id", state=state, action="choice"),
        logger=False,
        enable_checkpointing=False,
    )
    assert (result.params["price"], result.loglik) == pytest.approx((-0.36655, -2656.888), rel=1e-4)


def test_mode_canada(real_data):
    """The published fit is of the trips that offered all four modes."""
    modes, shared = ["train", "air", "bus", "car"], "b_cost * cost + b_freq * freq + b_ovt * ovt"
    utility = {
        mode: f"{shared} + ivt_{mode[0]} * ivt" + f" + {mode} + income_{mode} * income" * (mode != "car")
        for mode in modes
    }
    names = [
        "b_cost",
        "b_freq",
        "b_ovt",
        *(f"ivt_{mode[0]}" for mode in modes),
        *modes[:3],
        *(f"income_{mode}" for mode in modes[:3]),
    ]
    roles = {
        "id": "case",
        "state": ["cost", "freq", "ovt", "ivt", "income", "noalt"],
        "action": "choice",
        "alternative": "alt",
    }
    path = real_data / "choice/ModeCanada.csv"
    result = quietly(logit(utility, names), pd.read_csv(path).query("noalt == 4"), **roles)
    assert result.loglik == pytest.approx(-1874, abs=1)
    assert quietly(logit(utility, names), path, **roles).model.findings["rows"] == 4324


def test_cars(real_data):
    path = real_data / "choice/cars_us.csv"
    columns = list(pd.read_csv(path).columns[3:-1])
    roles = {"id": "id", "time": "obsnum", "action": "choice", "weight": "weights", "weight_kind": "sampling"}
    result = quietly(linear(columns), path, state=columns, alternative=True, **roles)
    chosen = ["b_price", "b_accelTime"]
    assert [*result.params[chosen], *result.std_errors[chosen]] == pytest.approx(
        [-0.05228, -0.06126, 0.00407, 0.02509], abs=1e-5
    )
    assert result.loglik == pytest.approx(-3425.630, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Only")
def test_electricity(real_data):
    columns, path = ["pf", "cl", "loc", "wk", "tod", "seas"], real_data / "choice/electricity_long.csv"
    result = quietly(
        linear(columns), path, id="id", time="chid", state=columns, action="choice", alternative="alt"
    )
    assert (result.params["b_pf"], result.loglik) == pytest.approx((-0.62523, -4958.649), rel=1e-5)
