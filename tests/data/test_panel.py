import warnings
from types import SimpleNamespace

import jsonargparse
import lightning
import numpy as np
import pandas as pd
import pytest
import torch

from irl_lightning.data import PanelDataModule, Schema
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import batch_of
from irl_lightning.data.rows import distinct

LAYOUT = {"id": "bus", "time": "t", "state": ["miles"], "action": "choice"}


def small(**changes):
    columns = {
        "bus": list("aaaabb"),
        "t": [0, 1, 3, 4, 5, 6],
        "miles": [0, 1, 2, 3, 4, 5],
        "choice": ["keep", "keep", "replace", "keep", "keep", "replace"],
    }
    return pd.DataFrame(columns | changes)


def fleet(n_ids=40):
    rng = np.random.default_rng(0)
    n = 10 * n_ids
    columns = {"bus": np.arange(n) // 10, "t": np.arange(n) % 10, "miles": rng.integers(0, 5, n)}
    return pd.DataFrame(columns | {"choice": rng.integers(0, 2, n), "w": rng.integers(1, 4, n)})


def load(frame, **options):
    return PanelDataModule(frame, **LAYOUT | options)


def listed(rows):
    batch = rows if isinstance(rows, Batch) else batch_of(rows)
    columns = (batch.observations, batch.actions, batch.next_observations)
    columns += (batch.has_next, batch.continues, batch.weights, batch.held, batch.first)
    return sorted(map(tuple, torch.column_stack([column.double() for column in columns]).tolist()))


def test_gaps_new_ids_and_terminal_rows_break_the_chain():
    data = load(small(end=[0, 0, 0, 0, 1, 0]), terminal="end")
    panel = data.panel
    assert panel.continues.tolist() == [1, 0, 1, 0, 0, 0]
    assert panel.has_next.tolist() == [1, 0, 1, 0, 1, 0]
    assert panel.states[panel.next_index, 0].tolist() == [1, 1, 3, 3, 4, 5]
    assert panel.first.tolist() == [1, 0, 0, 0, 1, 1]
    chains = {"ids": 2, "transitions": 3, "gaps": 1, "terminal": 1, "cut_off": 3}
    assert data.counts == {"read": 6, "used": 6, "held_out": 0} | chains


@pytest.mark.parametrize(
    "times",
    [
        [2000, 2002, 2006, 2008, 2010, 2012],
        [1983.08, 1983.17, 1983.33, 1983.42, 1983.5, 1983.58],
        [198312, 198401, 198403, 198404, 198405, 198406],
        ["1983-12", "1984-01", "1984-03", "1984-04", "1984-05", "1984-06"],
        ["1983Q4", "1984Q1", "1984Q3", "1984Q4", "1985Q1", "1985Q2"],
        ["2020/2/28", "2020/2/29", "2020/3/2", "2020/3/3", "2020/3/4", "2020/3/5"],
        pd.to_datetime(["1984-01-31", "1984-02-29", "1984-04-30", "1984-05-31", "1984-06-30", "1984-07-31"]),
        pd.period_range("1983-12", periods=7, freq="M").delete(2),
        pd.date_range("2024-03-30", periods=7, tz="Europe/Paris").delete(2),
        pd.date_range("2024-03-30 22:00", periods=7, freq="h").delete(2),
    ],
    ids=lambda times: str(times[0]),
)
def test_kinds_of_time(times):
    assert load(small(t=times)).panel.continues.tolist() == [1, 0, 1, 0, 1, 0]


def test_irregular_times_are_reported():
    with pytest.warns(UserWarning, match="Only 1 of the 4 steps in column 't'"):
        load(small(t=[0, 1, 5, 20, 3, 9]))


def test_row_order_and_the_type_of_the_ids_do_not_matter():
    frame = fleet()
    shuffled = frame.sample(frac=1, random_state=0).astype({"bus": str}).set_index(["bus", "t"])
    one, other = (load(table, val_fraction=0.2, weight="w") for table in (frame, shuffled))
    assert one.schema == other.schema
    for name in ("states", "index", "action", "next_index", "weight", "held", "group", "time"):
        assert torch.equal(getattr(one.panel, name), getattr(other.panel, name))


def test_splits_are_by_id_and_scaling_uses_training_rows_only():
    frame = fleet().assign(constant=0.1)
    data = load(frame, state=["miles", "constant"], weight="w", val_fraction=0.5)
    train = frame[~frame.bus.isin(data.val_ids.bus)]
    assert (len(data.val_ids), data.val_panel.n_groups, data.counts["held_out"]) == (20, 20, 200)
    assert data.rows.weight.sum() == train.w.sum()
    assert len(data.panel.group[data.panel.held > 0].unique()) == 3
    assert (data.panel.held > 0).sum() == 30
    miles = np.repeat(train.miles, train.w).to_numpy()
    assert data.schema.mean == pytest.approx((miles.mean(), 0.1))
    assert data.schema.std == pytest.approx((miles.std(), 1.0))
    assert not load(fleet(9)).rows.held.any()


def test_an_id_of_several_columns():
    frame = small(bus=["1", "1", "11", "11", "1", "1"], depot=["11", "11", "1", "1", "2", "2"], t=[0, 1] * 3)
    assert load(frame, id=["bus", "depot"]).counts["ids"] == 3


def test_collapsing_sums_the_weights_of_identical_transitions():
    frame = fleet()
    rows = load(frame, weight="w").rows
    frame["next"] = frame.groupby("bus").miles.shift(-1).fillna(-1)
    assert len(rows) == len(frame.groupby(["miles", "choice", "next"]))
    assert rows.counts().tolist() == frame.pivot_table("w", "miles", "choice", "sum").to_numpy().tolist()
    assert rows.first.sum() == frame.w[frame.t == 0].sum()


def test_a_bootstrap_weight_of_zero_is_the_same_as_leaving_rows_out():
    panel = load(fleet()).panel
    kept = panel.group % 3 == 0
    assert listed(panel.collapse(kept)) == listed(panel.select(kept).collapse())
    assert panel.collapse(2 * kept).weight.sum() == 2 * kept.sum()
    assert panel.select(kept).n_groups == 14


def test_take_and_shard_keep_only_the_states_in_use():
    rows = load(small()).rows
    assert rows.take(torch.tensor([2])).states.flatten().tolist() == [2, 3]
    shards = [rows.shard(rank, 8) for rank in range(8)]
    assert len(shards[-1]) == 0
    assert sorted(row for shard in shards for row in listed(shard)) == listed(rows)


def test_merge_forgets_a_column():
    frame = fleet().assign(noise=np.arange(400), zero=0)
    merged = load(frame, state=["noise", "miles"]).rows.merge([1])
    assert listed(merged) == listed(load(frame, state=["zero", "miles"]).rows)
    assert len(merged.merge([]).states) == 1


def test_distinct_rows_sort_as_numbers_do():
    states = np.random.default_rng(0).choice([-2.5, -1, -0.0, 0.0, 1e-300, 2, 256], size=(500, 3))
    representative, position = distinct(states)
    expected, inverse = np.unique(states + 0.0, axis=0, return_inverse=True)
    np.testing.assert_array_equal(states[representative], expected)
    np.testing.assert_array_equal(position, inverse.flatten())


def test_availability_is_part_of_the_state_table():
    data = load(small(miles=0, ok=["no", "no", "yes", "yes", "no", "yes"]), available={"replace": "ok"})
    assert data.rows.available.tolist() == [[True, False], [True, True]]
    assert data.schema.availability(pd.DataFrame({"miles": [0], "ok": [0]})).tolist() == [[True, False]]
    assert data.schema.availability(pd.DataFrame({"miles": [0]})).tolist() == [[True, True]]


def test_schema_encodes_and_decodes():
    frame = small(depot=["west", "east"] * 3, size=[10, 2, 2] * 2, choice=[1.0, 0.0] * 3)
    schema = load(frame, state=["miles", "depot", "size"], categorical=["size"]).schema
    assert Schema.from_plain(schema.to_plain()) == schema
    states = schema.encode(pd.DataFrame({"size": ["10"], "extra": None, "depot": "east", "miles": 1.5}))
    assert states.tolist() == [[1.5, 0, 1]]
    assert schema.decode(states).to_dict("records") == [{"miles": 1.5, "depot": "east", "size": 10}]
    assert [schema.action_index(label, "anchor_action") for label in ("1", 1, 1.0, "0.0")] == [1, 1, 1, 0]
    with pytest.raises(ValueError, match=r"'depot' has 'wets' in row 0.*Did you mean 'west'"):
        schema.encode(frame.assign(depot="wets"))
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        schema.encode(np.zeros((4, 2)))
    with pytest.raises(ValueError, match="`anchor_action` names the action 2"):
        schema.action_index(2, "anchor_action")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (small(), {"state": ["mile"]}, "no column 'mile'.*Did you mean 'miles'"),
        (small(), {"action": None}, "`action`"),
        (small(), {"state": ["miles", "choice"]}, "is the action"),
        (small(), {"categorical": ["t"]}, "not a state column"),
        (small(), {"val_fraction": 1.0}, "val_fraction"),
        (small(), {"batch_size": 0}, "batch_size"),
        (small().iloc[:0], {}, "no rows"),
        (small().iloc[:4], {"val_fraction": 0.5}, "single id"),
        (small(miles=[0, 1, np.nan, 3, 4, 5]), {}, "'miles' is empty .* in row 2"),
        (small(miles=[0, 1, 2, np.inf, 4, 5]), {}, "'miles' has inf in row 3"),
        (small(miles=["0", "1", "2", "3", "oops", "5"]), {}, "'miles' has 'oops' in row 4"),
        (small(miles=["0", "NA", "NA", "NA", "NA", "5"]), {}, "'miles' has 'NA' in row 1"),
        (small(miles=["1,200"] * 6), {}, "'miles' has '1,200' in row 0"),
        (small(bus=["a", None, "a", "a", "b", "b"]), {}, "'bus' is empty .* in row 1"),
        (small(choice=["keep", " ", "x", "x", "x", "x"]), {}, "'choice' is empty .* in row 1"),
        (small(choice="keep"), {}, "single action 'keep'"),
        (fleet().assign(choice=np.arange(400)), {}, "action_bounds"),
        (small(t=[0, 1, 1, 4, 5, 6]), {}, r"\(bus=a, t=1\) are repeated, in row 1 and row 2"),
        (small(t=["01/02/2024"] * 6), {}, "Set date_format="),
        (
            small(ok=[1, 1, 0, 1, 1, 1]),
            {"available": {"replace": "ok"}},
            "'replace' in row 2, but column 'ok'",
        ),
        (small(ok=1), {"available": {"replce": "ok"}}, "Did you mean 'replace'"),
        (small(end=[0, 0, 0, 2, 0, 0]), {"terminal": "end"}, "'end' has 2 in row 3"),
        (small(w=[1, -1, 1, 1, 1, 1]), {"weight": "w"}, "weight -1 in row 1"),
        (small(w=0), {"weight": "w"}, "zero in all"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(ValueError, match=message):
        load(frame, **options)


def test_minibatches_cover_each_row_once_over_all_ranks():
    data = load(fleet(), batch_size=7)

    def epoch(number, rank):
        data.trainer = SimpleNamespace(global_rank=rank, world_size=2, current_epoch=number)
        return [listed(batch) for batch in data.train_dataloader()]

    first, second = epoch(0, 0), epoch(0, 1)
    assert len(first) == len(second) == len(data.train_dataloader()) > 1
    assert max(len(a) + len(b) for a, b in zip(first, second, strict=True)) <= 7
    assert sorted(row for batch in first + second for row in batch) == listed(data.rows)
    assert epoch(0, 0) == first != epoch(1, 0)
    data.batch_size = None
    assert epoch(0, 0) == [listed(data.rows.shard(0, 2))]
    assert next(iter(data.train_dataloader())) is next(iter(data.train_dataloader()))


class Counter(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))
        self.seen = {"train": 0, "val": 0}

    def training_step(self, batch, _):
        self.seen["train"] += int(batch.weights.sum())
        return self.level.square()

    def validation_step(self, batch, _):
        self.seen["val"] += int(batch.weights.sum())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


@pytest.mark.parametrize(
    ("share", "seen"), [(0, {"train": 800, "val": 0}), (0.25, {"train": 600, "val": 200})]
)
def test_a_trainer_takes_the_loaders_without_complaint(share, seen):
    model = Counter()
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(max_epochs=2, num_sanity_val_steps=0, accelerator="cpu", **quiet)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.fit(model, datamodule=load(fleet(), val_fraction=share))
    assert model.seen == seen
    assert not [w for w in caught if "loader" in str(w.message).lower() or "length" in str(w.message)]


def test_every_argument_is_a_flag(tmp_path):
    small().to_csv(tmp_path / "buses.csv")
    parser = jsonargparse.ArgumentParser()
    parser.add_class_arguments(PanelDataModule, "data")
    flags = LAYOUT | {"path": tmp_path / "buses.csv", "state": "[miles]"}
    config = parser.parse_args([f"--data.{name}={value}" for name, value in flags.items()])
    data = PanelDataModule(**config.data.as_dict())
    assert listed(PanelDataModule(**data.settings()).rows) == listed(load(small()).rows)
    assert load(small()).settings()["path"] is None
