"""A file chooses no code. Where a guard failed, these files would create a marker file and nothing else."""

import copy
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import irl_lightning as irl
from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.cli import main
from irl_lightning.markup import Table, as_csv
from irl_lightning.results.folder import CHECKPOINT, RUN_KEY
from tests.estimators.problems import UTILITY, bus_frame

RUNS = Path(__file__).parent / "fixtures" / "format_1"
NAMED = {"class_path": "leaves_a_marker.Thing"}


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.fixture(autouse=True)
def marker(tmp_path, monkeypatch):
    """The file that importing `leaves_a_marker`, or unpickling a `Touch`, creates."""
    path = tmp_path / "marker"
    source = f"import torch\nopen({str(path)!r}, 'w').close()\nclass Thing(torch.nn.Module): pass\n"
    (tmp_path / "leaves_a_marker.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield path
    sys.modules.pop("leaves_a_marker", None)
    assert not path.exists()


def stored(name="NFXP"):
    return torch.load(RUNS / name / CHECKPOINT, weights_only=True)


def write(checkpoint):
    torch.save(checkpoint, "model.ckpt")
    return "model.ckpt"


def config():
    bus_frame(10, 10).to_csv("bus.csv", index=False)
    return {
        "model": {"class_path": "NFXP", "init_args": copy.deepcopy(UTILITY)},
        "data": {"path": "bus.csv", **irl.envs.Bus().columns},
        "trainer": {"logger": False},
    }


def put(tree, path, value):
    *parents, last = path.split(".")
    for name in parents:
        tree = tree[name]
    tree[last] = value


def test_the_marker_appears_without_a_guard(marker):
    pickle.loads(pickle.dumps(Touch(marker))).close()
    marker.unlink()
    __import__("leaves_a_marker")
    marker.unlink()


def test_no_route_unpickles_a_checkpoint(marker, monkeypatch, capsys):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # which overrides only a default
    shutil.copytree(RUNS / "NFXP", "run")
    torch.save(stored() | {"extra": Touch(marker)}, f"run/{CHECKPOINT}")
    for load in (irl.load, irl.NFXP.load_from_checkpoint):
        with pytest.raises(ValueError, match="damaged"):
            load(f"run/{CHECKPOINT}")
    Path("run/config.yaml").write_text(yaml.safe_dump(config()))
    for command in (
        "summary run",
        "audit run",
        "report run --out report.html",
        "predict run bus.csv",
        "export run --format csv --out reward.csv",
        "counterfactual run --ban keep",
        "compare run",
        "fit --out run --resume",
    ):
        assert main(command.split()) == 2
        assert "cannot be read as a checkpoint" in capsys.readouterr().err, command


def test_no_route_unpickles_an_array(marker, capsys):
    objects = np.array([Touch(marker)], dtype=object)
    np.savez("data.npz", observations=objects, actions=objects)
    with pytest.raises(ValueError, match="pickled"):
        irl.PanelDataModule("data.npz").setup("fit")
    np.save("moves.npy", objects)
    assert main(["counterfactual", str(RUNS / "NFXP"), "--transitions", "moves.npy"]) == 2
    assert "not an array of numbers" in capsys.readouterr().err


@pytest.mark.parametrize("instantiator", ["lightning.pytorch.cli.instantiate_module", NAMED["class_path"]])
def test_lightnings_loader_ignores_an_instantiator(instantiator):
    checkpoint = stored()
    checkpoint["hyper_parameters"] |= {"_instantiator": instantiator, "_class_path": NAMED["class_path"]}
    assert torch.equal(
        irl.NFXP.load_from_checkpoint(write(checkpoint)).theta, stored()["state_dict"]["theta"]
    )
    del checkpoint["hyper_parameters"]["_class_path"]
    checkpoint["hyper_parameters"]["utility"] = NAMED
    with pytest.raises(ValueError, match="utility"):
        irl.NFXP.load_from_checkpoint(write(checkpoint))


def module(layers=None, step=("placeholder", "x", [], {})):
    content = {"layers": layers or {}, "tensors": {}, "train": [list(step)], "eval": [list(step)]}
    return {"stored_as": "module", "content": content}


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (f"{CHECKPOINT_KEY}.estimator", NAMED["class_path"]),
        (f"{CHECKPOINT_KEY}.grid.transitions.kind", NAMED["class_path"]),
        ("hyper_parameters.transitions", NAMED),
        (
            "hyper_parameters.transitions",
            {"stored_as": "transitions", "content": {"kind": NAMED["class_path"]}},
        ),
        ("hyper_parameters.utility", NAMED),
        ("hyper_parameters.utility.keep", "__import__('leaves_a_marker')"),
        ("hyper_parameters.utility", module({"a": {"kind": NAMED["class_path"], "options": {}}})),
        ("hyper_parameters.utility", module(step=("call_function", "__import__", ["leaves_a_marker"], {}))),
        ("hyper_parameters.utility", module(step=("call_function", "getattr", ["", "__class__"], {}))),
        ("hyper_parameters.utility", module(step=("call_method", "__reduce__", [""], {}))),
    ],
)
def test_a_checkpoint_cannot_name_code(path, value):
    checkpoint = stored()
    put(checkpoint, path, value)
    with pytest.raises(ValueError, match="Cannot load"):
        irl.load(write(checkpoint))


def disguises(value):
    """The value, and each form in which a parser might read it a second time."""
    text = json.dumps(value)
    Path("other.yaml").write_text(text)
    return [value, text, text.replace("class_path", r"class\u005fpath"), "other.yaml"]


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("model", NAMED),
        ("model.init_args", UTILITY | {"transitions": NAMED}),
        ("model.init_args.transitions", NAMED),
        ("model.init_args.transitions", [NAMED]),
        ("model.init_args.utility", NAMED),
        ("model.dict_kwargs", {"transitions": NAMED}),
        *(
            ("model", {"class_path": "BehaviorCloning", "init_args": hidden})
            for name in ("q", "optimizer", "lr_scheduler")
            for hidden in ({name: NAMED["class_path"]}, json.dumps({name: NAMED["class_path"]}))
        ),
        ("data.available", NAMED),
        ("data.cache_dir", NAMED),
        ("trainer", {"callbacks": [NAMED]}),
        *((f"trainer.{name}", NAMED) for name in ("callbacks", "logger", "plugins", "strategy", "profiler")),
    ],
)
def test_a_run_cannot_name_a_class(path, value, marker, monkeypatch):
    def stop(*args, **kwargs):
        raise ValueError("Everything has been parsed and made.")

    def make_all(entries, *args, **kwargs):
        stop([entry() for entry in entries.values() if callable(entry)])

    monkeypatch.setattr("irl_lightning.cli.fit.fit", stop)
    monkeypatch.setattr("irl_lightning.cli.rivals.compare", make_all)
    Path("run").mkdir()
    for disguise in disguises(value):
        settings = config()
        put(settings, path, disguise)
        Path("run/config.yaml").write_text(yaml.safe_dump(settings))
        checkpoint = stored()
        checkpoint[RUN_KEY]["config"] = settings
        for command in ("fit --out run --resume", f"compare {write(checkpoint)} --models NFXP"):
            assert main(command.split()) == 2
            assert not marker.exists(), (command, disguise)


def test_a_config_cannot_use_pythons_yaml_tags(marker, capsys):
    for text in (f"!!python/object/apply:open [{marker}, w]", "!!python/name:leaves_a_marker.Thing ''"):
        Path("config.yaml").write_text(f"seed: {text}")
        assert main(["fit", "--config", "config.yaml"]) == 2
        assert "not valid YAML" in capsys.readouterr().err


def test_a_run_keeps_a_class_in_its_data_settings_as_text():
    checkpoint = stored()
    checkpoint[RUN_KEY]["config"]["data"] = config()["data"] | {"available": NAMED, "cache_dir": NAMED}
    assert main(["compare", write(checkpoint)]) == 2


@pytest.mark.parametrize(
    "name", ["NFXP", *(pytest.param(name, marks=pytest.mark.slow) for name in ("GLADIUS", "TDCCP", "AIRL"))]
)
def test_a_damaged_checkpoint_is_refused_or_harmless(name):
    original, states = stored(name), pd.DataFrame({"mileage": [1, 2]})
    expected, refused = irl.load(RUNS / name).reward(states), 0
    paths = [CHECKPOINT_KEY, RUN_KEY, "state_dict", "hyper_parameters"]
    paths += [f"{top}.{key}" for top in (CHECKPOINT_KEY, RUN_KEY) for key in original[top]]
    paths += [f"{CHECKPOINT_KEY}.schema.{key}" for key in original[CHECKPOINT_KEY]["schema"]]
    for path in paths:
        for value in ("missing", 7.5):
            checkpoint = tree = copy.deepcopy(original)
            *parents, last = path.split(".")
            for parent in parents:
                tree = tree[parent]
            tree.pop(last) if value == "missing" else tree.update({last: value})
            try:
                result = irl.load(write(checkpoint))
            except ValueError as error:
                assert "model.ckpt" in str(error)
                refused += 1
            else:
                assert result.reward(states).equals(expected), path
    assert refused > len(paths)


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@A1", "\t=1", "\r=1", " =1", "\n=1"])
def test_the_summarys_csv_holds_no_formula(label):
    cell = "'" + label.strip()
    assert as_csv([Table([label, label], [[label, -1.5]])], [label]).splitlines() == [
        f"{cell},{cell}",
        f"{cell},-1.5",
        f"Note,{cell}",
    ]
