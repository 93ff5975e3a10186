import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from safetensors.numpy import load_file

import irl_lightning as irl

BUS = irl.envs.Bus()
UTILITY = {"utility": BUS.utility, "parameters": BUS.parameters}


def fit(model, panel, **options):
    return irl.fit(model, irl.PanelDataModule(panel, **BUS.columns), enable_progress_bar=False, **options)


def test_a_logit_reads_as_statsmodels_does(panel, tmp_path):
    result = fit(irl.Logit(**UTILITY), panel, out=tmp_path, logger=False)
    peer = sm.Logit(panel["action"] == "replace", pd.DataFrame({"theta": panel["mileage"], "RC": -1.0}))
    plain = peer.fit(disp=False)
    clustered = peer.fit(disp=False, cov_type="cluster", cov_kwds={"groups": panel["id"]})
    assert_allclose(result.std_errors, plain.bse, rtol=1e-5)
    assert_allclose(result.conf_int(0.1, errors="cluster"), clustered.conf_int(0.1), rtol=1e-5)
    assert_allclose([result.aic, result.bic], [plain.aic, plain.bic])
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(result.summary("cluster").as_csv()))}
    wanted = [clustered.params, clustered.bse, clustered.tvalues, clustered.pvalues]
    assert_allclose(np.array(rows["RC"][:4], float), [figure["RC"] for figure in wanted], rtol=1e-3)
    assert rows["standard errors"][0] == "cluster"
    with pytest.raises(ValueError, match="Fit with errors='bootstrap'"):
        result.cov_params("bootstrap")


@pytest.mark.parametrize("ask", [lambda r: r.std_errors, lambda r: r.aic, lambda r: r.summary("bhhh")])
def test_a_free_form_has_no_errors(tabular, ask):
    with pytest.raises(ValueError, match="GLADIUS has no"):
        ask(tabular)


@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_labels_are_escaped_and_missing_errors_are_null(panel, tmp_path):
    name = "=a_b|<i>&5%"
    model = irl.Logit(utility={"replace": f"`{name}` + c"}, parameters={name: 0, "c": 0})
    summary = fit(model, panel, out=tmp_path, logger=False).summary()
    assert f"\n'{name},not identified" in summary.as_csv()
    assert r"=a\_b\textbar{}\textless{}i\textgreater{}\&5\% & not identified" in summary.as_latex()
    assert r"| =a\_b\|&lt;i&gt;&amp;5% | not identified" in summary.as_markdown()
    assert json.loads((tmp_path / "summary.json").read_text())["covariances"]["bhhh"] == [[None] * 2] * 2


@pytest.mark.parametrize(
    "model",
    [
        irl.NFXP(discount=0.95, transitions=BUS.mdp, **UTILITY),
        irl.Logit(**UTILITY),
        irl.TDCCP(discount=0.95, **UTILITY),
    ],
)
def test_checks_figure_and_exports(model, panel, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    true, observed = irl.ExactDP(BUS.mdp), irl.ExactDP()
    result = fit(model, panel, out=tmp_path, callbacks=[true, observed])
    assert true.latest["dp/policy_kl_visited"] < 0.01 and observed.latest["dp/policy_kl_visited"] < 0.01
    assert b"fit/reward_value_policy" in next(tmp_path.glob("events.*")).read_bytes()
    for ending in ("csv", "safetensors", "onnx"):
        result.export(tmp_path / f"reward.{ending}")
    table = pd.read_csv(tmp_path / "reward.csv")
    graph = onnxruntime.InferenceSession(tmp_path / "reward.onnx")
    (traced,) = graph.run(None, {"mileage": table["mileage"].to_numpy(float)})
    for exported in (
        table.filter(like="reward"),
        load_file(tmp_path / "reward.safetensors")["reward"],
        traced,
    ):
        assert_allclose(exported, result.reward(table), rtol=1e-6)
