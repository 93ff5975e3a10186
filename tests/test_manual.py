"""The code in the README and the manual runs, and the manual builds. tests/examples.py has the rules."""

import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from unittest import mock

import gymnasium
import minari
import numpy as np
import pandas as pd
import pytest
from minari.data_collector import EpisodeBuffer

import irl_lightning as irl
from irl_lightning import estimators
from irl_lightning.checkpoints.snapshots import CLASSES
from tests import examples

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = sorted(page.name for page in DOCS.glob("*.md") if page.name != "index.md")


# ---- The files that a reader is presumed to have


def balance(steps=60):
    """Episodes of CartPole, pushing toward the side to which the pole falls."""
    env = gymnasium.make("CartPole-v1")
    for seed in range(3):
        observations, actions = [env.reset(seed=seed)[0]], []
        for _ in range(steps):
            actions.append(int(observations[-1] @ [0.1, 0.5, 10, 2] > 0))
            observations.append(env.step(actions[-1])[0])
        yield np.array(observations), np.array(actions)


def expert_arrays():
    seen, actions = zip(*balance(), strict=True)
    np.savez(
        "expert.npz",
        observations=np.concatenate([each[:-1] for each in seen]),
        next_observations=np.concatenate([each[1:] for each in seen]),
        actions=np.concatenate(actions),
        terminals=np.zeros(sum(map(len, actions)), bool),
    )


def expert_data_set():
    episodes = [
        EpisodeBuffer(
            observations=observations,
            actions=actions,
            rewards=np.ones(len(actions)),
            terminations=np.zeros(len(actions), bool),
            truncations=np.arange(len(actions)) == len(actions) - 1,
        )
        for observations, actions in balance()
    ]
    minari.create_dataset_from_buffers("cartpole/expert-v0", episodes, env="CartPole-v1")


def stata_file():
    irl.envs.Bus().simulate(200, 50).astype({"action": "category"}).to_stata("buses.dta", write_index=False)


PRESUMED = {
    "expert.npz": expert_arrays,
    "cartpole/expert-v0": expert_data_set,
    "buses.dta": stata_file,
    "configs/": lambda: shutil.copytree(ROOT / "configs", "configs"),
}


def run(page, names):
    blocks = examples.blocks(page)
    for name, make in PRESUMED.items():
        if any(name in block.code for block in blocks):
            make()
    return examples.run(blocks, names)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    with mock.patch.dict(CLASSES):  # a page defines more
        yield


@pytest.fixture(scope="module")
def quick_start(tmp_path_factory):
    """The folder and the names that the other pages continue from."""
    with chdir(tmp_path_factory.mktemp("quick_start")):
        return Path.cwd(), run(DOCS / "index.md", {"__name__": "manual"})


@pytest.fixture
def follow(quick_start, tmp_path):
    folder, names = quick_start
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return lambda page: run(DOCS / page, names | {"model": names["model"].unfitted()})


# ---- The examples


@pytest.mark.slow
def test_the_whole_readme_runs():
    run(README, {})


@pytest.mark.slow
def test_the_quick_start_recovers_the_reward(quick_start):
    reward = pd.read_csv(quick_start[0] / "reward.csv").query("mileage <= 5")
    assert reward.reward_keep.tolist() == pytest.approx(-reward.mileage, abs=0.15)


def anchor_shifts_the_reward(names):
    shifted, result, states = names["shifted"], names["result"], names["states"]
    assert np.allclose(shifted.reward(states) - result.reward(states), 5, atol=0.3)
    assert np.allclose(shifted.policy(states), result.policy(states), atol=0.02)


def new_estimators_find_the_truth(names):
    result, k_step = names["result"], names["k_step"]
    assert (type(result.model).__name__, type(k_step.model).__name__) == ("PlainPQR", "KStep")
    assert result.reward(pd.DataFrame({"mileage": [1, 5]}))["keep"].tolist() == pytest.approx(
        [-1, -5], abs=0.5
    )
    assert names["own_reward"][:, 0].tolist() == pytest.approx([-1, -5], abs=0.5)
    assert ((k_step.params - pd.Series(irl.envs.Bus().parameters)).abs() < 3 * k_step.std_errors).all()


def images_give_the_reward(names):
    reward = names["result"].reward(names["gauges"]([1, 3, 5]))
    assert reward == pytest.approx(np.array([[-1, -5], [-3, -5], [-5, -5]]), abs=0.6)


def entry_costs_and_a_subsidy_raises_it(names):
    flying = names["means"].xs(1, level="action")
    assert flying["upper"][0] < flying["lower"][1]
    assert names["subsidy"].path.loc[(4, 1), "change_lower"] > 0 and names["subsidy"].cost["change_lower"] > 0


def the_true_capital_pays_more(names):
    paid = names["tuned"].token_rewards(
        [{"prompt": "Capital of Peru:", "completion": f" {city}"} for city in ("Lima", "Oslo")]
    )
    lima, oslo = paid.groupby("sequence")["reward"].sum()
    assert lima > oslo and Path("tuned/model.safetensors").exists()


def a_subsidy_raises_schooling_in_a_model_that_fits_by_age(names):
    tuition, men = names["tuition"], names["men"]
    assert tuition.means.loc[(14, "degree"), "change_lower"] > 0
    observed, fitted = pd.crosstab(men.age, men.choice, normalize="index"), tuition.path["baseline"].unstack()
    assert np.abs(observed.to_numpy() - fitted[observed.columns][:11].to_numpy()).mean() < 0.03


CLAIMS = {
    "careers.md": a_subsidy_raises_schooling_in_a_model_that_fits_by_age,
    "language.md": the_true_capital_pays_more,
    "panel.md": entry_costs_and_a_subsidy_raises_it,
    "identification.md": anchor_shifts_the_reward,
    "extending.md": new_estimators_find_the_truth,
    "images.md": images_give_the_reward,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page, follow, request):
    if page in ("panel.md", "careers.md"):
        Path("data").symlink_to(request.getfixturevalue("real_data"))
    names = follow(page)
    if page in CLAIMS:
        CLAIMS[page](names)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```\nanything\n```", "cannot be run"),
        ("```bash\ntorchrun job.py\n```", "cannot be run"),
        ("    irl-lightning demo", "cannot be run"),
        ("<!-- not run: -->\n```text\nno reason given\n```", "cannot be run"),
        ("```bash\nirl-lightning summary absent\n```", "page.md:3: irl-lightning summary absent"),
        ("- In a list:\n\n  ```python\n  assert False, 'ran'\n  ```", "ran"),
    ],
)
def test_a_block_that_is_neither_run_nor_marked_fails(text, error):
    page = Path("page.md")
    page.write_text(f"# Title\n\n{text}\n")
    with pytest.raises(AssertionError, match=error):
        run(page, {})


# ---- The pages


@pytest.mark.slow
def test_the_manual_builds_with_every_public_name_and_needs_no_network(tmp_path):
    site = tmp_path / "site"
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    subprocess.run(command, cwd=ROOT, check=True)
    shown = set(re.findall(r'id="irl_lightning\.(?:\w+\.)*(\w+)"', (site / "api.html").read_text("utf-8")))
    public = {*irl.__all__, *irl.envs.__all__, *irl.nets.__all__, *irl.losses.__all__}
    public |= {*irl.models.__all__, *irl.objectives.__all__}
    assert public <= shown | {"envs", "nets", "losses", "models", "objectives"}
    for page in site.glob("*.html"):
        assert not re.findall(r'(?:src|<link[^>]*href)="(?:https?:)?//.*', page.read_text("utf-8")), page.name


def test_one_table_says_how_every_estimator_scales():
    rows = re.findall(r"^\| \[`(\w+)`\].*\| (.*) \|$", (DOCS / "estimators.md").read_text("utf-8"), re.M)
    assert sorted(name for name, _ in rows) == sorted(estimators.__all__)
    for name, scale in rows:
        assert (scale == "streams") == getattr(irl, name).distributes, name


def test_every_estimator_has_an_objective():
    text = (DOCS / "notation.md").read_text("utf-8")
    sections = {"BehaviorCloning": "Behaviour cloning", "IQLearn": "IQ-Learn", "TDCCP": "TD-CCP"}
    for name in estimators.__all__:
        assert f"`{name}`" in text or f"### {sections[name]}" in text, name


def test_a_new_neural_estimator_takes_under_60_lines():
    example = examples.blocks(DOCS / "extending.md")[0].code
    assert "irl.NeuralEstimator" in example and len(example.splitlines()) < 60


def test_the_readme_links_to_every_page_and_to_nothing_absent():
    linked = {ROOT / path for path in re.findall(r"\]\(([^):#]+)[#)]", README.read_text("utf-8"))}
    assert set(DOCS.glob("*.md")) <= linked
    assert [path for path in linked if not path.exists()] == []
