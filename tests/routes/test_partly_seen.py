"""Trips with gaps, or without the keys of parallel links, have the likelihood of what was seen of them."""

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.routes import planner
from irl_lightning.estimators.routes.newton import TripLikelihood
from tests.routes.kit import CITY, TRIPS, data, fit, linear
from tests.routes.streets import drive, heard, is_true, plain


def thinned(trips, share):
    inner = trips.trip.duplicated() & trips.trip.duplicated(keep="last")
    return trips[~(inner & (np.random.default_rng(1).random(len(trips)) < share))]


def doubled():
    """Return the city with a slower link beside every other one, which comes first."""
    slow = CITY.links[::2].assign(minutes=lambda table: table.minutes + np.arange(len(table)) % 3 * 0.6 + 0.1)
    return pd.concat([slow, CITY.links], ignore_index=True).drop(columns="link")


def test_the_likelihood_is_the_sum_over_the_parallel_links():
    links = doubled()
    result = fit(
        plain(), irl.RouteDataModule(drive(links, 200).join(links, on="link").drop(columns="link"), links)
    )
    seen = pd.DataFrame({"trip": 0, "u": [6, 1, 2, 3], "v": [1, 2, 3, 4]})
    assert links.groupby(["u", "v"]).size()[[(6, 1), (1, 2), (2, 3), (3, 4)]].tolist() == [1, 1, 2, 1]
    each = pd.concat([seen.assign(trip=key, key=[0, 0, key, 0]) for key in (0, 1)])
    assert result.log_likelihood(seen).log_likelihood.item() == pytest.approx(
        np.logaddexp(*result.log_likelihood(each).log_likelihood)
    )


@pytest.mark.parametrize("way", ["shared", "regions", "horizon"])
@pytest.mark.slow
def test_the_derivatives_are_those_of_the_likelihood(way, monkeypatch):
    monkeypatch.setattr(planner, "WHOLE_LINKS", 0 if way == "regions" else 1000)
    rows = data(thinned(TRIPS[TRIPS.trip < 90], 0.4), invalid="bridge")
    model = heard(linear(horizon=3 if way == "horizon" else None), rows)[0].model
    theta = torch.tensor(list(CITY.parameters.values()), dtype=torch.float64)
    model._linear = None
    likelihood = TripLikelihood(
        model.planner(), model._utility_tangent, rows.trips, np.ones(90), lambda each: each
    )
    found, step = likelihood.sweep(theta), 1e-5 * torch.tensor([1.0, -2, 3, 1.5])
    above, below = likelihood.sweep(theta + step), likelihood.sweep(theta - step)
    step = step.double()
    assert float(above.log_likelihood - below.log_likelihood) == pytest.approx(
        2 * float(found.gradient @ step), rel=1e-4
    )
    if way != "horizon":
        np.testing.assert_allclose(below.gradient - above.gradient, 2 * found.information @ step, rtol=1e-4)
    model.theta = theta.requires_grad_()
    model.of_trips(rows.trips).sum().backward()
    np.testing.assert_allclose(theta.grad, found.gradient, rtol=1e-6)


@pytest.mark.slow
def test_dropping_gives_its_bias_and_bridging_finds_the_truth():
    trips = thinned(drive(CITY.links, 3000), 0.25)
    with pytest.raises(ValueError, match='invalid="bridge"'):
        data(trips)
    result, said = heard(plain(), data(trips, invalid="drop"))
    assert "sees the shorter routes" in said and 'invalid="bridge"' in said and not is_true(result)
    result, said = heard(plain(), data(trips, invalid="bridge"))
    assert is_true(result) and not said and result.model.findings["rows"] > 2950


@pytest.mark.slow
def test_parallel_links_without_a_key_give_the_truth():
    links = doubled()
    trips = drive(links, 2000).join(links[["u", "v"]], on="link").drop(columns="link")
    result, said = heard(plain(), irl.RouteDataModule(trips, links))
    assert is_true(result) and not said
    filled = irl.RouteDataModule(trips.assign(key=0), links, invalid="drop")
    assert "only ever take the first" in heard(plain(), filled)[1]


def test_unknown_and_repeated_rows_are_bridged_and_a_long_gap_is_dropped():
    expected = data(pd.DataFrame({"trip": 0, "link": [0, 1, 2, 3]})).trips.turns
    for links in ([0, -1, 2, 3], [0, 0, 1, 1, 2, 3, 3], [0, 3], [0, None, 3, "?"]):
        assert (
            data(pd.DataFrame({"trip": 0, "link": links}), invalid="bridge").trips.turns.tolist()
            == expected.tolist()
        )
    road = pd.DataFrame({"link": range(30), "u": range(30), "v": range(1, 31)})
    trips = pd.DataFrame({"trip": [0, 0, 1, 1, 2, 2], "link": [0, 21, 0, 22, 5, 2]})
    found = irl.RouteDataModule(trips, road, invalid="bridge")
    assert len(found.trips.turns) == 21 and found.counts["skipped:trips that jump"] == 2
    assert irl.RouteDataModule(pd.concat([trips[2:], trips[:1]]), road, invalid="bridge").counts["used"] == 1


def test_a_trip_may_pass_a_destination_of_its_own():
    trip = pd.DataFrame({"trip": 0, "link": [0, 40, 0], "destination": 0})
    with pytest.raises(ValueError, match="Give `destinations`"):
        data(trip)
    assert len(data(trip, destinations=pd.DataFrame({"destination": [0], "link": [0]})).trips.turns) == 2
