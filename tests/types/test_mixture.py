"""Mixture, on buses whose types replace at different costs."""

import pickle

import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from irl_lightning.cli import main
from tests.controls.kit import fit

BUS, DEAR = irl.envs.Bus(), irl.envs.Bus()
DEAR.mdp = BUS.mdp.replace(reward=BUS.mdp.reward - BUS.mdp.reward.new_tensor([0, 5]))
TABLE = pd.concat([BUS.simulate(140, 30), DEAR.simulate(60, 30, 1).eval("id = id + 1000")], ignore_index=True)
STATES = pd.DataFrame({"mileage": [2, 3, 4, 5]})
NAMED = {"utility": BUS.utility, "parameters": dict.fromkeys(BUS.parameters, 0.5)}


def data(table=TABLE, **options):
    return irl.PanelDataModule(table, **BUS.columns | options)


def nfxp():
    return irl.NFXP(discount=0.95, transitions=BUS.mdp, **NAMED)


def by_id(result, table=TABLE):
    """The log of each id's joint chance of each type and its choices."""
    own = {
        k: np.log(each.policy(table, actions=table["action"])).groupby(table["id"]).sum()
        for k, each in enumerate(result.types, 1)
    }
    return pd.DataFrame(own) + np.log(result.shares)


@pytest.fixture(scope="module")
def result():
    return fit(irl.Mixture(nfxp(), 2, ["RC"], starts=3), data())


def test_the_likelihood_and_the_posterior_are_those_of_whole_ids(result):
    joint = np.exp(by_id(result))
    assert result.loglik == pytest.approx(np.log(joint.sum(axis=1)).sum())
    np.testing.assert_allclose(result.posterior, joint.div(joint.sum(axis=1), axis=0), atol=1e-8)
    np.testing.assert_allclose(result.posterior.mean(), result.shares, atol=1e-4)
    assert result.shares.tolist() == pytest.approx([0.7, 0.3], abs=0.03)
    truth = pd.Series({"theta": 1, "RC[1]": 5, "RC[2]": 10})
    assert ((result.params - truth) / result.std_errors)[truth.index].abs().max() < 3
    assert "3 of 3" in str(result.summary())


def test_one_type_is_the_estimator_itself():
    one, plain = fit(irl.Mixture(nfxp(), 1), data()), fit(nfxp(), data())
    np.testing.assert_allclose(one.types[0].params, plain.params, atol=1e-4)
    np.testing.assert_allclose(one.types[0].cov_params("hessian"), plain.cov_params("hessian"), rtol=0.05)


@pytest.mark.slow
def test_counterfactuals_weigh_the_types(result):
    found = result.counterfactual(parameters={"RC[2]": 5.0})
    assert (
        found.types[0].action_shares.change.abs().max()
        < 1e-9
        < found.types[1].action_shares.change["replace"]
    )
    change = found.action_shares.counterfactual - found.action_shares.baseline
    np.testing.assert_allclose(change, result.shares[2] * found.types[1].action_shares.change, atol=1e-9)
    assert (found.path.change_lower < found.path.change_upper).all()
    assert found.cost.change == 0 and found.by("mileage").change.min() > 0
    panel = found.simulate(2000, 2)
    assert (panel["type"] == 2).mean() == pytest.approx(result.shares[2], abs=0.04)
    assert result.sweep("RC", [4, 8]).share_replace.is_monotonic_decreasing


def test_it_is_stored_whole(result, tmp_path):
    result.save(tmp_path / "run")
    for other in (irl.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        assert other.predict(STATES).equals(result.predict(STATES)) and other.posterior.equals(
            result.posterior
        )
        assert other.types[1].std_errors.equals(result.types[1].std_errors)
    result.save(tmp_path / "bare", rows=False)
    with pytest.raises(ValueError, match="rows"):
        irl.load(tmp_path / "bare").posterior  # noqa: B018


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: irl.Mixture(irl.AIRL(discount=0.9)), "takes one of"),
        (lambda: irl.Mixture(nfxp(), 0), "whole numbers"),
        (lambda: irl.Mixture(irl.GLADIUS(discount=0.9, anchor_action="replace"), 2, ["RC"]), "free form"),
        (lambda: fit(irl.Mixture(nfxp(), 2, ["Rc"]), data()), "not a free parameter"),
        (lambda: fit(irl.Mixture(nfxp(), 2, shares_by=["age"]), data()), "age"),
        (lambda: fit(irl.Mixture(nfxp()), data(TABLE.query("id < 3"))), "too few"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("choose", ["bic", "held_out"])
def test_the_number_of_types_is_chosen(choose):
    for table, count in ((TABLE, 2), (TABLE.query("id < 1000"), 1)):
        assert (
            len(fit(irl.Mixture(nfxp(), [1, 2, 3], ["RC"], choose=choose, starts=3), data(table)).types)
            == count
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CCP", "TDCCP", "DeepPQR"])
def test_each_type_is_near_a_fit_that_was_told_the_types(name):
    settings = {"anchor_action": "keep", "anchor_reward": "-mileage"} if name == "DeepPQR" else NAMED
    model = getattr(irl, name)(discount=0.95, **settings)
    found = fit(irl.Mixture(model, 2, starts=3), data())
    for own, rows in zip(found.types, ("id < 1000", "id >= 1000"), strict=True):
        told = fit(model.unfitted(), data(TABLE.query(rows)))
        np.testing.assert_allclose(own.reward(STATES[2:]), told.reward(STATES[2:]), rtol=0.15)


@pytest.mark.slow
def test_shares_follow_the_first_state_and_held_out_ids_are_scored():
    table = TABLE.assign(
        depot=((TABLE["id"] >= 1000) | (TABLE["id"] % 4 == 0)) & (TABLE["id"] % 10 > 0)
    ).astype({"depot": int})
    rows = data(table, state=["mileage", "depot"], val_fraction=0.2)
    plain, told = (
        fit(irl.Mixture(irl.Logit(**NAMED), 2, shares_by=by, starts=3), rows) for by in (None, ["depot"])
    )
    assert told.loglik > plain.loglik + 10
    held = table[table["id"].isin(rows.val_ids["id"])]
    assert plain.model.findings["val_loglik"] * len(held) == pytest.approx(
        np.log(np.exp(by_id(plain, held)).sum(axis=1)).sum()
    )


@pytest.mark.slow
def test_the_command_line_fits_stores_and_answers(tmp_path, monkeypatch, result):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    inner = {"class_path": "NFXP", "init_args": {"discount": 0.95, **NAMED}}
    flags = [
        "--data.id=id",
        "--data.time=t",
        "--data.action=action",
        "--data.state=[mileage]",
        "--data.path=table.csv",
    ]
    flags += [
        "--model=Mixture",
        f"--model.estimator={inner}",
        "--model.by_type=[RC]",
        "--model.starts=3",
        "--out=run",
    ]
    assert main(["fit", *flags]) == main(["fit", "--config=run/config.yaml", "--out=again"]) == 0
    assert main(["fit", "--out=run", "--resume"]) == 0
    for command in (
        "counterfactual run --ban keep --out c.csv",
        "export run/checkpoints/last.ckpt",
        "export run --format onnx",
        "predict run table.csv --out p.csv",
        "report run",
        "audit run",
    ):
        assert main(command.split()) == 0
    np.testing.assert_allclose(irl.load("again").shares, result.shares, atol=0.01)
    np.testing.assert_allclose(
        pd.read_csv("reward.csv").type2_reward_replace, -irl.load("run").params["RC[2]"]
    )
    assert (tmp_path / "reward-type2.onnx").exists() and "Type 2" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("types", "height"), [(2, -4526.83), (3, -4298.03)])
def test_electricity_reaches_the_known_optima(real_data, types, height):
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    roles = {"id": "id", "time": "chid", "state": names, "action": "choice", "alternative": "alt"}
    logit = irl.Logit(
        utility=" + ".join(f"b_{name} * {name}" for name in names),
        parameters={f"b_{name}": 0 for name in names},
    )
    found = fit(
        irl.Mixture(logit, types), irl.PanelDataModule(real_data / "choice/electricity_long.csv", **roles)
    )
    assert found.loglik == pytest.approx(height, abs=0.01)
