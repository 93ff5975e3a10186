"""Route choice on real networks: Borlänge's parameters, and Shanghai's test trips."""

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl

BORLANGE, SHANGHAI = shared.DATA / "borlange", shared.DATA / "shanghai"
SIZES, HELD_OUT_SHARE, ROUTED = (100, 1_000, 10_000), 0.2, 1_000
STEPS = 450  # of the reward that reads the destination, which is planned for one at a time
FEATURES = ["length", "highway", "u_turn", "left_turn", "right_turn"]
MODELS = {
    "linear": lambda: irl.RouteChoice(
        utility="km * length / 1000 + each + back * u_turn",
        parameters=dict.fromkeys(["km", "each", "back"], 0),
    ),
    "neural": lambda: irl.RouteChoice(reward="neural", features=FEATURES),
    "neural, with the destination": lambda: irl.RouteChoice(
        reward="neural", features=[*FEATURES, "destination"]
    ),
}
SHORTEST, CLONED = "shortest paths", "a cloned policy"


def borlange() -> irl.Result:
    data = irl.RouteDataModule(*(BORLANGE / f"{name}.csv" for name in ("trips", "turns", "destinations")))
    utility = "time * minutes + left * left_turn + each + back * u_turn"
    start = dict.fromkeys(["time", "left", "each", "back"], 0)
    return shared.fit(irl.RouteChoice(utility=utility, parameters=start), data)


def tables(case: int | str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first so many training trips and all the test trips; or each with and without some destinations."""
    train, test = (pd.read_csv(SHANGHAI / f"trips_{name}.csv") for name in ("train", "test"))
    if isinstance(case, int):
        return train[train.trip.isin(np.random.default_rng(0).permutation(train.trip.unique())[:case])], test
    held = np.flatnonzero(np.random.default_rng(0).random(train.link.max() + 1) < HELD_OUT_SHARE)
    is_held = [table.groupby("trip").link.transform("last").isin(held) for table in (train, test)]
    return train[~is_held[0]], test[is_held[1]]


def shortest(links: pd.DataFrame, trips: list[list[int]]) -> list[list[int]]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    before = dijkstra(
        csr_array(np.equal.outer(links.v.values, links.u.values) * links.length.values),
        return_predecessors=True,
    )[1]
    routes = [[trip[-1]] for trip in trips]
    for route, trip in zip(routes, trips, strict=True):
        while route[0] != trip[0]:
            route.insert(0, before[trip[0], route[0]])
    return routes


def cloned(links: pd.DataFrame, train: pd.DataFrame, test: pd.DataFrame, trips: list) -> tuple[float, list]:
    """`BehaviorCloning` of the turn taken, from the link, the turns' angles and where the destination is."""
    place = pd.read_csv(SHANGHAI / "nodes.csv").set_index("osmid") @ [1j, np.cos(np.radians(31.2))]
    end = place[links.v].to_numpy()
    heading = np.exp(1j * np.angle(end - place[links.u].to_numpy()))
    exits = [
        sorted(np.flatnonzero(links.u == v), key=lambda a: np.angle(heading[a] / heading[k]))
        for k, v in enumerate(links.v)
    ]
    exits = np.array([[*each, *[-1] * (max(map(len, exits)) - len(each))] for each in exits])

    def seen(link: np.ndarray, goal: np.ndarray) -> pd.DataFrame:
        toward = np.exp(1j * np.angle(end[goal] - end[link]))
        state = {
            "link": link,
            "left": np.abs(end[goal] - end[link]),
            "x": end[goal].real,
            "y": end[goal].imag,
        }
        for k, following in enumerate(exits[link].T):
            state |= {
                f"open{k}": following >= 0,
                f"toward{k}": (toward / heading[following]).real * (following >= 0),
            }
            state |= {f"straight{k}": (heading[following] / heading[link]).real * (following >= 0)}
            state |= {f"last{k}": following == goal}
        return pd.DataFrame(state)

    def moves(table: pd.DataFrame) -> pd.DataFrame:
        by_trip = table.groupby("trip").link
        rows = table.assign(following=by_trip.shift(-1), goal=by_trip.transform("last")).dropna()
        taken = (exits[rows.link] == rows.following.to_numpy()[:, None]).argmax(1)
        return seen(rows.link.to_numpy(), rows.goal.to_numpy()).assign(
            id=rows.trip.values, t=rows.step.values, exit=taken
        )

    rows, slots = moves(train), list(range(exits.shape[1]))
    unseen = rows.iloc[[0] * len(links)].assign(link=links.link.values, id=-1 - links.link.values, weight=0)
    data = irl.PanelDataModule(
        pd.concat([rows.assign(weight=1), unseen], ignore_index=True),
        **{
            "id": "id",
            "time": "t",
            "action": "exit",
            "actions": slots,
            "weight": "weight",
            "categorical": "link",
        },
        state=[name for name in rows if name not in ("id", "t", "exit") and not name.startswith("open")],
        available={k: f"open{k}" for k in slots},
    )
    result, held = shared.fit(irl.BehaviorCloning(), data), moves(test)
    here, goal = (np.array([trip[end] for trip in trips]) for end in (0, -1))
    routes = [[link] for link in here]
    for _ in range(2 * max(map(len, trips))):
        here = np.where(here == goal, goal, exits[here, result.policy(seen(here, goal)).to_numpy().argmax(1)])
        for route, link in zip(routes, here, strict=True):
            route += [link] * int(link != route[-1])
    return np.log(result.policy(held, actions=held.exit)).mean(), routes


def measure(method: str, case: int | str) -> str:
    """The log-likelihood per move, and the likeliest route's overlap with the one driven."""
    (train, test), links = tables(case), pd.read_csv(SHANGHAI / "links.csv")
    trips = test.groupby("trip").link.agg(list).tolist()
    trips = trips[:: -(-len(trips) // ROUTED)]
    if method == SHORTEST:
        fit, routes = np.nan, shortest(links, trips)
    elif method == CLONED:
        fit, routes = cloned(links, train, test, trips)
    else:
        data = irl.RouteDataModule(train, links, nodes=SHANGHAI / "nodes.csv")
        result = shared.fit(MODELS[method](), data, max_steps=STEPS if "destination" in method else -1)
        sums = result.log_likelihood(test).sum()
        fit, routes = sums.log_likelihood / sums.moves, [result.route(trip[0], trip[-1]) for trip in trips]
    length = links.length.to_numpy()
    overlaps = [
        length[np.intersect1d(*pair)].sum() / length[np.union1d(*pair)].sum()
        for pair in zip(trips, routes, strict=True)
    ]
    return f"{fit:.4f}, " * (method != SHORTEST) + f"{100 * np.mean(overlaps):.1f}%"


def run() -> None:
    irl.fit, irl.RouteChoice  # noqa: B018 (these load on first use, which is not to be timed)
    result, seconds = shared.timed(borlange)
    print(f"Borlänge, in {seconds:.1f} s: {result.loglik / result.model.findings['rows']:.6f} a trip")
    print(pd.concat([result.params, result.std_errors], axis=1).round(4), end="\n\n")
    methods, cases = [SHORTEST, CLONED, *MODELS], [*SIZES, "new destinations"]
    cells = iter(shared.in_parallel(measure, [(method, case) for method in methods for case in cases]))
    shared.header("Shanghai", *(f"{case:,} trips" if isinstance(case, int) else case for case in cases))
    for method in methods:
        shared.row(method, *(next(cells) for _ in cases))
