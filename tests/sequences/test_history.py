"""States that cover several periods."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from tests.sequences.kit import fit

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:.*not converged")
COLUMNS = {"id": "who", "time": "week", "state": ["price"], "action": "bought"}


def shoppers(ids=150, periods=12):
    """They buy when the price has just fallen, and out of habit."""
    rng = np.random.default_rng(0)
    price, bought = rng.normal(size=(ids, periods)), np.zeros((ids, periods), int)
    for t in range(1, periods):
        bought[:, t] = 1.5 * (price[:, t - 1] - price[:, t]) + bought[:, t - 1] + rng.logistic(size=ids) > 0.5
    who, week = np.indices(price.shape)
    names = np.array(["no", "yes"])[bought]
    return pd.DataFrame(
        {"who": who.ravel(), "week": 7 * week.ravel(), "price": price.ravel(), "bought": names.ravel()}
    )


def frames(table):
    seen = np.column_stack([table.price, (table.bought.shift() == "yes") & (table.week > 0)]).astype(
        np.float32
    )
    return {
        "observations": seen,
        "actions": table.bought.to_numpy(str),
        "episode_ids": table.who.to_numpy(),
        "terminals": np.zeros(len(table), bool),
    }


def markov(result):
    return next(each.level for each in result.audit() if each.topic == "markov")


def test_a_tables_history_stops_at_a_gap_and_leads_on_to_the_next_state():
    table = pd.DataFrame(
        {"who": 1, "week": [0, 1, 2, 4, 5], "price": [10, 11, 12, 14, 15], "bought": list("abbab")}
    )
    data = irl.PanelDataModule(table, **COLUMNS, history=3)
    panel, schema = data.panel, data.schema
    states = schema.decode(panel.states[panel.index])
    assert list(states) == ["price", "price_lag1", "bought_lag1", "price_lag2", "bought_lag2"]
    assert states.iloc[2].tolist() == [12, 11, "b", 10, "a"]
    assert states.iloc[4].tolist() == [15, 14, "a", 14, "none"]
    assert panel.next_index[[0, 1, 3]].equal(panel.index[[1, 2, 4]])


@pytest.mark.parametrize("tensors", [None, (2,), (2, 1, 1)], ids=["table", "vectors", "several axes"])
def test_history_mends_what_the_markov_check_names(tensors):
    table = shoppers()
    rows = frames(table)
    rows["observations"] = rows["observations"].reshape(-1, *tensors or (2,))

    def fitted(history):
        if tensors:
            return fit(irl.BehaviorCloning(), irl.TransitionDataModule(rows, history=history))
        return fit(irl.BehaviorCloning(), irl.PanelDataModule(table, **COLUMNS, history=history))

    short, long = fitted(1), fitted(2)
    assert (markov(short), markov(long)) == ("warning", "ok")
    assert long.loglik > short.loglik + 100


def test_a_prediction_finds_each_rows_past_in_any_order(tmp_path):
    table = shoppers(40)
    data = irl.PanelDataModule(table, **COLUMNS, history=3)
    result = fit(irl.GLADIUS(discount=0.9, anchor_action="no"), data, max_steps=5)
    wanted = result.reward(data.schema.decode(data.panel.states[data.panel.index]))
    wanted = wanted.set_axis(table.sort_values("who", key=lambda ids: ids.astype(str), kind="stable").index)
    wanted = wanted.sort_index()
    result.save(tmp_path / "run")
    shuffled = table.sample(frac=1, random_state=0)
    assert np.allclose(irl.load(tmp_path / "run").reward(shuffled).sort_index(), wanted, atol=1e-3)
    table.to_parquet(tmp_path / "states.parquet")
    result.predict_to(tmp_path / "out.csv", tmp_path / "states.parquet")
    assert np.allclose(pd.read_csv(tmp_path / "out.csv")["reward_yes"], wanted["yes"], atol=1e-3)
    assert result.model.laws["price_lag2"] == "price_lag1"
    with pytest.raises(ValueError, match="covers 3 periods"):
        result.reward(table[["price"]])


def test_frames_are_stacked_only_in_a_batch():
    images = torch.arange(6, dtype=torch.uint8)[:, None, None].repeat(1, 8, 8)
    rows = {"observations": images, "actions": [0, 1] * 3, "terminals": [0, 0, 0, 1, 0, 1]}
    data = irl.TransitionDataModule(rows, history=3)
    batch = next(data.in_order())
    assert data._train.given.frames.data_ptr() == images.data_ptr()
    assert batch.observations[:, :, 0, 0].tolist() == [
        [0, 0, 0],
        [0, 0, 1],
        [0, 1, 2],
        [1, 2, 3],
        [4, 4, 4],
        [4, 4, 5],
    ]
    assert batch.next_observations[[0, 2, 4]].equal(batch.observations[[1, 3, 5]])


@pytest.mark.parametrize(
    "encoder", [lambda: irl.nets.Recurrent(16), lambda: torch.nn.GRU(2, 16)], ids=["ours", "torch's"]
)
@pytest.mark.filterwarnings("ignore:The code of")
def test_a_recurrent_encoder_reads_the_history(encoder):
    data = irl.TransitionDataModule(frames(shoppers()), history=3)
    result = fit(irl.BehaviorCloning(q=encoder(), lr=0.02), data, max_steps=80)
    fallen, risen = result.policy(np.array([[[0, 0], [1, 0], [0, 0]], [[0, 0], [-1, 0], [0, 0]]]))[:, 1]
    assert fallen > risen + 0.35


def test_our_recurrent_encoder_saves_and_exports(tmp_path):
    data = irl.TransitionDataModule(frames(shoppers(20)), history=3)
    result = fit(irl.GLADIUS(discount=0.9, anchor_action="no", q=irl.nets.Recurrent(8, 2)), data, max_steps=2)
    result.save(tmp_path / "run")
    x = torch.randn(5, 3, 2)
    assert np.allclose(irl.load(tmp_path / "run").to_torch()(x).detach(), result.reward(x), atol=1e-5)


@pytest.mark.parametrize("options", [{"history": 0}, {"history": 2.5}, {"history": 2, "stream": True}])
def test_a_history_that_cannot_be_honoured_is_refused(options):
    with pytest.raises(ValueError, match="`history`"):
        irl.PanelDataModule(shoppers(5), **COLUMNS, **options)
