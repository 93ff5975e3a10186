"""Tokens and comparisons on two processes, resumed, and from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import irl_lightning as irl
from irl_lightning import cli
from tests.sequences.kit import fit
from tests.sequences.test_language import labelled, tiny
from tests.sequences.test_preferences import judged
from tests.training.processes import run

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:.*not converged")
ROOT, CONTEXTS = Path(__file__).parents[2], [[1, 2, 3], [4]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tune(out, steps, **options):
    """Nine sequences in batches of two leave one process an empty batch."""
    module = irl.nets.LanguageModel(tiny(), frozen=["*.wpe.*"])
    model = irl.IQLearn(discount=1.0, q=module, head=False, alpha=1.0, lr=0.01)
    data = irl.TokenDataModule(labelled(9), labelled(3), batch_size=2)
    return fit(model, data, out=out, max_steps=steps, resume=True, gradient_clip_val=0.5, **options)


def compare(out, **options):
    data = irl.PreferenceDataModule(*judged(100), batch_size=25)
    return fit(irl.BradleyTerry(), data, out=out, max_steps=30, **options)


def on_two_processes(*calls):
    lines = ["from tests.sequences.test_ranks_and_commands import *", *calls]
    Path("script.py").write_text("\n".join(lines))
    status, output = run("script.py")
    assert status == 0, output


@pytest.mark.slow
def test_two_processes_train_as_one_does_sharded_or_not_and_across_a_resumption():
    on_two_processes(
        "tune('ddp', 7, devices=2)",
        "tune('fsdp', 3, devices=2, strategy='fsdp')",
        "result = tune('fsdp', 7, devices=2, strategy='fsdp')",
        "assert np.allclose(result.policy(CONTEXTS), irl.load('fsdp').policy(CONTEXTS), atol=1e-6)",
        "compare('judged', devices=2)",
    )
    wanted = tune("one", 7)
    assert not np.allclose(tune("short", 3).policy(CONTEXTS), wanted.policy(CONTEXTS), atol=1e-3)
    for out in ("ddp", "fsdp"):
        assert np.allclose(irl.load(out).policy(CONTEXTS), wanted.policy(CONTEXTS), atol=1e-4), out
        assert irl.load(out).loglik == pytest.approx(wanted.loglik, rel=1e-3)
    x = torch.randn(20, 4)
    assert np.allclose(irl.load("judged").reward(x), compare("alone").reward(x), atol=1e-3)


def test_a_language_model_is_tuned_resumed_and_exported_from_a_config():
    tiny().save_pretrained("base")
    Path("texts.jsonl").write_text("\n".join(map(json.dumps, labelled(16))))
    config = yaml.safe_load((ROOT / "configs/language_model.yaml").read_text())
    config["model"]["init_args"]["q"]["init_args"] |= {"model": "base", "lora": 2}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"data": {"sequences": "texts.jsonl"}}))
    assert not cli.main(["fit", "--config", "config.yaml", "--out", "run", "--model.alpha", ".inf"])
    assert not cli.main(["fit", "--out", "run", "--resume", "--trainer.max_epochs", "2"])
    assert not cli.main(["export", "run", "--out", "tuned"])
    tuned, result = type(tiny()).from_pretrained("tuned"), irl.load("run")
    assert result.model.findings["epochs"] == 2
    assert np.allclose(
        tuned(torch.tensor(CONTEXTS[:1])).logits[0, -1].detach(), result.q(CONTEXTS)[0], atol=1e-5
    )


def test_comparisons_are_fitted_from_files():
    episodes, table = judged(300)
    rows = {name: each.reshape(800, *each.shape[2:]) for name, each in episodes.items()}
    np.savez("episodes.npz", **rows, episode_ids=np.arange(200).repeat(4), terminals=np.zeros(800, bool))
    table.to_csv("comparisons.csv", index=False)
    flags = "--model BradleyTerry --data.episodes episodes.npz --data.comparisons comparisons.csv --out run"
    assert not cli.main(["fit", *flags.split()])
    assert irl.load("run").score(irl.PreferenceDataModule(*judged(500, seed=1)))["accuracy"] > 0.78
