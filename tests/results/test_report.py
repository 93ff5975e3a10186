"""What the report draws is what the result answers, for every kind of model and state."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.inference.audit import Finding
from irl_lightning.inference.intervals import Intervals
from irl_lightning.plots.seen import Seen
from irl_lightning.plots.slices import cut
from irl_lightning.results.report import write_comparison_report
from tests import stored_runs
from tests.estimators.problems import UTILITY, Workshop, bus_data, bus_frame, fit
from tests.results.pages import ACTIONS, CATEGORIES, COLUMN, hostile, texts_of_figures

STORED = Path(__file__).parents[1] / "fixtures/format_1"


def page_of(result, folder):
    result.report(folder / "report.html", overwrite=True)
    return (folder / "report.html").read_text(encoding="utf-8")


def lines(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def random_panel(states, actions):
    frame = pd.DataFrame(states).assign(action=actions)
    frame = frame.assign(id=frame.index // 5, t=frame.index % 5)
    return irl.PanelDataModule(frame, id="id", time="t", state=list(states), action="action")


@pytest.fixture(scope="module")
def nfxp():
    return fit(irl.NFXP(**UTILITY), bus_data())


@pytest.mark.parametrize("run", sorted(STORED.iterdir()), ids=lambda run: run.name)
def test_every_stored_run_is_drawn_as_it_predicts(run):
    result = stored_runs.load(run, run.name)
    figures = result.plot()
    ((x, policy),) = lines(figures["policy by mileage"])
    typical = result.model.schema.decode(Seen(result.model).typical[None]).iloc[0]
    states = pd.DataFrame({**typical, "mileage": x})
    np.testing.assert_allclose(policy, result.policy(states)["replace"], atol=1e-5)
    if run.name.startswith("BehaviorCloning"):
        assert not any(name.startswith(("reward", "value")) for name in figures)
        return
    rewards = np.transpose([y for _, y in lines(figures["reward by mileage"])])
    np.testing.assert_allclose(rewards, result.reward(states), atol=1e-4)
    np.testing.assert_allclose(lines(figures["value by mileage"])[0][1], result.value(states), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("run", sorted(STORED.iterdir()), ids=lambda run: run.name)
def test_every_stored_run_has_a_page(run, tmp_path):
    assert "mileage" in texts_of_figures(page_of(stored_runs.load(run, run.name), tmp_path))


def test_the_band_is_the_reward_interval_and_grey_marks_few_rows(nfxp):
    figure = nfxp.plot()["reward by mileage"]
    x = lines(figure)[0][0]
    interval = nfxp.reward_interval(pd.DataFrame({"mileage": x}))
    outline = pd.DataFrame(figure.axes[0].collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(outline.min(), interval["lower"]["keep"])
    np.testing.assert_allclose(outline.max(), interval["upper"]["keep"])
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in figure.axes[0].patches]
    grey = {at for at in x if any(start <= at <= stop for start, stop in spans)}
    rows = bus_frame()["mileage"].value_counts()
    assert grey
    assert grey == set(rows.index[rows < 10])


def test_a_band_that_cannot_be_had_leaves_a_note(nfxp, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise ValueError("The table is too large.")

    monkeypatch.setattr(Intervals, "reward", refuse)
    page = page_of(nfxp, tmp_path)
    assert "The table is too large." in page
    assert "point by point" not in page


def test_a_slice_holds_the_other_columns_where_its_caption_says():
    result = hostile()
    figures = result.plot()
    held = figures.captions[f"value by {COLUMN}"].split("$kind$ held at ")[1].split(". ")[0]
    ((x, value),) = lines(figures[f"value by {COLUMN}"])
    np.testing.assert_allclose(value, result.value(pd.DataFrame({COLUMN: x, "$kind$": held})))


def test_labels_stay_text_whatever_the_users_matplotlib_settings():
    with matplotlib.rc_context({"text.usetex": True}):
        html = hostile().plot()._repr_html_()
        assert matplotlib.rcParams["text.usetex"]
    assert "<script" not in html
    texts = texts_of_figures(html)
    assert {COLUMN, "$kind$", *ACTIONS[:4], *CATEGORIES[:3], "bell"} <= texts
    assert any(text.startswith("an_action") and "…" in text for text in texts)


def test_shares_count_only_the_actions_that_were_open(tabular, panel):
    _, counts, policy, _ = Seen(tabular.model).choices
    np.testing.assert_allclose(counts.sum(0), panel["action"].value_counts().sort_index())
    np.testing.assert_allclose(counts.sum(1) @ policy, tabular.policy(panel).sum())


def test_a_closed_action_is_not_drawn():
    frame = bus_frame().assign(can_replace=lambda rows: rows["mileage"] != 2)
    frame = frame[frame["can_replace"] | (frame["action"] == "keep")]
    result = fit(irl.NFXP(**UTILITY), bus_data(frame, available={"replace": "can_replace"}))
    x, reward = lines(result.plot()["reward by mileage"])[1]
    assert list(x[np.isnan(reward)]) == [2]


@pytest.mark.slow
def test_with_a_horizon_each_row_is_predicted_in_its_own_period(tmp_path):
    workshop = Workshop(discount=1.0, horizon=4)
    frame = workshop.simulate(300, 4)
    result = fit(irl.NFXP(horizon=4, **workshop.arguments), irl.PanelDataModule(frame, **workshop.columns))
    _, counts, policy, _ = Seen(result.model).choices
    np.testing.assert_allclose(counts.sum(1) @ policy, result.policy(frame, period="t").sum())
    assert "first period" in page_of(result, tmp_path)


def test_a_table_is_drawn_only_at_states_that_it_knows():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 12, 600)
    states = {"x": x, "y": x + rng.integers(0, 3, 600)}
    result = fit(irl.BehaviorCloning(q="tabular"), random_panel(states, rng.integers(0, 2, 600)))
    figures = result.plot()
    assert len(lines(figures["policy by x"])[0][0]) == 3
    assert "where the model has an answer" in figures.captions["policy by x"]


@pytest.mark.slow
def test_of_a_hundred_columns_and_many_actions_the_ones_that_matter_are_drawn():
    rng = np.random.default_rng(0)
    states = {f"x{k}": rng.normal(size=3000) for k in range(100)}
    actions = (np.outer(states["x57"], np.linspace(-2, 2, 9)) + rng.gumbel(size=(3000, 9))).argmax(1)
    result = fit(irl.BehaviorCloning(q="linear"), random_panel(states, actions), max_epochs=3)
    figures = result.plot()
    assert figures["columns of the policy"].axes[0].get_yticklabels()[0].get_text() == "x57"
    assert len(lines(figures["policy by x57"])) == 6
    assert "6 commonest actions" in figures.captions["policy by x57"]
    assert len(figures) < 20


def test_a_slice_is_grey_where_it_leaves_columns_that_move_together():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(size=(2, 2000))

    def thin_share(y):
        data = random_panel({"x": x, "y": y}, rng.integers(0, 2, 2000))
        return cut(Seen(fit(irl.BehaviorCloning(q="linear"), data).model), 0).thin.double().mean()

    assert thin_share(x + noise / 20) > 0.7
    assert thin_share(noise) < 0.2


def test_a_reward_flattened_by_the_gap_between_actions_gets_a_close_up(nfxp):
    utility = {"keep": "-0.01 * mileage", "replace": "-RC"}
    frame = bus_frame().assign(action=lambda rows: np.where(rows.index % 40, "keep", "replace"))
    figures = fit(irl.Logit(utility=utility, parameters={"RC": 1.0}), bus_data(frame)).plot()
    np.testing.assert_array_equal(
        lines(figures["reward close up by mileage"]), lines(figures["reward by mileage"])[:1]
    )
    assert "reward close up by mileage" not in nfxp.plot()


@pytest.mark.slow
def test_training_curves_are_the_history(neural):
    losses = [epoch["loss/choice"] for epoch in neural.model.history]
    np.testing.assert_allclose(lines(neural.plot()["training"])[0][1], losses)


def test_the_command_writes_the_audit_first_and_keeps_an_existing_file(tmp_path, monkeypatch, capsys):
    findings = [Finding("one", "ok", "All is well."), Finding("two", "warning", "Mind the <gap>.")]
    monkeypatch.setattr("irl_lightning.results.report.page.audit", lambda model: findings)
    monkeypatch.chdir(tmp_path)
    Path("report.html").write_text("mine")
    command = ["report", str(STORED / "NFXP/checkpoints/last.ckpt")]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("report.html").read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.index("Mind the &lt;gap&gt;.") < page.index("All is well.") < page.index("<table")
    assert "no training history" in page
    assert "default-src 'none'" in page


@pytest.mark.slow
def test_a_comparison_overlays_the_runs_that_can_answer(nfxp, neural, tmp_path):
    results = {
        "_nfxp": nfxp,
        "neural": neural,
        "clone": irl.load(STORED / "BehaviorCloning"),
        "odd": hostile(),
    }
    table = pd.DataFrame({"fit": [-0.123456] * 4 + [np.nan], "error": [""] * 4 + ["No <anchor>."]})
    table.index = [*results, "broken"]
    distances = pd.DataFrame(0.4321, index=list(results), columns=list(results))
    models = {name: result.model for name, result in results.items()}
    write_comparison_report(file := tmp_path / "page.html", table, models, ["A note."], distances)
    page = file.read_text(encoding="utf-8")
    for words in ["-0.1235", "0.4321", "A note.", "broken: No &lt;anchor&gt;.", "here: clone, odd."]:
        assert words in page
    assert {"_nfxp", "neural", "clone"} <= texts_of_figures(page)


def test_a_comparison_in_which_all_failed_still_has_a_page(tmp_path):
    write_comparison_report(tmp_path / "page.html", pd.DataFrame({"error": {"NFXP": "No grid."}}), {}, [])
    assert "NFXP: No grid." in (tmp_path / "page.html").read_text(encoding="utf-8")
