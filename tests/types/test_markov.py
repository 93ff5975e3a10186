"""A mixture's audit tests the Markov assumption within its types."""

import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from tests.controls.kit import fit


def shoppers(habit, seed=0, ids=200, periods=20):
    """Two types buy at different rates. With a `habit`, the second also tends to repeat its last choice."""
    rng = np.random.default_rng(seed)
    second, price, bought = rng.random(ids) < 0.4, rng.integers(4, size=(periods, ids)), [np.zeros(ids)]
    for now in price:
        odds = np.where(second, 2.0, -0.5) - 0.5 * now + habit * second * (bought[-1] - 0.7)
        bought.append(rng.random(ids) < 1 / (1 + np.exp(-odds)))
    t, who = np.indices(price.shape)
    columns = {"id": who, "t": t, "price": price, "action": np.where(bought[1:], "buy", "pass")}
    table = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    return irl.PanelDataModule(table, id="id", time="t", state=["price"], action="action")


def logit():
    return irl.Logit(utility={"buy": "base + slope * price"}, parameters={"base": 0, "slope": 0})


def markov(result):
    (finding,) = (each for each in result.audit() if each.topic == "markov")
    return finding


def test_types_are_not_taken_for_a_memory():
    data = shoppers(habit=0)
    assert markov(fit(logit(), data)).level == "warning"
    finding = markov(fit(irl.Mixture(logit(), 2, starts=2), data))
    assert finding.level == "ok" and "the state and the type" in finding.text


@pytest.mark.slow
def test_a_memory_within_one_type_is_found(tmp_path):
    fit(irl.Mixture(logit(), 2, starts=2), shoppers(habit=1.5)).save(tmp_path)
    result = irl.load(tmp_path)
    assert markov(result).level == "warning" and "within type 2" in markov(result).text
    assert [markov(each).level for each in result.types] == ["ok", "warning"]


@pytest.mark.slow
def test_each_free_type_has_its_anchor_checked():
    model = irl.GLADIUS(discount=0.5, anchor_action="pass", q="tabular")
    audit = fit(irl.Mixture(model, 2, starts=2), shoppers(habit=0)).audit()
    assert [each.text[:7] for each in audit if each.topic == "anchor"] == ["Type 1:", "Type 2:"]
    assert [each.level for each in audit if each.topic == "markov"] == ["ok"]
