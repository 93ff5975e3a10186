"""Trips drawn by dense algebra on any table of links, and what a fit says of them."""

import warnings

import numpy as np
import pandas as pd

import irl_lightning as irl
from tests.routes.kit import CITY, fit

TRUTH = pd.Series({"time": -1.5, "each": -0.7})


def odds(links, closed=()):
    """Return exp(reward) of the turn from each link to each other."""
    meet = (links.v.to_numpy()[:, None] == links.u.to_numpy()) & ~links.v.isin(closed).to_numpy()[:, None]
    return meet * np.exp(TRUTH["time"] * links.minutes.to_numpy() + TRUTH["each"])


def drive(links, n, origins=None, destinations=None, closed=()):
    """Draw about n trips. A link's label is its position."""
    rng, weights, eye, parts = np.random.default_rng(0), odds(links, closed), np.eye(len(links)), []
    origins = np.arange(len(links)) if origins is None else origins
    destinations = rng.choice(len(links), 20, replace=False) if destinations is None else destinations
    for k, goal in enumerate(destinations):
        value = np.linalg.solve(eye - weights * (1 - eye[goal])[:, None], eye[goal]).clip(min=0)
        here = rng.choice(np.setdiff1d(origins, goal), n // len(destinations))
        trip = k * n + np.arange(len(here))
        while len(here):
            parts.append(np.column_stack([trip, here]))
            trip, sums = trip[here != goal], (weights[here[here != goal]] * value).cumsum(1)
            here = (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(1)
    table = pd.DataFrame(np.concatenate(parts), columns=["trip", "link"])
    return table.sort_values("trip", kind="stable", ignore_index=True)


def plain(**settings):
    return irl.RouteChoice(utility="time * minutes + each", parameters={"time": 0, "each": 0}, **settings)


def heard(model, data, **options):
    """Return the result of a fit, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(model, data, **options)
    return result, " ".join(str(each.message) for each in caught if each.category is UserWarning)


def is_true(result):
    return result.converged and ((result.params - TRUTH).abs() < 3 * result.std_errors).all()


def turns(data):
    network = data.network
    return network.turn_table().join(pd.DataFrame(network.attributes, columns=network.columns))


def zoned():
    """Return the city with four zones 100 to 103, which connectors of no length join to its streets."""
    near = [
        (100 + zone, node)
        for zone, nodes in enumerate([(0, 7), (4, 13), (20, 11), (24, 17)])
        for node in nodes
    ]
    joins = pd.DataFrame(near + [pair[::-1] for pair in near], columns=["u", "v"]).assign(minutes=0.0)
    links = pd.concat([CITY.links, joins], ignore_index=True).assign(link=lambda table: table.index)
    ends = (np.flatnonzero(links[end] >= 100) for end in "uv")
    return links, drive(links, 800, *ends, closed=range(100, 104))
