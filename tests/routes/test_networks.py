"""A network is held against its own nodes and its trips, and read from GMNS and TNTP files."""

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Callback, seed_everything

import irl_lightning as irl
from irl_lightning.data.routes.sources import open_network
from tests.devices import pretend_device, trainer_options
from tests.routes.kit import CITY, TRIPS, data, fit, linear
from tests.routes.streets import drive, heard, is_true, plain, turns, zoned

PLACES = CITY.nodes.set_index("osmid")
BACKWARDS = np.random.default_rng(0).random(len(CITY.links)) < 0.5
GMNS = {"link": "link_id", "u": "from_node_id", "v": "to_node_id"}
GMNS_NODES = CITY.nodes.set_axis(["node_id", "x_coord", "y_coord"], axis=1)


def lines(links=CITY.links, backwards=BACKWARDS, stutter=False):
    found = []
    for u, v, back in zip(links.u, links.v, backwards, strict=False):
        one, other = PLACES.loc[[v, u] if back else [u, v]].to_numpy(float)
        points = [one, one, other + 1e-7, other] if stutter else [one, other]
        found.append(f"LINESTRING ({', '.join(f'{x} {y}' for x, y in points)})")
    return found


@pytest.mark.parametrize("nodes", [CITY.nodes, None])
def test_lines_drawn_backwards_or_with_a_repeated_vertex_give_the_same_turns(nodes):
    found = data(links=CITY.links.assign(geometry=lines(stutter=True)), nodes=nodes)
    pd.testing.assert_frame_equal(turns(found), turns(data()), atol=1e-6)
    assert found.notes.mended["Lines turned to run from u to v"] == BACKWARDS.sum() and not found.notes.doubts


def test_lines_that_miss_their_nodes_are_named():
    links, swapped = CITY.links.assign(geometry=lines()), CITY.nodes.rename(columns={"x": "y", "y": "x"})
    assert "x and y swapped" in data(links=links, nodes=swapped).notes.doubts[0][1]
    far = data(links=links, nodes=CITY.nodes.assign(x=CITY.nodes.x + 1e5))
    assert "one projection" in far.notes.doubts[0][1] and turns(far).left_turn.equals(turns(data()).left_turn)
    degrees = CITY.nodes.assign(x=31 + CITY.nodes.y / 1e4, y=121 + CITY.nodes.x / 1e4)
    assert "latitude first" in data(nodes=degrees).notes.doubts[0][1]


@pytest.mark.slow
def test_a_gmns_folder_is_read_with_its_lines_centroids_and_movements(tmp_path):
    links = CITY.links.rename(columns=GMNS).assign(directed=None, geometry_id=CITY.links.link + 7, toll=None)
    links.assign(geometry=None, dir_flag=np.where(BACKWARDS, -1, 1)).to_csv(
        tmp_path / "link.csv", index=False
    )
    pd.DataFrame({"geometry_id": links.geometry_id, "geometry": lines()})[::-1].to_csv(
        tmp_path / "geometry.csv", index=False
    )
    GMNS_NODES.assign(node_type=["centroid"] + [None] * 24).to_csv(tmp_path / "node.csv", index=False)
    trip, expected = pd.DataFrame({"trip": 0, "link_id": [0, 1]}), turns(data())
    node = expected.link.map(CITY.links.v)
    moves = expected[(node == 12) & (expected.u_turn == 0)]
    moves.rename(columns={"link": "ib_link_id", "next_link": "ob_link_id"}).to_csv(
        tmp_path / "movement.csv", index=False
    )
    for network, gone in (
        (tmp_path / "link.csv", node == 0),
        (tmp_path, (node == 0) | (node == 12) & (expected.u_turn == 1)),
    ):
        found = irl.RouteDataModule(trip, network)
        pd.testing.assert_frame_equal(turns(found), expected[~gone].reset_index(drop=True))
        assert not found.network.unusable and found.notes.mended["Lines turned to run from u to v"]
    banned = expected[(node == 12) & (expected.u_turn == 1)].iloc[0]
    trip["link_id"] = [banned.link, banned.next_link]
    with pytest.raises(ValueError, match=r"movement\.csv does not list.*give link\.csv"):
        irl.RouteDataModule(trip, tmp_path)
    assert irl.RouteDataModule(trip, tmp_path / "link.csv").counts["used"] == 1


def test_an_undirected_gmns_link_is_driven_both_ways():
    half = len(CITY.links) // 2
    links = CITY.links.assign(minutes=np.tile(CITY.links.minutes[:half], 2))
    streets = links[:half].rename(columns=GMNS).assign(directed=False, geometry=lines(links[:half]))
    trips = TRIPS[
        ~TRIPS.trip.isin(TRIPS.trip[TRIPS.assign(link=TRIPS.link % half).duplicated(["trip", "link"])])
    ]
    model = irl.RouteChoice(utility="t * minutes + k * left_turn + c", parameters=dict.fromkeys("tkc", 0))
    expected = heard(model.unfitted(), data(trips, links))[0]
    found = heard(model, data(trips.assign(link=trips.link % half), streets, nodes=GMNS_NODES))[0]
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-6)
    flow = found.flows(pd.DataFrame({"origin": [0], "destination": [19]}), closed=1).flow
    assert flow["1"] == flow["1:back"] == 0


@pytest.mark.parametrize(
    "heading",
    [
        "init_node\tterm_node\tcapacity\tlength\tfree_flow_time",
        "Init node \tTerm node \tCapacity \tLength \tFree Flow Time (min)",
    ],
)
def test_tntp_files_are_read_with_their_zones(heading, tmp_path):
    links, path = CITY.links.assign(u=CITY.links.u + 1, v=CITY.links.v + 1), tmp_path / "Town_net.tntp"
    rows = [
        f"\t{u}\t{v}\t900\t1\t{minutes};"
        for u, v, minutes in zip(links.u, links.v, links.minutes, strict=True)
    ]
    head = [
        "<NUMBER OF ZONES> 1",
        "<FIRST THRU NODE> 2\t\t",
        "<NUMBER OF LINKS> 80",
        "<END OF METADATA>",
        "",
        f"~\t{heading}\t;",
    ]
    path.write_text("\n".join(head + rows))
    places = [f"{node + 1}\t{x}\t{y}\t;" for node, x, y in CITY.nodes.to_numpy()]
    (tmp_path / "Town_node.tntp").write_text("\n".join(["Node\tX\tY\t;", *places]))
    trip = pd.DataFrame({"trip": 0, "init_node": [1, 2], "term_node": [2, 3]})
    found, expected = turns(irl.RouteDataModule(trip, path)), turns(data(trip.assign(link=[0, 1]), zones=[0]))
    assert found.link.equals(expected.link + 1) and found.left_turn.equals(expected.left_turn)
    np.testing.assert_allclose(found.free_flow_time, expected.minutes)
    through = pd.DataFrame({"trip": 0, "u": [2, 1], "v": [1, 6]})
    with pytest.raises(ValueError, match=r"node 1, which is a zone.*zones=\[\]"):
        irl.RouteDataModule(through, path)
    assert irl.RouteDataModule(through, path, zones=[]).counts["used"] == 1
    path.write_text("\n".join(head + rows[:-3]))
    with pytest.raises(ValueError, match="states 80 links, and has 77"):
        irl.RouteDataModule(trip, path)


@pytest.mark.slow
def test_zones_that_no_trip_passes_are_named_and_each_remedy_works(tmp_path):
    links, trips = zoned()
    open_ = irl.RouteDataModule(trips, links)
    result, said = heard(plain(), open_)
    assert "zones=[100, 101, 102, 103]" in said and not is_true(result)
    table = turns(open_)
    assert "leave the turns there out" in heard(plain(), irl.RouteDataModule(trips, table))[1]
    for remedy in (
        irl.RouteDataModule(trips, table[table.link.map(links.v) < 100]),
        irl.RouteDataModule(trips, links, zones=[100, 101, 102, 103]),
        irl.RouteDataModule(trips, links, zones="unpassed"),
    ):
        result, said = heard(plain(), remedy)
        assert is_true(result) and not said
    result.save(tmp_path)
    by_nodes = trips.join(links[["u", "v"]], on="link").drop(columns="link")
    assert irl.load(tmp_path).log_likelihood(by_nodes).log_likelihood.sum() == pytest.approx(result.loglik)


@pytest.mark.slow
def test_a_class_of_turns_that_the_utility_misses_is_named():
    links = CITY.links.assign(kind=np.where(CITY.links.link % 9 == 4, "bus", "car"))
    trips = drive(
        links.assign(minutes=links.minutes + 2.5 * (links.kind == "bus")), 1000, destinations=range(0, 80, 9)
    )
    assert "k * (kind == 'bus')" in heard(plain(), data(trips, links))[1]
    model = irl.RouteChoice(
        utility="time * minutes + each + k * (kind == 'bus')", parameters={"time": 0, "each": 0, "k": 0}
    )
    result, said = heard(model, data(trips, links))
    assert not said and result.params["time"] == pytest.approx(-1.5, abs=0.2)
    assert "Left turns in 999 trips" in str(result.summary())


@pytest.mark.slow
def test_a_wild_cell_is_named_and_does_not_reach_the_neural_reward():
    row = TRIPS.link[TRIPS.step == 1].mode()[0]
    wild = data(links=CITY.links.assign(minutes=CITY.links.minutes.mask(CITY.links.link == row, 9999.0)))
    assert f"'minutes' has 9999 in row {row} of `network`" in heard(linear(), wild)[1]
    (found, said), (clean, quiet) = (
        heard(irl.RouteChoice(reward="neural"), each, max_steps=1) for each in (wild, data())
    )
    assert "9999" in said and "minutes" not in quiet
    assert (found.reward().reward - clean.reward().reward).abs().median() < 0.2


@pytest.mark.slow
def test_a_neural_reward_reads_a_wild_context_as_the_nearest_other_value(tmp_path):
    rows = data(TRIPS.assign(rain=np.where(TRIPS.trip == 7, 9999, TRIPS.trip % 3)), context="rain")
    result, said = heard(irl.RouteChoice(reward="neural"), rows, max_steps=1)
    assert "'rain' has 9999" in said and rows.schema.std[-1] < 1
    result.save(tmp_path)
    wild, high, low = (irl.load(tmp_path).reward({"rain": rain}) for rain in (9999, 2, 0))
    assert wild.equals(high) and not wild.equals(low)


def test_a_word_for_no_value_is_no_id():
    trips = TRIPS.assign(trip=TRIPS.trip.astype(object).mask(TRIPS.trip.isin([3, 4]), "n/a"))
    with pytest.raises(ValueError, match="Trip 'n/a' is a missing value"):
        data(trips)
    assert data(trips, invalid="drop").counts["used"] == 298
    with pytest.raises(ValueError, match="'v' has 'n/a' in row 5"):
        data(links=CITY.links.assign(v=CITY.links.v.astype(object).mask(CITY.links.link == 5, "n/a")))


@pytest.mark.slow
def test_a_neural_reward_on_few_trips_is_about_as_good_as_its_logit():
    city = irl.envs.City(side=8)
    rows, unseen = (
        data(city.simulate(500, 200, seed=1), city.links, nodes=city.nodes),
        city.simulate(3000, 60, seed=9),
    )
    logit, neural = (
        fit(model, rows).log_likelihood(unseen).log_likelihood.mean()
        for model in (linear(), irl.RouteChoice(reward="neural"))
    )
    assert neural > logit - 0.03


@pytest.mark.slow
def test_a_fit_cut_short_in_its_last_stage_resumes_to_the_same_reward(tmp_path):
    class Stop(Callback):
        def on_train_batch_end(self, trainer, model, *_):
            trainer.should_stop |= model.schedule.position.stage == "all rows"

    def run(**options):
        seed_everything(0, verbose=False)
        return fit(irl.RouteChoice(reward="neural"), data(), enable_progress_bar=False, **options)

    whole = run(out=tmp_path / "whole")
    cut = run(out=tmp_path / "cut", callbacks=[Stop()])
    assert cut.model.scored and not whole.model.scored
    pd.testing.assert_frame_equal(run(out=tmp_path / "cut", resume=True).reward(), whole.reward(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["bootstrap", None])
def test_the_bootstrap_and_a_neural_fit_run_on_a_device(errors):
    model = plain(errors=errors, draws=3) if errors else irl.RouteChoice(reward="neural")
    with pretend_device():
        result = heard(model, data(TRIPS[TRIPS.trip < 120]), **trainer_options())[0]
        assert result.converged and (not errors or (result.std_errors > 0).all())


def test_a_gmns_table_may_have_its_fields_in_capitals(tmp_path):
    links = pd.DataFrame(
        {"LINK_ID": [1, 2], "FROM_NODE_ID": [1, 2], "TO_NODE_ID": [2, 3], "DIRECTED": [1, 0]}
    )
    links.to_csv(tmp_path / "link.csv", index=False)
    frame = open_network(tmp_path / "link.csv", None, {"link": "link", "next_link": "next_link"}).frame
    assert frame[["u", "v"]].to_numpy().tolist() == [[1, 2], [2, 3], [3, 2]]
