"""A fitted route choice model."""

import json
import warnings
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

from irl_lightning.data import write_table
from irl_lightning.data.labels import listing
from irl_lightning.data.routes.module import ROLES
from irl_lightning.data.routes.trips import Trips, read_trips
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.routes.planner import Block
from irl_lightning.estimators.routes.route_choice import DESTINATION, RouteChoice
from irl_lightning.inference import flows
from irl_lightning.nets.modes import evaluating
from irl_lightning.places import locate, replacing
from irl_lightning.results.export import choose_format, warn_if_unfinished
from irl_lightning.results.files import check_file, is_writer
from irl_lightning.results.result import Result
from irl_lightning.results.torch_module import reward_module

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("csv", "parquet", "geojson")


class TurnReward(nn.Module):
    """A route model as the exporter takes one: a reward of a table of inputs."""

    def __init__(self, model: RouteChoice) -> None:
        super().__init__()
        self.model, self.device = model, model.device
        self.schema = model.network.schema if model.uses_gradients else model.schema

    def reward(self, inputs: Tensor) -> Tensor:
        return self.model.turn_rewards(inputs)[:, None]


class RouteResult(Result):
    """What `fit` returns for a `RouteChoice`. Links and destinations go by the user's own labels.

    `context` maps the trips' columns that the reward reads, if it reads any, to one trip's values.
    """

    model: RouteChoice

    @staticmethod
    def _serves(model: Estimator) -> bool:
        return isinstance(model, RouteChoice)

    def reward(self, context: Mapping[str, Any] | None = None) -> pd.DataFrame:  # type: ignore[override]
        """A row for each turn: link, next_link and reward. `context` may have to name a "destination"."""
        model = self.model
        with evaluating(model):
            reward = model.rewards(model.roads.roads.whole.turns, *self._trip(context))
        return model.roads.turn_table().assign(reward=reward.cpu().numpy())

    def to_torch(self, context: Mapping[str, Any] | None = None) -> nn.Module:
        """The reward as a module of plain PyTorch operations, from the inputs of N turns [N, D] to [N, 1].

        The module's `columns` name the D inputs, with labels as codes. Its `inputs` hold those of every turn
        in this `context`, in the order of `reward(context)`.
        """
        warn_if_unfinished(self.model)
        inputs = self.model.turn_inputs(self.model.roads.roads.whole.turns, *self._trip(context))
        module: Any = reward_module(reward := TurnReward(self.model))
        module.register_buffer("inputs", inputs.cpu())
        module.columns = [name.strip() for name in reward.schema.state]
        return module

    def _trip(self, context: Mapping[str, Any] | None) -> tuple[np.ndarray, int]:
        """Return the encoded context and the destination of the trip that the user describes."""
        model, goal, given = self.model, 0, self._given(context, DESTINATION * self.model.by_destination)
        if model.by_destination:
            if DESTINATION not in given:
                raise ValueError(
                    f"This reward depends on the destination. Give context={{'{DESTINATION}': ...}}."
                )
            goal = model.roads.targets.require(given[DESTINATION], lambda _: "`context`", "a destination")[0]
        return flows.read_context(model, given)[0], goal

    def route(self, origin: Any, destination: Any, context: Mapping[str, Any] | None = None) -> list[Any]:
        """The links of the likeliest route, from the link `origin` on."""
        block = self._plan(origin, destination, context)
        return self._labels(block, block.plan.likeliest(block.paths.origin[0], 0))

    def sample_routes(
        self,
        origin: Any,
        destination: Any,
        n: int = 1,
        context: Mapping[str, Any] | None = None,
        *,
        seed: int = 0,
    ) -> pd.DataFrame:
        """n routes drawn from the model, as a table of trip, step and link."""
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n must be a whole number of 1 or more; got {n!r}.")
        block = self._plan(origin, destination, context)
        trip, links = block.plan.sample(block.paths.origin.repeat(n), 0, np.random.default_rng(seed))
        return pd.DataFrame(
            {
                "trip": trip,
                "step": np.arange(len(trip)) - trip.searchsorted(trip),
                "link": self._labels(block, links),
            }
        )

    def flows(
        self, demand: Any, *, closed: Any = None, slowed: Mapping[str, Mapping[Any, float]] | None = None
    ) -> pd.DataFrame:
        """The expected `flow` on each link. After a change, also its `baseline` and the `change`.

        Rewards do not respond to congestion. Trips that have no route are left out, with a warning, and
        counted in `attrs["stranded"]`.

        Args:
            demand: A table or its file, with `origin`, `destination`, any context, and optionally how many
                `trips`.
            closed: A link, or a list of them, that no trip may enter or leave.
            slowed: Factors for an attribute of the turns into some links, as in {"minutes": {17: 2.0}}.
        """
        model, (wanted, counts) = self.model, flows.read_demand(self.model, demand)
        network = None if closed is None and slowed is None else flows.changed(model, closed, slowed)
        flow, stranded = flows.link_flows(model, wanted, counts, network)
        table = pd.DataFrame({"flow": flow}, model.roads.links.index.rename("link"))
        if network is not None:
            table["baseline"] = flows.link_flows(model, wanted, counts)[0]
            table["change"] = table["flow"] - table["baseline"]
        table.attrs["stranded"] = float(counts[stranded].sum())
        if stranded.any():
            warnings.warn(
                f"{counts[stranded].sum():,g} trips have no route, and are left out; the first are in row "
                f"{stranded.argmax()} of `demand`, counted from 0.",
                stacklevel=2,
            )
        return table

    def plot_flows(self, table: pd.DataFrame) -> "Figure":
        """A map of a table from `flows`: of the change if it has one, and else of the flow."""
        from irl_lightning.plots.maps import draw_map
        from irl_lightning.plots.plot import house_style

        self._require_coordinates("A map")
        name = "change" if "change" in table else "flow"
        values = table[name].reindex(self.model.roads.links.index).to_numpy(float)
        with house_style():
            return draw_map(
                self.model.roads,
                values,
                "Flow" if name == "flow" else "Change in flow",
                signed=name == "change",
            ).figure

    def log_likelihood(self, trips: Any) -> pd.DataFrame:
        """Of other trips, in a table like the training one: each one's log_likelihood and moves."""
        model, settings = self.model, self._config.get("data", {})
        names = {role: settings.get(role, role) for role in ROLES}
        found = read_trips(
            trips, model.roads, names, flows.context_names(model), settings.get("invalid", "error")
        )
        found.trips.context = flows.read_context(model, found.firsts)
        with evaluating(model):
            columns = {
                "log_likelihood": model.of_trips(found.trips).cpu().numpy(),
                "moves": np.diff(found.trips.starts),
            }
        return pd.DataFrame(columns, pd.Index(found.firsts[names["trip"]]))

    def export(  # type: ignore[override]
        self,
        path: str | PathLike[str],
        format: str | None = None,
        *,
        context: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write `reward(context)` as "csv", "parquet" or "geojson", which draws the link a turn enters."""
        if not is_writer():
            return
        format = choose_format(file := locate(path), format, FORMATS)
        check_file(file, overwrite)
        warn_if_unfinished(self.model)
        table, network = self.reward(context), self.model.roads
        if format != "geojson":
            write_table(table, file)
            return
        self._require_coordinates("GeoJSON")
        assert network.shapes is not None
        points, starts = network.shapes.points, network.shapes.starts
        with replacing(file) as scratch, scratch.open("w", encoding="utf-8") as text:
            text.write('{"type": "FeatureCollection", "features": [\n')
            for turn, (row, head) in enumerate(
                zip(table.itertuples(index=False), network.roads.head, strict=True)
            ):
                line = {"type": "LineString", "coordinates": points[starts[head] : starts[head + 1]].tolist()}
                text.write(
                    ",\n" * bool(turn)
                    + json.dumps({"type": "Feature", "properties": row._asdict(), "geometry": line})
                )
            text.write("\n]}\n")

    def _require_coordinates(self, what: str) -> None:
        if self.model.roads.shapes is None:
            raise ValueError(
                f"{what} needs coordinates. Fit on a table of links that has `geometry`, or give `nodes`."
            )

    def _given(self, context: Mapping[str, Any] | None, also: str = "") -> pd.DataFrame:
        read = [*flows.context_names(self.model), *filter(None, [also])]
        if not isinstance(context, Mapping | None) or set(context or {}) - set(read):
            raise ValueError(
                f"`context` must map what this reward reads of a trip ({listing(read) or 'nothing'}) to "
                f"values; got {context!r}."
            )
        return pd.DataFrame([dict(context or {})], index=[0])

    def _plan(self, origin: Any, destination: Any, context: Mapping[str, Any] | None) -> Block:
        table = self._given(context).assign(origin=[origin], destination=[destination])
        wanted: Trips = flows.read_wanted(self.model, table, lambda _: "the arguments")
        if not (blocks := list(flows.planned(self.model, wanted))):
            raise ValueError(f"No route leads from the link {origin!r} to {destination!r}.")
        return blocks[0]

    def _labels(self, block: Block, links: np.ndarray) -> list[Any]:
        return self.model.roads.links.index[block.plan.region.links[links]].tolist()
