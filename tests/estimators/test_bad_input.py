import numpy as np
import pandas as pd
import pytest
from torch import nn

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, fit


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: irl.GLADIUS(**ANCHOR | {"discount": 1.0}), "discount must be at least 0 and below 1"),
        (lambda: irl.TDCCP(**UTILITY | {"discount": -0.1}), "discount must be"),
        (lambda: irl.DeepPQR(scale=0, **ANCHOR), "scale must be a positive number"),
        (lambda: irl.DeepPQR(q="nueral", **ANCHOR), "Did you mean 'neural'"),
        (lambda: irl.IQLearn(discount=0.9, q="tabular", objective="simple"), "no minimum over a free table"),
        (
            lambda: irl.GLADIUS(**ANCHOR | {"anchor_action": "replce"}),
            "anchor_action.*Did you mean 'replace'",
        ),
        (lambda: irl.GLADIUS(**ANCHOR | {"anchor_reward": "log(mileage - 1)"}), "anchor_reward.*not finite"),
        (lambda: irl.GLADIUS(q=nn.Linear(3, 2), **ANCHOR), r"shape \(rows, 1\)"),
        (lambda: irl.TDCCP(**UTILITY | {"utility": {"keep": "theta * RC"}}), "linear in its parameters"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        fit(make(), bus_data())


def test_an_anchor_taken_only_in_last_rows():
    frame = bus_frame()
    frame = frame.assign(action=np.where(frame.t == frame.t.max(), "sell", frame.action))
    with pytest.raises(ValueError, match="anchor_action 'sell' is never taken"):
        fit(irl.GLADIUS(discount=0.9, anchor_action="sell"), bus_data(frame))


def test_an_anchor_that_is_not_always_available():
    frame = bus_frame()
    frame = frame.assign(open=(frame.mileage > 1) | (frame.action == "replace"))
    with pytest.raises(ValueError, match="'replace' is unavailable at mileage"):
        fit(irl.GLADIUS(**ANCHOR), bus_data(frame, available={"replace": "open"}))


def test_a_continuous_state_in_a_table():
    frame = bus_frame(200, 50)
    with pytest.raises(ValueError, match="at most 5,000 distinct states"):
        fit(irl.DeepPQR(q="tabular", **ANCHOR), bus_data(frame.assign(mileage=np.arange(len(frame)))))


def test_a_state_that_the_table_never_saw():
    result = fit(irl.DeepPQR(q="tabular", **ANCHOR), bus_data())
    with pytest.raises(ValueError, match=r"Row 1 .*never saw"):
        result.reward(pd.DataFrame({"mileage": [1, 2.5]}))
