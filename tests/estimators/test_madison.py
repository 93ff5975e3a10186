"""Reference figures on real data: Rust (1987), Table IX, and statsmodels' logit on the airlines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from rust_table_ix import fit_as_rust_did

import irl_lightning as irl
from tests.estimators.problems import fit

RUST = {
    "utility": {"keep": "-0.001 * theta * mileage", "replace": "-RC"},
    "parameters": {"RC": 1.0, "theta": 1.0},
    "transitions": irl.Increments("mileage", n_states=90, reset_on="replace"),
}


@pytest.fixture
def buses(real_data):
    table = pd.read_csv(real_data / "bus/madison_groups_1_4.csv")
    return lambda groups: table[table.group.isin(groups)]


def panel(frame):
    return irl.PanelDataModule(frame, id="bus", time="t", state=["mileage"], action="decision")


@pytest.mark.parametrize(
    ("discount", "groups", "expected"),
    [
        (0.9999, [4], [10.0889, 2.2810]),
        (0.9999, [1, 2, 3], [11.7443, 4.8052]),
        (0.9999, [1, 2, 3, 4], [9.7725, 2.6178]),
        (0.95, [1, 2, 3, 4], [8.2772, 5.7554]),
    ],
)
def test_nfxp_on_the_file_as_it_is(buses, discount, groups, expected):
    result = fit(irl.NFXP(discount=discount, **RUST), panel(buses(groups)))
    np.testing.assert_allclose(result.params, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("discount", "groups", "params", "errors", "loglik"),
    [
        (0.9999, [4], [10.0750, 2.2930], [1.582, 0.639], -163.584),
        (0.9999, [1, 2, 3], [11.7270, 4.8259], [2.602, 1.792], -132.389),
        (0.9999, [1, 2, 3, 4], [9.7558, 2.6275], [1.227, 0.618], -300.250),
        (0.0, [4], [7.6358, 71.5133], None, None),
    ],
)
def test_table_ix_with_the_papers_conventions(buses, discount, groups, params, errors, loglik):
    result = fit_as_rust_did(buses(groups), discount)
    np.testing.assert_allclose(result.params, params, atol=1e-3)
    if errors:
        np.testing.assert_allclose(result.std_errors, errors, atol=2e-3)
        assert result.loglik == pytest.approx(loglik, abs=2e-3)


@pytest.mark.parametrize("discount", [0.95, 0.9999])
@pytest.mark.parametrize("start", [(1, 1), (-30, 200), (50, 0.01)])
def test_npl_agrees_with_nfxp_from_any_start(buses, discount, start):
    data, arguments = (
        panel(buses([1, 2, 3, 4])),
        RUST | {"parameters": dict(zip(["RC", "theta"], start, strict=True))},
    )
    reference = fit(irl.NFXP(discount=discount, **RUST), data)
    for estimator in (irl.NFXP, irl.NPL):
        np.testing.assert_allclose(
            fit(estimator(discount=discount, **arguments), data).params, reference.params, atol=1e-3
        )


def test_logit_matches_statsmodels_on_the_airlines(real_data):
    frame = pd.concat(map(pd.read_csv, sorted((real_data / "airline").glob("*.csv"))), ignore_index=True)
    state = ["Dist", "Dist_sq", "ln2002pssgrdens", "seg_entry_t", "nonstop_comps", "orig_share", "dest_share"]
    data = irl.PanelDataModule(
        frame, id=["CarrID", "Segid"], time="yearq", state=state, action="seg_entry_tplus1"
    )
    model = irl.Logit(
        utility={1: "const + " + " + ".join(f"b_{name} * {name}" for name in state)},
        parameters=dict.fromkeys(["const", *(f"b_{name}" for name in state)], 0.0),
    )
    result = fit(model, data)
    reference = sm.Logit(frame.seg_entry_tplus1, sm.add_constant(frame[state]))
    plain = reference.fit(disp=False)
    ids = frame.groupby(["CarrID", "Segid"]).ngroup()
    clustered = reference.fit(disp=False, cov_type="cluster", cov_kwds={"groups": ids})
    np.testing.assert_allclose(result.params, plain.params, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, plain.bse, rtol=1e-6)
    np.testing.assert_allclose(result.cov_params("cluster"), clustered.cov_params(), rtol=1e-5)
    assert (result.loglik, result.aic, result.bic) == pytest.approx((plain.llf, plain.aic, plain.bic))
