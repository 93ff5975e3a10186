"""Fits of route choice, and what their results say."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.estimators.routes import planner
from tests.routes.kit import CITY, TRIPS, data, fit, linear

ENDS = TRIPS.groupby("trip").link.agg(origin="first", destination="last")
DEMAND = pd.DataFrame({"origin": [0, 61], "destination": [19, 5], "trips": [100, 50]})


@pytest.fixture(scope="module")
def result():
    return fit(linear(), data())


def test_the_truth_is_found_from_any_start(result):
    assert (
        result.converged
        and ((result.params - pd.Series(CITY.parameters)).abs() < 3 * result.std_errors).all()
    )
    assert result.log_likelihood(TRIPS).log_likelihood.sum() == pytest.approx(result.loglik)
    for start in (5.0, -200.0):
        pd.testing.assert_series_equal(fit(linear(start), data()).params, result.params, atol=1e-5)


def test_regions_and_a_long_horizon_agree_with_the_whole(result, monkeypatch):
    pd.testing.assert_series_equal(fit(linear(horizon=40), data()).params, result.params, atol=0.01)
    city = irl.envs.City(side=16)
    rows = data(city.simulate(300, 6, reach=4), city.links, nodes=city.nodes)
    whole = fit(linear(), rows)
    expected = whole.flows(DEMAND)
    monkeypatch.setattr(planner, "WHOLE_LINKS", 0)
    parts = fit(linear(), rows)
    pd.testing.assert_series_equal(parts.params, whole.params, atol=0.01)
    pd.testing.assert_series_equal(parts.std_errors, whole.std_errors, rtol=0.05)
    whole.model.margin = whole.model.margin * 0 + 1
    pd.testing.assert_frame_equal(whole.flows(DEMAND), expected, atol=0.1)


def test_a_parameter_that_repeats_another_is_not_identified():
    model = irl.RouteChoice(utility="a * minutes + b * minutes + c", parameters=dict.fromkeys("abc", 0))
    with pytest.warns(UserWarning, match="cannot identify a, b"):
        assert fit(model, data()).std_errors.isna().tolist() == [True, True, False]


def test_routes_and_flows_agree(result):
    drawn = result.sample_routes(0, 19, 3000)
    routes = drawn.groupby("trip").link.agg(tuple).value_counts(normalize=True)
    assert list(routes.index[0]) == result.route(0, 19)
    likeliest = pd.DataFrame({"trip": 0, "link": routes.index[0]})
    assert np.exp(result.log_likelihood(likeliest).log_likelihood.item()) == pytest.approx(
        routes.iloc[0], abs=0.03
    )
    flows = result.flows(DEMAND[:1]).flow
    np.testing.assert_allclose(
        flows, drawn.link.value_counts().reindex(flows.index, fill_value=0) / 30, atol=3
    )


def test_closing_and_slowing_move_the_flow(result):
    link = result.route(0, 19)[2]
    closed, slowed = result.flows(DEMAND, closed=link), result.flows(DEMAND, slowed={"minutes": {link: 2}})
    assert closed.flow[link] == 0 < slowed.flow[link] < closed.baseline[link]
    assert closed.flow[19] == pytest.approx(closed.baseline[19], abs=1) and closed.change.max() > 5
    pd.testing.assert_frame_equal(result.flows(DEMAND, slowed={"minutes": {link: 100}}), closed, atol=1e-6)
    with pytest.warns(UserWarning, match="50 trips have no route"):
        assert result.flows(DEMAND, closed=[5]).attrs["stranded"] == 50
    for change, message in (
        ({"closed": "x"}, "not a link"),
        ({"slowed": {"angle": {0: 2}}}, "the reward reads"),
    ):
        with pytest.raises(ValueError, match=message):
            result.flows(DEMAND, **change)


def test_it_comes_back_from_disk_and_exports(result, tmp_path):
    result.save(tmp_path / "run", rows=False)
    for copy in (irl.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.flows(DEMAND), result.flows(DEMAND))
    copy.export(tmp_path / "r.geojson")
    features = json.loads((tmp_path / "r.geojson").read_text())["features"]
    pd.testing.assert_frame_equal(pd.DataFrame([each["properties"] for each in features]), result.reward())
    entered = CITY.links.loc[features[0]["properties"]["next_link"]]
    assert (
        features[0]["geometry"]["coordinates"]
        == CITY.nodes.loc[[entered.u, entered.v], ["x", "y"]].to_numpy().tolist()
    )
    with pytest.raises(ValueError, match="policy does not apply to routes"):
        result.policy(TRIPS)


def with_rush_hour():
    city = irl.envs.City(side=5)
    city._reward = 2 * city._reward
    rush = city.simulate(300, 10, seed=1)
    return pd.concat([TRIPS.assign(rush=0), rush.assign(trip=rush.trip + 300, rush=1)])


def test_a_utility_reads_the_context_and_need_not_be_linear():
    model = irl.RouteChoice(
        utility=f"({CITY.utility}) * (1 + more * rush)",
        parameters=dict.fromkeys([*CITY.parameters, "more"], -0.1),
    )
    found = fit(model, data(with_rush_hour(), context="rush"))
    assert abs(found.params["more"] - 1) < 3 * found.std_errors["more"] < 0.6
    np.testing.assert_allclose(
        found.reward({"rush": 1}).reward, found.reward({"rush": 0}).reward * (1 + found.params["more"])
    )
    with pytest.raises(ValueError, match="depends on the trip's 'rush'"):
        found.route(0, 19)


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_neural_reward_with_context_trains_and_loads(horizon, tmp_path):
    model = irl.RouteChoice(reward="neural", features=["minutes", "driver", "destination"], horizon=horizon)
    trips = TRIPS[TRIPS.trip < 60].assign(driver=lambda t: np.where(t.trip % 2, "Ana", "Bo"))
    found = fit(model, data(trips, context="driver", val_fraction=0.2), max_steps=3)
    found.save(tmp_path)
    rewards = [
        each.reward({"driver": "Bo", "destination": goal}).reward
        for each, goal in ((found, 5), (irl.load(tmp_path), 5), (found, 6))
    ]
    assert rewards[0].equals(rewards[1]) and not rewards[0].equals(rewards[2])
    assert np.isfinite(found.model.findings["val_loglik"]) and found.route(0, 19, {"driver": "Ana"})[-1] == 19


@pytest.mark.slow
def test_training_brings_back_rewards_that_have_no_value_function():
    class Raise(Callback):
        def on_train_start(self, trainer, model):
            model.network.bias.detach().add_(3.0)
            self.before = self.lowered(model)

        def on_train_batch_end(self, trainer, model, *_):
            self.after = self.lowered(model)

        def lowered(self, model):
            return max(block.lowered for block in model.blocks(model.routes.trips))

    fit(irl.RouteChoice(reward="neural"), data(), max_steps=100, callbacks=[watch := Raise()])
    assert watch.before > 0 and watch.after == 0


@pytest.mark.slow
def test_a_neural_reward_finds_what_the_columns_miss():
    hidden, held = CITY.links.assign(minutes=1.0), CITY.simulate(2000, 80, seed=2)
    rows, plain = data(CITY.simulate(3000, 80), hidden), linear(fixed={"time": 0})
    scores = [
        fit(model, rows).log_likelihood(held).log_likelihood.mean()
        for model in (plain, irl.RouteChoice(reward="neural"))
    ]
    best = fit(linear(), data(held)).loglik / 2000
    assert scores[1] > best - 0.15 * (best - scores[0])


@pytest.mark.slow
@pytest.mark.parametrize("neural", [False, True])
def test_two_processes_share_the_destinations(neural):
    one, two = (
        fit(
            irl.RouteChoice(reward="neural") if neural else linear(),
            data(batch_size=100),
            max_steps=8,
            **devices,
        )
        for devices in ({}, {"devices": 2, "strategy": "ddp_spawn"})
    )
    pd.testing.assert_frame_equal(two.reward(), one.reward(), atol=2e-3)
    assert two.loglik == pytest.approx(one.loglik, rel=1e-3)
    assert neural or np.allclose(two.cov_params("cluster"), one.cov_params("cluster"), rtol=1e-3)


@pytest.mark.slow
def test_the_command_line_the_report_and_tensorboard(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"trips": TRIPS, "links": CITY.links, "nodes": CITY.nodes, "demand": DEMAND}.items():
        table.to_csv(f"{name}.csv", index=False)
    files = [
        "--data.trips",
        "trips.csv",
        "--data.network",
        "links.csv",
        "--data.nodes",
        "nodes.csv",
        "--out",
        "run",
    ]
    model = [
        "--model",
        "RouteChoice",
        "--model.utility",
        CITY.utility,
        "--model.parameters",
        "{time: 0, left: 0, back: 0, each: 0}",
    ]
    assert main(["fit", *model, *files]) == main(["fit", "--out", "run", "--resume"]) == 0
    for command in (
        "route run 0 19 --out route.csv",
        "flows run demand.csv --closed 2 --out flows.csv --plot map.png",
        "export run/checkpoints/last.ckpt --out reward.csv",
        "report run",
        "audit run",
    ):
        assert main(command.split()) == 0
    assert main(["predict", "run", "trips.csv"]) == 2
    assert pd.read_csv("route.csv").link.tolist() == result.route(0, 19)
    np.testing.assert_allclose(
        pd.read_csv("flows.csv").change, result.flows(DEMAND, closed=2).change, atol=1e-4
    )
    pd.testing.assert_frame_equal(pd.read_csv("reward.csv"), result.reward(), atol=1e-5)
    assert (tmp_path / "report.html").read_text().count("<figure>") == 2
    assert EventAccumulator("run").Reload().Tags()["images"] == ["fit/reward_value_policy"]


@pytest.mark.slow
def test_borlange_gives_the_published_parameters(real_data):
    tables = (real_data / f"borlange/{name}.csv" for name in ("trips", "turns", "destinations"))
    found = fit(linear(), irl.RouteDataModule(*tables))
    assert found.params.round(3).tolist() == [-2.494, -0.933, -4.459, -0.411]
    assert found.loglik / 1832 == pytest.approx(-3.440464, abs=1e-6)


def test_a_stray_row_and_a_column_that_is_left_out_are_pointed_out():
    trips = TRIPS.assign(trip=TRIPS.trip.mask(TRIPS.index == 0, -1))
    links = CITY.links.assign(lanes=CITY.links.minutes.mask(CITY.links.index == 3))
    with pytest.warns(UserWarning) as caught:
        fit(irl.RouteChoice(reward="neural"), data(trips, links), max_steps=1)
    said = " ".join(str(each.message) for each in caught)
    assert "1 trips have a single link" in said and "does not read 'lanes'" in said
