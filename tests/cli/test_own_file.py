"""From a file as a German spreadsheet saves it to a comparison, led by the messages alone."""

import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.cli import main
from tests.estimators.problems import UTILITY, bus_data, bus_frame, fit

FIT = [
    *("fit", "--model", "NFXP", "--model.discount", "0.95", "--model.parameters", "{theta: 0.5, RC: 2}"),
    *("--model.utility", "{keep: -theta * mileage / 1000, replace: -RC}", "--out", "run"),
    *("--data.path", "buses.csv", "--data.id", "id", "--data.time", "t"),
    *("--data.state", "[mileage]", "--data.action", "action"),
]


def test_each_message_names_the_flag_that_settles_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    buses = bus_frame(40, 12)
    saved = buses.assign(
        t=pd.date_range("2020-01-01", periods=12, freq="MS").strftime("%d/%m/%Y")[buses["t"]],
        mileage=buses["mileage"].map("{}.000".format).mask(buses.index == 3),
    )
    saved.to_csv("buses.csv", sep=";", index=False)
    command = FIT
    for flag, value in {
        "--data.decimal": ",",
        "--data.date_format": "%d/%m/%Y",
        "--data.missing": "drop",
    }.items():
        assert main(command) == 2
        assert f"The flag is {flag}." in capsys.readouterr().err
        command = [*command, flag, value]
    assert main(command) == 0
    clean = fit(irl.NFXP(**UTILITY), bus_data(buses.drop(index=3)))
    assert irl.load("run").params.tolist() == pytest.approx(clean.params.tolist())

    # The run supplies the file, how to read it, and the rival's utility.
    assert main(["compare", "run", "--models", "NPL", "--csv", "table.csv"]) == 0
    scores = pd.read_csv("table.csv")["log_likelihood"]
    assert scores[0] == pytest.approx(scores[1])
