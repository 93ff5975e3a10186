import copy
import errno
import gc
import os
import subprocess
import sys
import tempfile
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from irl_lightning.data import PanelDataModule, Rows
from irl_lightning.data.io.files import find_files
from irl_lightning.data.stream import Stream, buckets, build, encoder, ordering, parquet_rows, reader

PLAIN = {
    "id": ["who"],
    "time": "t",
    "state": ["x"],
    "action": "choice",
    "terminal": None,
    "weight": None,
    "available": {},
    "categorical": [],
}
FULL = PLAIN | {
    "id": ["who", "site"],
    "state": ["x", "kind", "z", "level", "constant"],
    "terminal": "over",
    "weight": "w",
    "available": {"sell": "can_sell"},
    "categorical": ["level"],
}


@pytest.fixture(autouse=True)
def tiny(monkeypatch, tmp_path):
    """Buckets so small that they are split twice, and a temporary folder of the test's own."""
    monkeypatch.setattr(build, "BUCKET_ROWS", 100)
    monkeypatch.setattr(build, "PANEL_ROWS", 30)
    monkeypatch.setattr(buckets, "FAN_OUT", 2)
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))


def table(n_ids=30, n_periods=12):
    random = np.random.default_rng(0)
    n = n_ids * n_periods
    who = np.repeat(np.arange(n_ids), n_periods)
    frame = pd.DataFrame(
        {
            "who": who // 2,
            "site": np.where(who % 2, "north", "south"),
            "t": np.tile(np.arange(n_periods), n_ids),
            "x": random.integers(-1, 3, n) * 200,
            "kind": random.choice(["old", "new"], n),
            "z": random.choice([0.1, 0.0, -0.0], n),
            "level": random.choice([10, 2], n),
            "constant": 0.3,
            "choice": random.choice(["wait", "sell", "buy"], n),
            "over": random.random(n) < 0.1,
            "w": random.choice([0, 0.5, 1, 3], n),
            "serial": np.arange(n),
        }
    )
    frame["can_sell"] = ((frame.choice == "sell") | (random.random(n) < 0.5)).astype(int)
    return frame[random.random(n) > 0.1].sample(frac=1, random_state=0).reset_index(drop=True)


def plain_table():
    frame = table()
    return frame.assign(who=frame.who * 2 + (frame.site == "north"))


def write(folder, parts):
    folder.mkdir(exist_ok=True)
    for k, part in enumerate(parts):
        part.to_parquet(folder / f"{k}.parquet", index=False)
    return find_files(folder)


def cut(frame):
    return [frame[:1], frame[1:1], frame[1:200], frame[200:]]


def stream_of(files, layout=PLAIN, **options):
    return Stream(files, layout, **{"val_fraction": 0.0, "cache_dir": None} | options)


def assert_same_rows(got, expected, but=()):
    for field in fields(Rows):
        if field.name not in but:
            torch.testing.assert_close(
                getattr(got, field.name), getattr(expected, field.name), rtol=0, atol=0
            )


def assert_as_in_memory(stream, source, layout=PLAIN):
    data = PanelDataModule(source, **layout)
    assert stream.counts == data.counts
    assert replace(stream.schema, mean=(), std=()) == replace(data.schema, mean=(), std=())
    np.testing.assert_allclose(stream.schema.mean, data.schema.mean, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(stream.schema.std, data.schema.std, rtol=1e-12)
    assert_same_rows(stream.collapsed, data.rows, but=["held"])
    assert stream.mass == data.rows.weight.sum()
    assert stream.always_available.tolist() == data.rows.available.all(0).tolist()
    return data


def listed(parts):
    """A line of numbers for each row."""
    lines = []
    for rows in parts:
        sides = [values[i] for i in (rows.index, rows.next_index) for values in (rows.states, rows.available)]
        own = [rows.action, rows.has_next, rows.continues, rows.weight, rows.first, rows.held]
        lines += torch.column_stack([part.double() for part in sides + own]).tolist()
    return lines


def test_every_feature_matches_the_table_in_memory(tmp_path):
    frame = table()
    frame.loc[len(frame) - 1, ["kind", "w"]] = ["ancient", 1]
    parts = cut(frame)
    parts[2] = parts[2].astype(
        {"who": float, "x": "int32", "level": float, "kind": "category", "site": "category"}
    )
    files = write(tmp_path / "data", parts)
    stream = stream_of(files, FULL)
    data = assert_as_in_memory(stream, frame, FULL)
    assert parquet_rows(files) == len(frame)
    assert parquet_rows([*files, tmp_path / "more.csv"]) is None
    assert_same_rows(stream.sample.collapse(), stream.collapsed)
    assert sorted(stream.sample.time.tolist()) == sorted(data.panel.time[data.panel.weight > 0].tolist())
    held = stream.sample.held > 0
    assert len(stream.sample.key[held].unique()) == round(0.15 * 30)
    assert not torch.isin(stream.sample.key[held], stream.sample.key[~held]).any()


MONTHS = pd.date_range("1983-07-31", periods=12, freq="ME")
TIMES = {
    "month ends": MONTHS,
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "quarters": [f"{1983 + k // 4}Q{k % 4 + 1}" for k in range(12)],
    "days across a clock change": pd.date_range("2020-03-24", periods=12, tz="Europe/Berlin"),
    "hours": pd.date_range("2020-03-24 01:00", periods=12, freq="h"),
    "dates": pd.date_range("2020-03-24", periods=12).date,
}


@pytest.mark.parametrize("kind", TIMES)
def test_dates_in_files_cut_by_time(tmp_path, kind):
    frame = plain_table()
    periods = frame.t // 4
    frame["t"] = pd.Series(TIMES[kind]).iloc[frame.t].reset_index(drop=True)
    stream = stream_of(write(tmp_path / "data", [part for _, part in frame.groupby(periods)]))
    data = assert_as_in_memory(stream, frame)
    assert stream.counts["transitions"] > len(frame) / 2
    assert stream.sample.time.sort().values.tolist() == data.panel.time.sort().values.tolist()


@pytest.mark.parametrize("dated", [False, True])
def test_one_short_step_sets_the_period_of_all_ids_and_warns_each_time(tmp_path, dated):
    frame = plain_table()
    frame["t"] = MONTHS[frame.t] if dated else frame.t * 2
    extra = frame.nlargest(1, "t")
    frame = pd.concat([frame, extra.assign(t=extra.t + (pd.Timedelta(days=1) if dated else 1))])
    files = write(tmp_path / "data", cut(frame))
    for _ in range(2):
        with pytest.warns(UserWarning, match="Only 1 of the"):
            assert stream_of(files, cache_dir=tmp_path / "cache").counts["transitions"] == 1


def test_text_is_labels_or_numbers_by_the_whole_column(tmp_path):
    frame = plain_table()
    frame["kind"] = np.where(frame.index < 120, "7", frame.kind)
    frame["x"] = frame.x.astype(str)
    frame["since"] = MONTHS.date[frame.who % 2]
    layout = PLAIN | {"state": ["x", "kind", "since"]}
    parts = cut(frame)
    parts[3] = parts[3].astype({"who": str})
    stream = stream_of(write(tmp_path / "data", parts), layout)
    assert_as_in_memory(stream, frame, layout)
    assert stream.schema.categories == {"kind": ("7", "new", "old"), "since": ("1983-07-31", "1983-08-31")}


def test_partitioned_folders(tmp_path):
    frame = table(12, 4)
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path / "data", partition_cols=["site", "t"])
    (tmp_path / "data" / "_SUCCESS").touch()
    stream = stream_of(find_files(tmp_path / "data"), FULL)
    assert_as_in_memory(stream, frame, FULL)
    assert_as_in_memory(stream, tmp_path / "data", FULL)


def test_ids_whose_hashes_collide_stay_apart(tmp_path, monkeypatch):
    hash_ids = encoder.hash_ids
    monkeypatch.setattr(encoder, "hash_ids", lambda ids: hash_ids(ids) % 3)
    stream = stream_of(write(tmp_path / "data", cut(table())), FULL)
    assert_as_in_memory(stream, table(), FULL)
    assert sum(panel.n_groups for panel in stream.panels(0, 1)) == stream.sample.n_groups == 30


def test_batches_cover_each_row_once_for_any_number_of_ranks(tmp_path):
    stream = stream_of(write(tmp_path / "data", cut(table())), FULL)

    def epoch(n_batches, world=1, **options):
        options = {"seed": 1, "epoch": 0} | options
        ranks = [stream.batches(n_batches, rank=rank, world=world, **options) for rank in range(world)]
        return [listed(parts) for parts in zip(*ranks, strict=True)]

    for n_batches in (1, 7, 100):
        batches = epoch(n_batches)
        assert len(batches) == n_batches
        assert max(map(len, batches)) - min(map(len, batches)) <= 1
        assert sorted(line for batch in batches for line in batch) == sorted(listed([stream.sample]))
        assert epoch(n_batches, world=5) == batches
    assert epoch(7, start=4) == epoch(7)[4:]
    assert sorted(epoch(7, epoch=1)[0]) != sorted(epoch(7)[0]) != sorted(epoch(7, seed=2)[0])


def test_nothing_depends_on_how_rows_are_cut_into_files(tmp_path):
    frame = table()
    one, other = (
        stream_of(write(tmp_path / name, parts), FULL, val_fraction=0.2, sample_rows=50, distinct_rows=20)
        for name, parts in (("a", cut(frame)), ("b", [frame[::-1]]))
    )
    assert one.schema == other.schema
    assert one.collapsed is None
    assert len(one.sample) == 50
    assert one.sample.n_groups > 15
    assert_same_rows(one.sample, other.sample)
    options = {"seed": 0, "epoch": 0, "rank": 0, "world": 1}
    assert listed(one.batches(3, **options)) == listed(other.batches(3, **options))


def test_validation_ids_are_whole_and_left_out_of_the_scaling(tmp_path):
    frame = plain_table()
    layout = PLAIN | {"state": ["who", "t"]}
    stream = stream_of(write(tmp_path / "data", cut(frame)), layout, val_fraction=0.2)
    val_ids = stream.val_sample.states[:, 0].unique().tolist()
    assert len(val_ids) == 6
    assert stream.val_ids().who.tolist() == sorted(val_ids, key=lambda who: str(int(who)))
    train = PanelDataModule(frame[~frame.who.isin(val_ids)], **layout)
    assert stream.counts == train.counts | {"read": len(frame), "held_out": frame.who.isin(val_ids).sum()}
    np.testing.assert_allclose(stream.schema.mean + stream.schema.std, train.schema.mean + train.schema.std)
    for validation, whole in ((False, stream.sample), (True, stream.val_sample)):
        for world in (1, 3, 20):
            panels = [p for rank in range(world) for p in stream.panels(rank, world, validation=validation)]
            assert len(panels) > 1
            assert listed(panels) == listed([whole])
            assert sum(panel.n_groups for panel in panels) == whole.n_groups
            assert torch.cat([panel.key for panel in panels]).tolist() == whole.key.tolist()


def spoil(column, value):
    return lambda frame: frame.assign(**{column: frame[column].mask(frame.index == 250, value)})


FAULTS = {
    "state": spoil("z", np.inf),
    "id": spoil("who", np.nan),
    "blank id": spoil("site", " "),
    "time": spoil("t", np.nan),
    "weight": spoil("w", -1),
    "flag": spoil("can_sell", 2),
    "closed": lambda frame: spoil("can_sell", 0)(spoil("choice", "sell")(frame)),
    "repeated": lambda frame: pd.concat([frame, frame[5:6]]),
    "one action": lambda frame: frame.assign(choice="sell"),
    "no weight": lambda frame: frame.assign(w=0),
    "huge": lambda frame: frame.assign(z=frame.z * 1e300),
    "no column": lambda frame: frame.rename(columns={"kind": "kinds"}),
    "no rows": lambda frame: frame[:0],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_gets_the_message_that_it_gets_in_memory(tmp_path, fault):
    files = write(tmp_path / "data", cut(FAULTS[fault](table())))
    with pytest.raises(ValueError) as expected:
        PanelDataModule(files, **FULL)
    with pytest.raises(ValueError) as got:
        stream_of(files, FULL, cache_dir=tmp_path / "cache")
    # Only the way to drop rows differs.
    assert str(got.value).partition(" A stream")[0] == str(expected.value).partition(" To leave out")[0]
    assert not list((tmp_path / "cache").glob("*/data"))


def test_a_column_of_lists_is_refused(tmp_path):
    files = write(tmp_path / "data", [plain_table().assign(x=lambda frame: [[1, 2]] * len(frame))])
    with pytest.raises(ValueError, match="'x' holds lists"):
        stream_of(files)


def test_limits_of_memory_and_disk(tmp_path, monkeypatch):
    files = write(tmp_path / "data", [table().assign(who=7, t=lambda frame: frame.serial)])
    with monkeypatch.context() as patch:
        patch.setattr(ordering, "MAX_ID_BYTES", 1000)
        with pytest.raises(ValueError, match=r"The id \(who=7\) has \d+ rows"):
            stream_of(files)

    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(ValueError, match=r"No space left.*larger disk"):
        stream_of(files)
    files[0].write_bytes(files[0].read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"Cannot read .*0\.parquet"):
        stream_of(files)


def test_a_cache_is_reused_until_it_is_damaged_or_the_files_change(tmp_path, monkeypatch):
    builds = []
    monkeypatch.setattr(reader, "build", lambda *args: builds.append(args[0]) or build.build(*args))
    files = write(tmp_path / "data", [plain_table().sort_values("serial")[:60]])

    def n_builds():
        stream_of(files, cache_dir=tmp_path / "cache")
        return len(builds)

    assert [n_builds(), n_builds()] == [1, 1]
    (builds[0] / "manifest.json").write_text('{"sch')
    assert n_builds() == 2
    (builds[0] / "train").write_bytes(b"")
    assert n_builds() == 3
    write(tmp_path / "data", [plain_table().sort_values("serial")[:61]])
    assert n_builds() == 4


def test_a_temporary_store_is_private_and_goes_with_its_last_user(tmp_path):
    files = write(tmp_path / "data", [plain_table().sort_values("serial")[:60]])
    first = stream_of(files)
    second = copy.deepcopy(first)
    (root,) = (tmp_path / "temp").iterdir()
    assert root.stat().st_mode & 0o777 == 0o700
    del first
    gc.collect()
    assert sum(map(len, second.panels(0, 1))) == 60
    del second
    assert not [entry for entry in root.iterdir() if entry.is_dir()]
    root.chmod(0o755)
    with pytest.raises(ValueError, match="private"):
        stream_of(files)


@pytest.mark.slow
def test_processes_share_one_build_and_clear_up_after_a_killed_one(tmp_path):
    write(tmp_path / "data", cut(plain_table()))
    script = f"""
import os, sys
from irl_lightning.data.io.files import find_files
from irl_lightning.data.stream import Stream, reader
build = reader.build
def announced(*args):
    print("built", end=" ")
    manifest = build(*args)
    return os._exit(9) if sys.argv[1] == "die" else manifest
reader.build = announced
stream = Stream(find_files({str(tmp_path / "data")!r}), {PLAIN!r}, val_fraction=0, cache_dir=None)
print(len(stream), flush=True)
sys.stdin.read()
"""

    def start(mode):
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        env = os.environ | {"TMPDIR": str(tmp_path / "temp")}
        return subprocess.Popen([sys.executable, "-c", script, mode], env=env, **options)

    start("die").communicate()
    assert list((tmp_path / "temp").glob("*/*/data/train"))
    processes = [start("live"), start("live")]
    lines = sorted(process.stdout.readline().strip() for process in processes)
    for process in processes:
        process.communicate()
    assert lines == [f"{len(plain_table())}", f"built {len(plain_table())}"]
    assert not list((tmp_path / "temp").glob("*/*/data"))
