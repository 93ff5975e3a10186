"""fsspec URLs wherever a path goes, on the file system in memory. Nothing may land in the working folder."""

from pathlib import Path
from uuid import uuid4

import fsspec
import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.training import logger
from tests.training.problem import BUS, FIT, TABLE, assert_same_fit, data, model

FS = fsspec.filesystem("memory")
STATES = pd.DataFrame({"mileage": [1, 2, 3]})


@pytest.fixture
def url(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    yield f"memory://{uuid4().hex}"
    assert not list(Path().iterdir())


def test_a_run_is_written_resumed_loaded_and_copied(url, monkeypatch):
    monkeypatch.setattr(logger, "SECONDS_A_REMOTE_FILE", 0.02)
    settings = {"out": f"{url}/run", "enable_progress_bar": False}
    with pytest.warns(UserWarning, match="stopped"):
        irl.fit(model(), data(), max_steps=1, **settings)
    with pytest.raises(ValueError, match="not empty"):
        irl.fit(model(), data(), **settings)
    result = irl.fit(model(), data(), resume=True, **settings)
    assert result.converged and len(FS.glob(f"{url}/run/events.*")) > 2
    result.save(f"{url}/copy")
    for place in (f"{url}/run", result.folder, f"{url}/copy/checkpoints/last.ckpt", Path(f"{url}/copy")):
        assert_same_fit(irl.load(place), result)
    assert len(FS.glob(f"{url}/copy/events.*")) == len(FS.glob(f"{url}/run/events.*"))


def test_a_fit_that_fails_before_its_first_step_leaves_the_folder_as_it_was(url):
    irl.fit(model(), data(), out=f"{url}/run", enable_progress_bar=False)
    FS.pipe(f"{url}/run/mine.csv", b"precious")
    before = FS.cat(FS.find(url))
    for folder in ("run", "new"):
        with pytest.raises(ValueError, match="replce"):
            wrong = irl.GLADIUS(discount=0.9, anchor_action="replce")
            irl.fit(wrong, data(), out=f"{url}/{folder}", overwrite=True)
    assert FS.cat(FS.find(url)) == before and not FS.exists(f"{url}/new")


@pytest.mark.parametrize("name", ["run[1]", "run*"])
def test_overwriting_a_folder_whose_name_is_a_glob_spares_its_neighbours(url, name):
    result = irl.fit(model(), data(), out=f"{url}/run1", enable_progress_bar=False)
    before = FS.cat(FS.find(f"{url}/run1"))
    for _ in range(2):
        irl.fit(model(), data(), out=f"{url}/{name}", overwrite=True, enable_progress_bar=False)
        result.save(f"{url}/{name}", overwrite=True)
    assert FS.cat(list(before)) == before


def test_default_root_dir_numbers_its_versions(url):
    for _ in range(2):
        irl.fit(model(), data(), default_root_dir=url, logger=False)
    assert irl.load(f"{url}/lightning_logs/version_1").converged


def test_exports_and_reports(url):
    result = irl.fit(model(), data(), logger=False, enable_checkpointing=False)
    FS.pipe(f"{url}/states.csv", STATES.to_csv(index=False).encode())
    for name in ("reward.csv", "reward.parquet", "reward.safetensors"):
        result.export(f"{url}/{name}", states=f"{url}/states.csv")
    with pytest.raises(ValueError, match="already exists"):
        result.export(f"{url}/reward.csv")
    result.predict_to(f"{url}/answers.csv", f"{url}/reward.parquet")
    result.report(f"{url}/report.html")
    assert pd.read_csv(f"{url}/reward.csv")["reward_keep"].tolist() == pytest.approx(
        result.reward(STATES)["keep"].tolist()
    )
    assert len(pd.read_csv(f"{url}/answers.csv")) == 3 and b"<html" in FS.cat(f"{url}/report.html")


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.csv", {}), ("a.dta", {}), ("parts", {}), ("parts/*/*.parquet", {}), ("parts", {"stream": True})],
)
def test_tables_are_read(url, name, options):
    TABLE.to_csv(f"{url}/a.csv", index=False)
    TABLE.to_stata(f"{url}/a.dta", write_index=False)
    for t, part in TABLE.groupby("t"):
        part.drop(columns="t").to_parquet(f"{url}/parts/t={t}/0.parquet", index=False)
    remote = irl.PanelDataModule(f"{url}/{name}", **BUS.columns, **options)
    assert remote.counts["transitions"] == data().counts["transitions"]
    assert remote.schema.mean == pytest.approx(data().schema.mean)
    assert remote.settings()["path"] == f"{url}/{name}"


def test_arrays_are_read(url, tmp_path):
    h5py = pytest.importorskip("h5py")
    arrays = {"observations": np.eye(6), "actions": np.arange(6) % 2, "terminals": np.zeros(6, bool)}
    np.savez(tmp_path / "a.npz", **arrays)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    for name in ("a.npz", "a.h5"):
        FS.put_file(str(tmp_path / name), f"{url}/{name}")
        assert irl.TransitionDataModule(f"{url}/{name}").counts["used"] == 6


def test_the_commands(url, capsys):
    assert main(["simulate", "bus", "--agents", "50", "--out", f"{url}/buses.csv"]) == 0
    assert main([f"{url}/{word}" if word in ("buses.csv", "run") else word for word in FIT]) == 0
    assert main(["fit", "--out", f"{url}/run", "--resume"]) == 0
    assert main(["export", f"{url}/run", "--out", f"{url}/reward.csv"]) == 0
    assert main(["compare", f"{url}/run", "--models", "BehaviorCloning", "--out", f"{url}/all"]) == 0
    assert FS.isfile(f"{url}/reward.csv") and f"Wrote {url}/reward.csv" in capsys.readouterr().out


def test_what_cannot_be_reached_is_named(url):
    with pytest.raises(ValueError, match="knows no s4://"):
        irl.fit(model(), data(), out="s4://bucket/run")
    with pytest.raises(ValueError, match="No file matches"):
        data(f"{url}/missing.csv")
    TABLE.to_parquet(f"{url}/a.parquet")
    with pytest.raises(ValueError, match="local folder"):
        data(f"{url}/a.parquet", stream=True, cache_dir=f"{url}/cache")
