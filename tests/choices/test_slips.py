"""Ordinary slips in choice data: each is refused or warned of, and has a way out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import irl_lightning as irl
from tests.choices.kit import (
    MOVES,
    PANEL,
    PUMP,
    RUN,
    SPELL,
    UTILITY,
    WIDE,
    assert_same,
    commuters,
    fit,
    logit,
    nfxp,
    pumps,
    quietly,
    spells,
)

TABLE, PUMPS, SPELLS = commuters(), pumps(), spells()


@pytest.fixture(scope="module")
def clean():
    return quietly(logit(), TABLE, **WIDE, **PANEL)


def with_strays(label, count):
    return pd.concat(
        [TABLE, TABLE.head(count).assign(person=1000 + np.arange(count), mode=label)], ignore_index=True
    )


@pytest.mark.parametrize(("label", "count"), [("buss", 3), ("refused", 60), ("-99", 60)])
def test_a_stray_code(clean, label, count):
    table, roles = with_strays(label, count), WIDE | PANEL
    with pytest.warns(UserWarning, match=rf"'{label}' \({count} of .*actions=\['bus', 'car'\]"):
        assert label in str(fit(logit(), table, **roles).audit())
    with pytest.raises(ValueError, match=f"'{label}' in {count} rows, first in row 400"):
        fit(logit(), table, **roles, actions=["bus", "car"])
    assert_same(quietly(logit(), table, **roles, actions=["bus", "car"], missing="drop"), clean)


def test_an_outside_option_needs_no_formula():
    quietly(logit(), with_strays("walk", 60), **WIDE, **PANEL)
    quietly(logit(UTILITY | {"walk": 0}), with_strays("walk", 3), **WIDE, **PANEL)


def test_a_row_of_weight_zero_makes_no_alternative_of_a_declared_choice_set(clean):
    table = with_strays("boat", 1).assign(w=lambda rows: (rows["mode"] != "boat") * 1)
    with pytest.warns(UserWarning, match="'boat' only in rows of weight 0"):
        irl.PanelDataModule(table, **WIDE, weight="w")
    assert_same(quietly(logit(), table, **WIDE, **PANEL, weight="w", actions=["bus", "car"]), clean)


def test_an_alternative_that_nobody_chose_exists_and_the_order_is_the_users():
    utility = UTILITY | {"taxi": "b * 3 * bus_cost"}
    with pytest.raises(ValueError, match="actions="):
        fit(logit(utility), TABLE, **WIDE)
    policy = quietly(logit(utility), TABLE, **WIDE, actions=["taxi", "car", "bus"]).policy(TABLE)
    assert list(policy) == ["taxi", "car", "bus"] and (policy["taxi"] > 0).all()


@pytest.mark.parametrize("scale", [1e-3, 5000.5])
def test_sampling_weights_get_the_sandwich_in_any_units(scale):
    table = TABLE.assign(w=scale * np.where(TABLE["person"] % 2, 1.0, 3.0)).query("has_car == 1")
    with pytest.warns(UserWarning, match="do not look like counts"):
        irl.PanelDataModule(table, **WIDE, weight="w")
    quietly(logit(), table, **WIDE, weight="w", weight_kind="frequency")
    result = quietly(logit(), table, **WIDE, **PANEL, weight="w", weight_kind="sampling")
    design = np.column_stack([table["car_cost"] - table["bus_cost"], np.ones(len(table))])
    reference = sm.GLM(table["mode"] == "car", design, sm.families.Binomial(), var_weights=table["w"]).fit(
        cov_type="HC0"
    )
    np.testing.assert_allclose(result.params, reference.params, rtol=1e-5)
    np.testing.assert_allclose(
        result.std_errors, reference.bse * (len(table) / (len(table) - 1)) ** 0.5, rtol=1e-4
    )
    assert result.loglik == pytest.approx(reference.llf) and "sandwich" in str(result.summary())


@pytest.mark.parametrize("name", ["NFXP", "UFXP", "TDCCP"])
def test_equal_sampling_weights_leave_the_errors_at_the_size_of_the_sample(name):
    settings = {
        "discount": 0.9,
        "utility": {"run": "-c * wear", "service": "-K"},
        "parameters": {"c": 1, "K": 1},
    }
    plain = fit(getattr(irl, name)(**settings), PUMPS, **PUMP)
    weighted = fit(
        getattr(irl, name)(**settings), PUMPS.assign(w=750.0), **PUMP, weight="w", weight_kind="sampling"
    )
    assert_same(weighted, plain, errors=False)
    np.testing.assert_allclose(weighted.std_errors, plain.std_errors, rtol=0.2)


TEXT_ORDER = np.argsort([str(k) for k in range(12)])
SLOWER = 0.5 * RUN + 0.5 * np.eye(12)


@pytest.mark.parametrize(
    ("transitions", "words"),
    [
        ([MOVES["service"], RUN], "impossible.*actions in the order 'service', 'run'"),
        ([each[::-1, ::-1] for each in MOVES.values()], "impossible.*reverse order"),
        ([each[TEXT_ORDER][:, TEXT_ORDER] for each in MOVES.values()], "sorted as text"),
        ([0.9 * each + 0.1 / 12 for each in (MOVES["service"], RUN)], "unlikely.*actions in the order"),
        ([SLOWER, MOVES["service"]], "unlikely.*Check their order"),
        (irl.FiniteMDP([MOVES["service"], RUN], np.zeros((12, 2)), 0.9), "actions in the order"),
        (irl.Factors(given={"wear": [MOVES["service"], RUN]}), "actions in the order"),
        (irl.Increments("wear", 12, "service", [0.5, 0.5]), "impossible.*Check their order"),
    ],
)
def test_given_transitions_are_held_against_the_observed_moves(transitions, words):
    with pytest.warns(UserWarning, match=words):
        fit(nfxp(transitions=transitions), PUMPS, **PUMP)


def test_matrices_by_label_are_saved_and_serve_a_counterfactual(tmp_path):
    result = quietly(nfxp(transitions=dict(reversed(MOVES.items()))), PUMPS, **PUMP)
    assert_same(result, quietly(nfxp(transitions=list(MOVES.values())), PUMPS, **PUMP))
    result.save(tmp_path)
    loaded = irl.load(tmp_path)
    assert_same(quietly(loaded.model.unfitted(), PUMPS, **PUMP), result)
    assert loaded.counterfactual(transitions=MOVES).action_shares["change"].abs().max() < 1e-9
    with pytest.raises(ValueError, match="no matrix for 'service'"):
        fit(nfxp(transitions={"run": RUN}), PUMPS, **PUMP)


def search(discount=0.9, estimator=irl.NFXP):
    return estimator(
        discount=discount, utility={"wait": "-c", "accept": "a * offer"}, parameters={"c": 0, "a": 0}
    )


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("offer", [1, np.nan])
def test_an_end_that_is_marked_on_a_row_without_an_action(missing, offer):
    extra = SPELLS.query("done == 1").assign(t=lambda rows: rows["t"] + 1, choice=None, offer=offer)
    table = pd.concat([SPELLS.assign(done=0), extra], ignore_index=True).sample(frac=1, random_state=0)
    assert_same(quietly(search(), table, **SPELL, missing=missing), quietly(search(), SPELLS, **SPELL))


def test_a_last_state_that_is_not_terminal_is_where_the_choice_before_it_led():
    data = irl.PanelDataModule(PUMPS.assign(choice=PUMPS["choice"].where(PUMPS["t"] < 23)), **PUMP)
    assert data.counts["transitions"] == data.counts["used"] == 48 * 23 and data.counts["read"] == len(PUMPS)
    reached = data.panel.states[data.panel.next_index[data.panel.time == 22], 0]
    assert sorted(reached.tolist()) == sorted(PUMPS.query("t == 23")["wear"])
    with pytest.raises(ValueError, match="is empty"):
        irl.PanelDataModule(PUMPS.assign(choice=PUMPS["choice"].where(PUMPS["t"] != 5)), **PUMP)


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_dropping_terminal_rows_is_warned_of(share):
    lost = (SPELLS["done"] == 1) & (SPELLS["who"] < 200 * share)
    with pytest.warns(UserWarning, match="rows that are marked terminal"):
        irl.PanelDataModule(
            SPELLS.assign(offer=SPELLS["offer"].mask(lost)),
            **SPELL,
            actions=["wait", "accept"],
            missing="drop",
        )


def test_dropping_at_random_is_not():
    quietly(
        search(), SPELLS.assign(offer=SPELLS["offer"].mask(SPELLS.index % 17 == 3)), **SPELL, missing="drop"
    )


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("odd", ["NaN", "#N/A", "１２", "12.0"])
def test_one_odd_id_is_named_with_its_row(odd, stream, tmp_path):
    table = PUMPS.astype({"who": str})
    table.loc[60, "who"] = odd
    path = tmp_path / f"pumps.{'parquet' if stream else 'csv'}"
    table.to_parquet(path) if stream else table.to_csv(path, index=False)
    with pytest.warns(UserWarning, match=f"data row 61 of .* has '{odd}'"):
        irl.PanelDataModule(path, **PUMP, stream=stream)


MONTHS = pd.date_range("2020-11-01", periods=24, freq="MS")[PUMPS["t"]]


@pytest.mark.parametrize(
    "times",
    [
        {"t": PUMPS["t"] + 1},
        {"t": 1990 + 2 * PUMPS["t"]},
        {"t": MONTHS},
        {"t": MONTHS.strftime("%d/%m/%Y %b").str[:-4].str.replace("01/", "15/", n=1)},
        {"t": MONTHS.year * 100 + MONTHS.month},
        {"year": MONTHS.year, "month": MONTHS.month},
    ],
)
def test_period_given_the_time_column_means_those_times(times, tmp_path):
    table, names = PUMPS.assign(position=PUMPS["t"], **times), list(times)
    fit(nfxp(horizon=24), table, **PUMP | {"time": names}).save(tmp_path)
    result, some, period = irl.load(tmp_path), table.query("position > 20"), names if names[1:] else "t"
    pd.testing.assert_frame_equal(result.policy(some, period), result.policy(some, "position"))
    fit(nfxp(horizon=21), table.query("position <= 20"), **PUMP | {"time": names}).save(
        tmp_path, overwrite=True
    )
    with pytest.raises(ValueError, match="21 periods after the earliest"):
        irl.load(tmp_path).policy(some, period)


@pytest.mark.parametrize("formula", ["-c * wear ** k", "-c * (wear ** k - 1) / k", "-(c * wear) ** k"])
@pytest.mark.parametrize("discount", [0.0, 0.9])
def test_a_power_has_errors_where_its_base_is_zero(formula, discount):
    def model():
        parameters = {"c": 0.5, "K": 3, "k": 0.9}
        return nfxp(
            {"run": formula, "service": "-K"}, discount=discount, parameters=parameters, errors="hessian"
        )

    nearly = PUMPS.assign(wear=PUMPS["wear"].where(PUMPS["wear"] > 0, 1e-30))
    assert_same(fit(model(), PUMPS, **PUMP), fit(model(), nearly, **PUMP))
    assert fit(model(), PUMPS, **PUMP).std_errors.notna().all()


def test_errors_that_cannot_be_had_come_with_their_cause():
    with pytest.warns(UserWarning, match="no 'cluster' errors for b, asc: they take more ids"):
        fit(logit(errors="cluster"), TABLE.assign(person=0), **WIDE, id="person")


SINGULAR = {
    "twins": {"run": "-c * wear - d * wear", "service": "-K"},
    "shared": {"run": "d - c * wear", "service": "d - K"},
    "product": {"run": "-c * d * wear", "service": "-K"},
    "nothing": {"run": "-c * wear + d * 0", "service": "-K"},
    "huge": {"run": "-c * wear - d * 1e200 * wear * wear", "service": "-K"},
}
NAMES = ["Logit", "NFXP", "CCP", "NPL", "TDCCP", "UFXP", "MPEC", "SEES", "MaxCausalEntropy"]


@pytest.mark.parametrize("case", SINGULAR)
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.slow] * (k > 1)) for k, each in enumerate(NAMES)]
)
def test_a_singular_problem_is_explained(name, case, recwarn):
    model = getattr(irl, name)(
        discount=0.9 * (name != "Logit"), utility=SINGULAR[case], parameters=dict.fromkeys("cdK", 0.5)
    )
    try:
        fit(model, PUMPS, **PUMP)
    except ValueError as error:
        assert any(words in str(error) for words in ("linear in its", "Rescale", "singular"))
    else:
        assert any("cannot identify" in str(each.message) for each in recwarn)


@pytest.mark.parametrize("estimator", [irl.NFXP, irl.NPL])
def test_a_discount_of_one_is_the_limit_where_every_path_ends(estimator):
    np.testing.assert_allclose(
        quietly(search(1, estimator), SPELLS, **SPELL).params,
        quietly(search(1 - 1e-7), SPELLS, **SPELL).params,
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="never ends from wear=0"):
        fit(nfxp(discount=1), PUMPS, **PUMP)


def test_a_change_that_makes_waiting_pay_for_ever_is_explained():
    with pytest.raises(irl.dp.ConvergenceError, match="value is infinite"):
        quietly(search(1), SPELLS, **SPELL).counterfactual(subsidy={"wait": 5})


def test_a_continuous_column_is_questioned_before_the_grid_is_made(monkeypatch):
    monkeypatch.setattr(irl.NFXP, "grid_of", lambda *_: pytest.exit("asked too late"))
    with pytest.raises(UserWarning, match=r"'wear' looks continuous.*bins="):
        quietly(nfxp(), PUMPS.assign(wear=PUMPS["wear"] + PUMPS.index / 1e4), **PUMP)
