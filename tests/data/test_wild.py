import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.wild import wild_cells

pytestmark = pytest.mark.filterwarnings("error:Column")
LAYOUT = {"id": "id", "time": "t", "state": ["x", "y"], "action": "a"}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def table(n=200):
    rng, row = np.random.default_rng(0), np.arange(n)
    x, y, u = rng.normal(size=(3, n))
    return pd.DataFrame({"id": row // 10, "t": row % 10, "x": x, "y": y, "u": u, "a": row % 3 % 2})


def spoilt(column, row=34, value=9999.0):
    frame = table()
    frame.loc[row, column] = value
    return frame


def assert_alike(data, expected):
    assert data.schema.mean == pytest.approx(expected.schema.mean)
    assert data.schema.std == pytest.approx(expected.schema.std)
    for name in ("states", "index", "next_index", "action", "has_next", "weight", "first"):
        assert torch.equal(getattr(data.rows, name), getattr(expected.rows, name)), name


@pytest.mark.parametrize(
    ("rest", "cells"),
    [
        (lambda rng: rng.normal(size=999), [9999, -9999, 9999]),
        (lambda rng: rng.normal(size=999), [312.5, 1e200]),
        (lambda rng: rng.normal(1e6, size=999), [0]),
        (lambda rng: rng.integers(18, 90, 999), [999] * 200),
        (lambda rng: rng.integers(1, 6, 20), [99]),
        (lambda rng: rng.lognormal(size=999), [9999]),
        (lambda rng: rng.random(999) < 0.02, [9999]),
    ],
)
def test_cells_beyond_a_gap_are_wild(rest, cells):
    values = np.r_[cells, rest(np.random.default_rng(0)), np.nan]
    assert np.flatnonzero(wild_cells(values[:, None])).tolist() == list(range(len(cells)))


def test_long_tails_rare_indicators_and_second_populations_are_not():
    rng, shape = np.random.default_rng(0), (2000, 10)
    rare = rng.random(shape) < 0.002
    honest = [
        rng.standard_cauchy(shape),
        rng.lognormal(0, 2.5, shape),
        rng.pareto(1.2, shape),
        rng.zipf(2, shape),
        rare * 9999,
        rare * rng.lognormal(5, 2, shape),
        rare + rng.normal(0, 1e-16, shape),
        rng.normal(size=shape) + 500 * (rng.random(shape) < 0.05),
        np.ones(shape),
    ]
    assert not wild_cells(np.hstack(honest)).any()


@pytest.mark.parametrize("row", [30, 34])
@pytest.mark.parametrize("form", ["frame", "file", "stream"])
def test_a_wild_state_is_named_and_counts_as_missing(form, row, tmp_path):
    frame = spoilt("y", row)
    frame.to_parquet(path := tmp_path / "table.parquet")
    given = {"path": frame if form == "frame" else path, "stream": form == "stream", **LAYOUT}
    place = f"row {row}" if form == "frame" else f"data row {row + 1} of"
    with pytest.warns(UserWarning, match=f"'y' has 9999 in {place}.*wild=\"keep\""):
        data = irl.PanelDataModule(**given)
    expected = irl.PanelDataModule(frame.drop(row), **LAYOUT)
    assert_alike(data, expected)
    assert data.counts == expected.counts | {"read": 200, "skipped:wild cells": 1}
    assert irl.PanelDataModule(**given, wild="keep").schema.std[1] == pytest.approx(frame.y.std(ddof=0))


def test_a_wild_action_loses_its_row_and_its_state_is_still_a_successor():
    with pytest.warns(UserWarning, match="'u' has -9999 in row 34"):
        data = irl.PanelDataModule(spoilt("u", value=-9999.0), **LAYOUT | {"action": "u"})
    assert data.schema.controls.std[0] == pytest.approx(table().u.drop(34).std(ddof=0))
    assert data.counts["transitions"] == 179


def test_a_wild_successor_in_arrays_is_cut_off():
    now, then = table()[["x", "y"]].to_numpy(), spoilt("u")[["y", "u"]].to_numpy()
    with pytest.warns(UserWarning, match="'x1' has 9999 in row 34 of `next_observations`"):
        data = irl.PanelDataModule.from_arrays(
            observations=now, actions=table().a, next_observations=then, terminals=np.zeros(200)
        )
    assert (data.counts["used"], data.counts["transitions"]) == (200, 199)
    assert data.rows.states.abs().max() < 5


def transitions(column):
    frame = spoilt(column)
    cells = frame[["x", "y"]].to_numpy(np.float32)
    arrays = {"observations": cells, "actions": frame[["u"]].to_numpy(), "terminals": np.zeros(200)}
    return arrays | {"next_observations": np.roll(cells, -1, 0)}


@pytest.mark.parametrize(("column", "name", "moves"), [("y", "x1", 198), ("u", "a0", 199)])
def test_a_wild_cell_among_tensors_has_no_part_in_the_scaling(column, name, moves):
    with pytest.warns(UserWarning, match=f"'{name}' has 9999 in row 34"):
        data = irl.TransitionDataModule(transitions(column))
    assert data.schema.std[1] == pytest.approx(table().y.drop(34).std(ddof=0), rel=1e-5)
    assert (data.counts["used"], data.counts["transitions"]) == (199, moves)
    assert data.rows.states.abs().max() < 5 and data.rows.action.abs().max() < 5
    assert irl.TransitionDataModule(transitions(column), wild="keep").counts["used"] == 200


def test_a_wild_cell_in_a_dataset_is_named_as_a_fit_starts():
    data = irl.TransitionDataModule(torch.utils.data.StackDataset(**transitions("y")))
    with pytest.warns(UserWarning, match="'x1' has 9999 in a transition"):
        data.setup("fit")


def test_categories_and_closed_alternatives_may_hold_any_number():
    frame = table().assign(x=lambda f: (f.t % 4).mask(f.id == 3, 9999), open=lambda f: f.t % 5 + f.a > 0)
    frame.loc[~frame.open, "y"] = 9999
    assert irl.PanelDataModule(frame, **LAYOUT, categorical="x", available={1: "open"}).counts["used"] == 200


def test_a_long_table_names_its_own_row():
    frame = spoilt("x").assign(id=np.arange(200) // 2, mode=["bus", "car"] * 100, a=[0, 1, 1, 0] * 50)
    with pytest.warns(UserWarning, match="'x_bus' has 9999 in row 34"):
        data = irl.PanelDataModule(frame, id="id", state="x", action="a", alternative="mode")
    assert len(data.train_ids) == data.counts["used"] == 99


@pytest.mark.parametrize(("column", "kind"), [("end", "are terminal"), ("a", "take the action 1")])
def test_wild_cells_that_take_one_kind_of_row_are_said_to_change_the_model(column, kind):
    frame = table().assign(a=lambda f: (f.t == 4).astype(int), end=lambda f: f.t == 9)
    frame.loc[frame[column] == 1, "x"] = -999
    with pytest.warns(UserWarning, match=f"20 of the 20 rows that {kind}"):
        irl.PanelDataModule(frame, **LAYOUT, terminal="end")


@pytest.mark.slow
def test_an_estimate_hardly_changes():
    frame = table(2000)
    frame["a"] = (frame.x + np.random.default_rng(1).logistic(size=2000) > 0).astype(int)
    frame.loc[frame.a.idxmin(), "x"] = 9999.0

    def slope(**options):
        model = irl.Logit(utility={0: "0", 1: "b * x"}, parameters={"b": 0})
        data = irl.PanelDataModule(frame, state="x", action="a", **options)
        return irl.fit(model, data, **QUIET).params["b"]

    with pytest.warns(UserWarning, match="'x' has 9999"):
        assert slope() == pytest.approx(1, abs=0.15)
    assert abs(slope(wild="keep")) < 0.1
