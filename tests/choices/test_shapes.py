"""The same choices in another shape give the same answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irl_lightning as irl
from irl_lightning.cli import main
from tests.choices.kit import PANEL, PUMP, WIDE, assert_same, commuters, fit, logit, nfxp, pumps, quietly

TABLE, PUMPS = commuters(), pumps()
LONG = PANEL | {"state": ["cost"], "action": "chosen", "alternative": "alt"}
FORMULA = "b * cost + asc * (alt == 'car')"
FLAGS = [(0, 1), (False, True), ("no", "yes"), ("FALSE", "TRUE")]


@pytest.fixture(scope="module")
def clean():
    return quietly(logit(), TABLE, **WIDE, **PANEL)


def lengthened(table=TABLE):
    parts = [
        table.assign(alt=mode, cost=table[f"{mode}_cost"], chosen=(table["mode"] == mode) * 1)
        for mode in ("bus", "car")
    ]
    long = pd.concat(parts).assign(open=lambda rows: (rows["alt"] == "bus") | (rows["has_car"] == 1))
    return (
        long.sort_index(kind="stable")
        .reset_index(drop=True)
        .drop(columns=["bus_cost", "car_cost", "has_car"])
    )


ROWS = lengthened().query("open").drop(columns=["open", "mode"])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from(FLAGS), st.booleans(), st.booleans())
def test_long_and_wide_forms_agree(seed, size, flags, gaps, numbered):
    rng, n = np.random.default_rng(seed), 150
    labels = list(range(10, 10 + size)) if numbered else list("edcba")[:size]
    x, z, income = *rng.normal(size=(2, n, size)), rng.normal(size=n)
    available = (rng.random((n, size)) < 0.8) | (not gaps) | (np.arange(size) == 0)
    chosen = np.where(available, x - z + rng.gumbel(size=(n, size)), -np.inf).argmax(1)
    wide = pd.DataFrame(
        {"who": np.arange(n) // 3, "t": np.arange(n) % 3, "income": income, "w": rng.integers(1, 4, n)}
    )
    parts = [
        wide.assign(alt=label, x=x[:, a], z=z[:, a], y=np.array(flags)[(chosen == a) * 1])[available[:, a]]
        for a, label in enumerate(labels)
    ]
    long = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)
    for a in range(size):
        wide[[f"x{a}", f"z{a}", f"open{a}"]] = np.column_stack([x[:, a], z[:, a], available[:, a]])
    utility = {label: f"b * x{a} + c * z{a} + d * income * {a == 1:d}" for a, label in enumerate(labels)}
    shared, start = (
        {"id": "who", "time": "t", "weight": "w"},
        {"parameters": dict.fromkeys("bcd", 0), "errors": "cluster"},
    )
    roles = {
        "state": [name for name in wide if name[0] in "xzi"],
        "available": {label: f"open{a}" for a, label in enumerate(labels)},
    }
    one = quietly(
        logit(utility, **start), wide.assign(y=np.array(labels)[chosen]), **shared, **roles, action="y"
    )
    formula = f"b * x + c * z + d * income * (alt == {labels[1]!r})"
    other = quietly(
        logit(formula, **start), long, **shared, state=["x", "z", "income"], action="y", alternative="alt"
    )
    assert_same(one, other)
    rows = other.predict(long)
    expected = one.policy(wide).to_numpy()[
        3 * rows["who"] + rows["t"], pd.Index(one.actions).get_indexer(rows["alt"])
    ]
    np.testing.assert_allclose(rows["policy"], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("table", "utility", "roles"),
    [
        (ROWS, {"bus": "b * cost", "car": "asc + b * cost"}, {}),
        (ROWS, {"bus": "b * cost_bus", "car": "asc + b * cost_car"}, {}),
        (ROWS.assign(person=4 * ROWS["person"] + ROWS["t"]), FORMULA, {"time": None}),
        (ROWS.drop(columns="alt"), "b * cost + asc * (alternative == 2)", {"alternative": True}),
        (ROWS.assign(kind=ROWS["alt"]), "b * cost + asc * (kind == 'car')", {"state": ["cost", "kind"]}),
        (
            lengthened().assign(cost=lambda rows: rows["cost"].where(rows["open"])),
            FORMULA,
            {"available": "open"},
        ),
        (lengthened().query("open"), FORMULA, {"action": "mode"}),
    ],
    ids=["by label", "wide names", "no time", "unlabelled", "a category", "a flag", "the chosen label"],
)
def test_other_long_tables(clean, table, utility, roles):
    assert_same(quietly(logit(utility), table, **LONG | roles), clean)


@pytest.mark.parametrize(
    ("table", "roles", "words"),
    [
        (ROWS, {"alternative": None}, "looks like long data.*alternative='alt'"),
        (ROWS, {"alternative": None, "time": None}, "looks like long data.*person, t"),
        (ROWS, {"time": None}, "twice"),
        (ROWS.assign(chosen=1), {}, "two alternatives|no alternative"),
        (ROWS.assign(chosen=ROWS["chosen"] * (ROWS["person"] != 7)), {}, "marks no alternative as chosen"),
        (ROWS.assign(t=ROWS["t"].where(ROWS.index != 2)), {}, "belongs to no choice"),
        (ROWS.assign(cost=ROWS["cost"].where(ROWS.index != 2)), {}, "'cost_bus' is empty"),
        (ROWS.assign(w=ROWS["cost"]), {"weight": "w"}, "differs between the rows of one choice"),
        (ROWS.replace({"alt": {"car": "cart"}}), {"actions": ["bus", "car"]}, "'cart'.*Did you mean 'car'"),
    ],
)
def test_a_long_table_that_cannot_be_read_says_why(table, roles, words):
    with pytest.raises(ValueError, match=words):
        irl.PanelDataModule(table, **LONG | roles)


@pytest.mark.parametrize("slip", ["BUS", "<b>bus</b>"])
def test_a_slip_in_one_alternatives_label_is_warned_of(slip):
    with pytest.warns(UserWarning, match=f"'{slip}' in only 1 of its rows, first in row 2"):
        irl.PanelDataModule(ROWS.assign(alt=ROWS["alt"].mask(ROWS.index == 2, slip)), **LONG)


def test_a_saved_long_model_predicts_from_files(tmp_path):
    quietly(logit(FORMULA), ROWS, **LONG).save(tmp_path / "run")
    result = irl.load(tmp_path / "run")
    ROWS.to_parquet(tmp_path / "long.parquet", index=False)
    result.predict_to(tmp_path / "answers.csv", tmp_path / "long.parquet")
    answers = pd.read_csv(tmp_path / "answers.csv")
    np.testing.assert_allclose(answers.groupby(["person", "t"])["policy"].sum(), 1)
    one = result.policy(pd.DataFrame({"alt": ["car", "bus"], "cost": [2.0, 2.0]}))
    assert np.log(one["car"] / one["bus"]).tolist() == pytest.approx([result.params["asc"]])
    with pytest.raises(ValueError, match="'boat'"):
        result.policy(pd.DataFrame({"alt": ["boat"], "cost": [2.0]}))


@pytest.mark.parametrize("name", ["NFXP", "TDCCP", "DeepPQR"])
def test_a_dynamic_panel_may_be_long(name):
    def model(utility):
        if name == "DeepPQR":
            return irl.DeepPQR(discount=0.9, anchor_action="service", screen=False)
        return getattr(irl, name)(discount=0.9, utility=utility, parameters={"c": 1, "K": 1})

    wide = PUMPS.assign(cost_run=PUMPS["wear"], cost_service=0)
    long = pd.concat(
        [wide.assign(alt=a, cost=wide[f"cost_{a}"], y=wide["choice"] == a) for a in ("service", "run")]
    )
    long = long[["who", "t", "alt", "cost", "y"]]
    one = fit(
        model({"run": "-c * cost_run", "service": "-K"}),
        wide,
        **PUMP | {"state": ["cost_run", "cost_service"]},
    )
    roles = PUMP | {"state": "cost", "action": "y", "alternative": "alt"}
    other = fit(model("-c * cost - K * (alt == 'service')"), long, **roles)
    np.testing.assert_allclose(other.reward(long), one.reward(wide), atol=1e-6)


@pytest.mark.parametrize("roles", [{}, {"id": "person"}, {"time": "t"}])
def test_a_static_model_needs_no_id_or_time(clean, roles):
    assert_same(quietly(logit(), TABLE, **WIDE, **roles), clean)


def test_a_dynamic_model_does():
    with pytest.raises(ValueError, match="no `time`"):
        fit(nfxp(), PUMPS, **PUMP | {"time": None})


@pytest.mark.parametrize("junk", [np.nan, "", "n/a", "no car", 0, -1, np.inf, 1e300])
@pytest.mark.parametrize("cost", ["{}", "log({})", "{} ** k"])
def test_the_attributes_of_a_closed_alternative_may_be_anything(junk, cost):
    def model():
        utility = {"bus": f"b * {cost.format('bus_cost')}", "car": f"asc + b * {cost.format('car_cost')}"}
        return logit(utility, parameters={"b": -1, "asc": 0} | ({"k": 0.9} if "k" in cost else {}))

    table = TABLE.assign(
        car_cost=TABLE["car_cost"]
        .astype(type(junk) if junk != junk else object)
        .where(TABLE["has_car"] == 1, junk)
    )
    result, expected = (quietly(model(), each, **WIDE) for each in (table, TABLE))
    assert_same(result, expected)
    pd.testing.assert_frame_equal(result.policy(table), expected.policy(TABLE))


def test_a_blank_that_an_open_alternative_reads_is_refused():
    table = TABLE.assign(bus_cost=TABLE["bus_cost"].where(TABLE["has_car"] == 1))
    with pytest.raises(ValueError, match="'bus' reads 'bus_cost', which has no value"):
        fit(logit(), table, **WIDE)


def test_time_and_action_in_several_columns():
    expected = fit(nfxp(), PUMPS, **PUMP)
    table = PUMPS.assign(year=(PUMPS["t"] + 5) // 12, month=(PUMPS["t"] + 5) % 12 + 1, site=0)
    table = table.join(pd.get_dummies(PUMPS["choice"]))
    assert_same(
        fit(nfxp(), table, **PUMP | {"time": ["year", "month"], "action": ["run", "service"]}), expected
    )
    joint = nfxp({("run", 0): "-c * wear", "service|0": "-K"})
    assert_same(fit(joint, table, **PUMP | {"action": ["choice", "site"]}), expected)


@pytest.mark.parametrize("errors", ["bhhh", "corrected"])
def test_increments_with_a_trait_and_with_bins(errors):
    def rising(column, **settings):
        return nfxp(transitions=irl.Increments(column, 12, "service"), errors=errors, **settings)

    expected, table = fit(rising("wear"), PUMPS, **PUMP), PUMPS.assign(site=PUMPS["who"] % 3)
    assert_same(quietly(rising("wear"), table, **PUMP | {"state": ["site", "wear"]}), expected)
    table["hours"] = 500 * table["wear"] + np.random.default_rng(0).uniform(0, 500, len(table))
    utility, edges = {"run": "-c * (hours - 250) / 500", "service": "-K"}, list(range(0, 6001, 500))
    assert_same(
        quietly(rising("hours", utility=utility, bins={"hours": edges}), table, **PUMP | {"state": "hours"}),
        expected,
    )
    with pytest.raises(ValueError, match="12 cells of one width, but `bins` makes 5"):
        fit(rising("hours", utility=utility, bins={"hours": 5}), table, **PUMP | {"state": "hours"})


FILES = {
    "aligned": (TABLE.to_string(index=False), {}),
    "one space": (TABLE.to_csv(index=False, sep=" "), {}),
    "as R writes": (TABLE.to_csv(sep=" ", index_label=False, quoting=2), {}),
    "no header": (TABLE.to_csv(index=False, header=False), {"header": list(TABLE)}),
    "neither": (TABLE.to_string(index=False, header=False), {"header": list(TABLE)}),
    "semicolons": (TABLE.to_csv(index=False, header=False, sep=";", decimal=","), {"header": list(TABLE)}),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_with_spaces_or_without_a_header(clean, kind, tmp_path):
    text, options = FILES[kind]
    (path := tmp_path / "choices.txt").write_text(text)
    assert_same(quietly(logit(), path, **WIDE, **PANEL, **options), clean)
    if options:
        with pytest.raises(ValueError, match="header="):
            irl.PanelDataModule(path, **WIDE)
        assert irl.PanelDataModule(path, state=[2, 3], action=5, header=False).counts["used"] == len(TABLE)


def test_what_a_stream_cannot_do_is_refused(tmp_path):
    ROWS.to_parquet(tmp_path / "long.parquet")
    with pytest.raises(ValueError, match="`alternative` needs the whole table"):
        irl.PanelDataModule(tmp_path / "long.parquet", **LONG, stream=True)


def test_formulas_keep_their_commas_and_colons_on_the_command_line(tmp_path, capsys):
    table = PUMPS.assign(site=np.where(PUMPS["who"] % 2, "a: b", "c, d"))
    table.to_csv(tmp_path / "pumps.csv", index=False)
    utility = {"run": "-c * min(wear, 6)", "service": "-K * max(1, 2 * (site == 'a: b'))"}
    flags = "fit --model NFXP --model.discount 0.9 --data.id who --data.time t --data.action choice"
    flags += " --data.state [wear,site]"
    args = [*flags.split(), "--model.parameters", "{c: 1, K: 1}", "--data.path", str(tmp_path / "pumps.csv")]
    text = "{" + ", ".join(f"{action}: {formula}" for action, formula in utility.items()) + "}"
    assert main([*args, "--model.utility", text, "--out", str(tmp_path / "run")]) == 0
    assert_same(irl.load(tmp_path / "run"), fit(nfxp(utility), table, **PUMP | {"state": ["wear", "site"]}))
    (tmp_path / "job.yaml").write_text(
        "model: {class_path: NFXP, init_args: {utility: {run: -c * min(wear, 6)}}}"
    )
    assert main(["fit", "--config", str(tmp_path / "job.yaml")]) == 2
    assert "Put it in quotes" in capsys.readouterr().err
