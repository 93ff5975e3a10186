"""Route choice: recursive logit (Fosgerau et al. 2013), which is also Ziebart's maximum entropy model.

The state is a link and a destination, moves are certain, and nothing is discounted. A trip's log-likelihood
is the sum of its turns' rewards, less the value of its origin.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, reading_checkpoint
from irl_lightning.data import Rows, suggest
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import listing
from irl_lightning.data.numbered import numbers_of
from irl_lightning.data.routes.batch import TripBatch
from irl_lightning.data.routes.module import TURN, RouteDataModule
from irl_lightning.data.routes.network import RoadNetwork
from irl_lightning.data.routes.trips import Trips
from irl_lightning.dp.routes import NoValueError
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.routes.misfit import TurnCounts
from irl_lightning.estimators.routes.newton import TripLikelihood
from irl_lightning.estimators.routes.planner import FIRST_MARGIN, Block, Planner
from irl_lightning.losses.routes import excess, route_loss, trip_log_likelihoods
from irl_lightning.nets.turns import TurnNetwork
from irl_lightning.parametric.estimation import Estimation, Inference, UtilityForm
from irl_lightning.settings.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.covariance import ScoreSums, diagnose_from
from irl_lightning.stats.likelihood import Maximum

DESTINATION = "destination"
BATCH_DESTINATIONS = 32
RATE, DECAY, EMBEDDING_STD = 1e-2, 0.01, 0.15
SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)  # of a neural reward, beside its logit; held-out trips choose one
PROVEN = 3.0  # standard errors, by which a network must beat its logit to be trained on unwatched
COMPARED_DESTINATIONS, COMPARED_PLANS = 256, 32  # if they share a factorisation, and if each takes its own
PIECE_TURNS = 20_000  # a network's activations on more are not kept for the backward pass
SHARPNESS = 8.0  # of the bend that keeps a neural reward below zero for best paths
UNPINNED = (
    "Nothing pins the reward down: adding a value to the turns into a link, and taking it from the turns out "
    "of it, changes no route. Flows, and their change when a link is closed, do not depend on that."
)


class RouteChoice(Estimator):
    """The reward of each turn, from trips on a road network. It trains on a `RouteDataModule`.

    Args:
        utility: A formula in the columns of a turn and of the trips' context. The model is then recursive
            logit.
        parameters: Its parameters' names and start values. Any start will do.
        fixed: Parameters to hold at given values.
        reward: In place of a utility: "neural", a `nets.MLP`, or your own module that gives features.
        features: What a neural reward reads, beside an embedding of each link: columns of the turns or the
            context, and "destination". By default, all but the destination.
        horizon: Plan softly for so many turns, and by the best path after them (RHIP). By default, all the
            way.
        errors: For a utility: "hessian" (the default), "bhhh", "cluster" or "bootstrap".
        draws: How many times the bootstrap resamples the trips.
        lr: The learning rate of a neural reward. By default it is chosen, and falls at the end.
        weight_decay: The optimiser's weight decay.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    data_kind, tabulates, undiscounted = "routes", False, True
    instead = "routes. Use reward, route, sample_routes, flows or log_likelihood."
    transient: ClassVar[tuple[str, ...]] = ("_likelihood", "_design", "_linear", "_compared")
    # What the held-out trips chose, until the weights have taken it in: one of `SHARES`, and the weights to
    # end with, if not those that the last stage leaves.
    share = 1.0
    scored: Sequence[Tensor] = ()
    tame_ranges: Sequence[tuple[int, float, float]] = ()  # within which a network reads the context
    roads: RoadNetwork
    margin: Tensor  # the planner's
    taken: Tensor  # [T]: how often the training trips took each turn
    example: Tensor  # one trip's destination and context, for maps

    def __init__(
        self,
        *,
        utility: str | None = None,
        parameters: dict[str, float] | None = None,
        fixed: dict[str, float] | None = None,
        reward: NetworkArgument | None = None,
        features: list[str] | None = None,
        horizon: int | None = None,
        errors: str | None = None,
        draws: int = 200,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        super().__init__(1.0, 1.0)
        if (utility is None) == (reward is None):
            raise ValueError(
                'Give RouteChoice either a utility, such as "a * length + c", or reward="neural".'
            )
        if not isinstance(utility, str | None):
            raise ValueError(f"utility must be one formula, which serves every turn; got {utility!r}.")
        others = (
            {"features": features}
            if reward is None
            else {"parameters": parameters, "fixed": fixed, "errors": errors}
        )
        for name in (name for name, given in others.items() if given is not None):
            raise ValueError(
                f"{name} does not apply to {'a utility' if reward is None else 'a neural reward'}. Leave it "
                "out."
            )
        if reward is not None:
            check_option("reward", reward, ["neural"], module=True)
        if horizon is not None and (not isinstance(horizon, int) or horizon < 1):
            raise ValueError(f"horizon must be a whole number of turns, 1 or more; got {horizon!r}.")
        self.estimation = Estimation(
            UtilityForm({TURN: utility or 0.0}, parameters, fixed),
            errors,
            draws,
            kinds=("hessian", "bhhh", "cluster", "bootstrap"),
        )
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.encoder, self.lookahead = NetworkChoice(reward), horizon
        self.features = [features] if isinstance(features, str) else features

    @property
    def uses_gradients(self) -> bool:
        return self.encoder.value is not None

    @property
    def routes(self) -> RouteDataModule:
        assert isinstance(self.data, RouteDataModule)
        return self.data

    # ---- Building

    def check_data(self, data: DecisionData) -> None:
        if "roads" in vars(self) and not self.roads.same_roads(self.routes.network):
            self.findings, self.warm = {}, False
        self.roads = self.routes.tame_network if self.uses_gradients else self.routes.network
        self.tame_ranges = self.routes.tame_ranges

    def build(self) -> None:
        names, size = self.schema.state, len(self.roads.columns)
        asked = (
            (self.features or ()) if self.uses_gradients else re.findall(r"\w+", self.arguments["utility"])
        )
        for name in set(asked) & set(self.roads.unusable):
            raise ValueError(f"The network's column {name!r} cannot be used. {self.roads.unusable[name]}")
        self.register_constant("margin", torch.tensor(FIRST_MARGIN))
        self.register_empty("taken", "example")
        self._linear: tuple[np.ndarray, np.ndarray] | None = None
        self.by_destination = DESTINATION in (self.features or ())
        if self.uses_gradients:
            wanted = [
                name for name in (names if self.features is None else self.features) if name != DESTINATION
            ]
            for name in (name for name in wanted if name not in names):
                hint = suggest(name, names) or " A column of the trips must be in the data's `context`."
                raise ValueError(
                    f"features names {name!r}, and the columns are {listing([*names, DESTINATION])}.{hint}"
                )
            read = sorted({names.index(name) for name in wanted})
            self.network = TurnNetwork(self.schema, self.roads, read, self.by_destination, self.encoder.value)
        else:
            self.estimation.build(self)
            read = list(self.utility.columns)
        self.columns_read = read
        self.context = [column - size for column in read if column >= size]

    def planner(self, roads: RoadNetwork | None = None) -> Planner:
        """For its own network, or for a changed one."""
        roads = roads or self.roads
        return Planner(
            roads,
            roads.roads,
            self.lookahead,
            self.context,
            self.by_destination,
            int(self.margin),
            self.uses_gradients,
        )

    def prepare(self, rows: Rows) -> None:
        trips, self._linear = self.routes.trips.take(numbers_of(rows)), None
        self.taken = torch.from_numpy(np.bincount(trips.turns, minlength=len(self.roads.roads.tail))).double()
        self.example = torch.from_numpy(np.append(trips.destination[0], trips.context[0]))
        self.has_prior, self.share, self.scored = self.uses_gradients, 1.0, ()
        self._compared: dict[str, Any] = {}
        read = {self.schema.state[column] for column in self.columns_read}
        self.cautions += [
            doubt for names, doubt in self.routes.notes.doubts if not names or read & set(names)
        ]
        if short := int((np.diff(trips.starts) == 0).sum()):
            self.cautions.append(
                f"{short} trips have a single link, and so no turn. Check the trips' labels."
            )
        if self.uses_gradients and self.features is None and self.roads.unusable:
            self.cautions.append(
                f"The reward does not read {listing(self.roads.unusable)}, for missing values or too many "
                "labels. Mend those columns, or name the `features`."
            )
        if not self.uses_gradients:
            self.estimation.reset(self)
            states = torch.from_numpy(self.roads.columns_of(self.roads.roads.whole.turns, trips.context[0]))
            self.utility.check(states, torch.ones(len(states), 1, dtype=torch.bool))

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        return -(-data.n_train_rows * BATCH_DESTINATIONS // self.routes.n_destinations)

    def default_rates(self) -> tuple[float, float]:
        return RATE, DECAY

    # ---- Rewards, and the likelihood

    def turn_inputs(
        self, turns: np.ndarray, context: np.ndarray, destination: int, roads: RoadNetwork | None = None
    ) -> Tensor:
        """Return what the reward reads of some turns [n, D], for one trip's context and destination."""
        roads = roads or self.roads
        if self.uses_gradients:
            context = context.copy()
            for column, low, high in self.tame_ranges:
                context[column] = context[column].clip(low, high)
            return self.network.states(roads, turns, context, destination)
        return torch.from_numpy(roads.columns_of(turns, context)).to(self.device)

    def turn_rewards(self, inputs: Tensor) -> Tensor:
        """Return the rewards [n] of turns with these inputs."""
        if not self.uses_gradients:
            return self.utility(inputs, self.theta)[:, 0]
        reward = self.network(inputs)[:, 0]
        return reward if self.lookahead is None else -nn.functional.softplus(-reward, SHARPNESS)

    def rewards(
        self, turns: np.ndarray, context: np.ndarray, destination: int, roads: RoadNetwork | None = None
    ) -> Tensor:
        """Return the rewards of some turns, for one trip's context and destination."""
        inputs = self.turn_inputs(turns, context, destination, roads)
        if not self.uses_gradients:
            return self.turn_rewards(inputs)
        pieces = inputs.split(PIECE_TURNS)
        frugal = torch.is_grad_enabled() and (len(pieces) > 1 or self.planner().regional)
        return torch.cat(
            [
                checkpoint(self.turn_rewards, each, use_reentrant=False)
                if frugal
                else self.turn_rewards(each)
                for each in pieces
            ]
        )

    def blocks(self, trips: Trips) -> Iterator[Block]:
        return self.planner().blocks(trips, self.rewards)

    def of_trips(self, trips: Trips) -> Tensor:
        """Each trip's log-likelihood."""
        return self._with_excess(trips)[0]

    def _with_excess(self, trips: Trips) -> tuple[Tensor, Tensor]:
        """Return each trip's log-likelihood, and the `excess` of its rewards."""
        found = excesses = torch.zeros(len(trips), dtype=torch.float64, device=self.device)
        for block in self.blocks(trips):
            rows = (torch.from_numpy(block.rows).to(self.device),)
            found = found.index_put(rows, trip_log_likelihoods(block.reward, block.plan, block.paths))
            excesses = excesses.index_put(rows, excess(block.reward, block.lowered))
        return found, excesses

    def _of_batch(self, batch: TripBatch) -> tuple[Tensor, Tensor]:
        if not self.roads.same_roads(self.routes.network):
            raise ValueError("These trips are on another network than this RouteChoice was fitted on.")
        return self._with_excess(batch.trips)

    def loss(self, batch: Any) -> dict[str, Tensor]:
        return route_loss(*self._of_batch(batch), batch)

    def penalty(self) -> Tensor | None:
        if not self.has_prior:
            return None
        squares = torch.stack([each.square().sum() for each in self.network.feed.parameters()]).sum()
        return self.schedule.position.strength * 0.5 * squares / EMBEDDING_STD**2

    def figures(self, batch: Any) -> dict[str, Tensor]:
        loss = self.loss(batch)["choice"]
        return {"log_likelihood": -loss, "loss": loss}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Each trip's log-likelihood."""
        return self._of_batch(batch)[0]

    def log_likelihoods(self, rows: Rows) -> Tensor:
        return self.of_trips(self.routes.trips.take(numbers_of(rows)))

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        if not self.uses_gradients and pieces == [self.rows]:  # another pass could take minutes
            return self._likelihood.last.log_likelihood.to(self.device) / self.mass
        return super().mean_log_likelihood(pieces)

    # ---- Newton's method: for a utility, and for where a network starts

    def _trip_likelihood(self, tangent: Any, times: Tensor | None = None) -> TripLikelihood:
        rows = self.data.shard.rows
        weights = rows.weight if times is None else rows.weight * times.cpu()
        planner = replace(self.planner(), lowers=False, by_destination=False)
        trips = self.routes.trips.take(numbers_of(rows))
        return TripLikelihood(
            planner, tangent, trips, weights.numpy(), lambda each: self.all_reduce(each.to(self.device)).cpu()
        )

    def _utility_tangent(
        self, theta: np.ndarray, turns: np.ndarray, context: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def linearised(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offset, slopes = self.utility.linearise(
                torch.from_numpy(self.roads.columns_of(some, context)), torch.tensor(theta)
            )
            return offset[:, 0].numpy(), slopes[:, 0].numpy()

        if self.utility.linear and not self.context:
            self._linear = self._linear or linearised(self.roads.roads.whole.turns)
            offset, slopes = (each.take(turns, 0) for each in self._linear)
        else:
            offset, slopes = linearised(turns)
        return offset + slopes @ theta, slopes

    def estimate(self, times: Tensor | None = None) -> Maximum:
        likelihood, start = self._trip_likelihood(self._utility_tangent, times), self.theta.cpu()
        centre = 0 * start if self.utility.linear else start
        if times is None:
            self._likelihood, (start, self._design) = likelihood, likelihood.rough(start, centre)
            self.margin = self.margin.new_tensor(likelihood.planner.margin)
        maximum = likelihood.fit(start, centre)
        return replace(maximum, theta=maximum.theta.to(self.device))

    def infer(self) -> Inference:
        found = self._likelihood.last
        both = torch.stack([self._design + found.information, found.information]).to(self.device)
        diagnosis, panel = diagnose_from(both), self.data.shard.panel
        sums = ScoreSums.of(torch.from_numpy(found.scores).to(self.device), panel).over_ranks(self.all_reduce)
        covariances = sums.sandwiches(diagnosis, both[1])
        return Inference(diagnosis, {"hessian": covariances["hessian"]} | covariances)

    def start_training(self) -> None:
        if not self.uses_gradients:
            return
        self.monitor_rows = self.rows.take(self._few(self.rows))
        if not (self.warm or self.trainer.global_step):
            self.network.start.copy_(self._logit(rough=True, held=False))

    def _logit(self, *, rough: bool, held: bool) -> Tensor:
        """Fit a recursive logit of the turns' columns that the network reads, in the form of its `start`.

        Args:
            rough: Fit it to a few destinations, and from nothing. Otherwise go on from `start`.
            held: Whether the held-out trips count too.
        """
        network, rows = self.network, self.data.shard.rows
        plain = (
            network.inputs.source < len([c for c in network.columns if c < len(self.roads.columns)])
        ).cpu()
        used = torch.cat([plain.new_ones(1), plain])

        def tangent(
            theta: np.ndarray, turns: np.ndarray, context: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            inputs = network.inputs(network.states(self.roads, turns, context, 0)).cpu()
            slopes = np.column_stack([np.ones(len(turns)), inputs[:, plain].numpy()])
            return slopes @ theta, slopes

        likelihood = self._trip_likelihood(tangent, None if held else 1 - rows.held / rows.weight)
        likelihood.planner.context = []
        linear = network.start.cpu().double().clone()
        if rough:
            linear[used, 0] = likelihood.rough(0 * linear[used, 0], 0 * linear[used, 0])[0]
            self.margin = self.margin.new_tensor(likelihood.planner.margin)
        else:
            linear[used, 0] = likelihood.refined(linear[used, 0])
        return linear.to(network.start)

    def on_search_end(self) -> None:
        """Let the held-out trips choose how much of the network to keep, beside the logit of its columns.

        The last stage trains on those trips too, and nothing scores it. On few trips it learns their noise,
        and can lose more than a network gains that is not clearly better than the logit. Such a network
        ends with the weights that were scored.
        """
        if not (self.uses_gradients and self.held_batches and self.schedule.position.settled):
            return
        linear, heads, fits = self._logit(rough=False, held=False), self.network.heads(), []
        trained = [head.clone() for head in heads]
        for share in SHARES:
            self.network.shrink(share, linear)
            fits.append(torch.cat([self.of_trips(batch.trips) for batch in self.held_batches]))
            for head, weights in zip(heads, trained, strict=True):
                head.copy_(weights)
        gains = torch.stack(fits) - fits[-1]
        count, total, squares = self.all_reduce(torch.stack([gains.pow(k).sum(1) for k in range(3)])).cpu()
        best = int(total.nan_to_num(-torch.inf).argmax())
        spread = (squares - total.square() / count) * count / (count - 1)
        proven = total[best] > PROVEN * spread[best].sqrt()
        self.share = SHARES[best]
        self.scored = () if proven else [weights.cpu() for weights in self.schedule.copy_weights()]

    def _few(self, rows: Rows) -> Tensor:
        """The trips to about a batch of destinations, whose fit is logged after each epoch."""
        destinations = self.routes.trips.destination
        some = np.unique(destinations)[:: max(self.routes.n_destinations // BATCH_DESTINATIONS, 1)]
        return torch.from_numpy(np.isin(destinations[numbers_of(rows)], some)).to(self.device)

    def solve(self) -> None:
        if not self.uses_gradients:
            self.estimation.solve(self)
        for parameter, weights in zip(self.trainable(), self.scored, strict=False):
            parameter.detach().copy_(weights)
        if self.share < 1:
            self.network.shrink(self.share, self._logit(rough=False, held=True))
        self._compared = self._compare()
        if self.finished:  # an interrupted fit resumes from the weights as they were
            self.share, self.scored = 1.0, ()

    def _compare(self) -> dict[str, Any]:
        """Compare the turns of some trips with those expected. Every process takes the same trips."""
        trips, planner = self.routes.trips.take(numbers_of(self.data.rows)), self.planner()
        shared = not (planner.regional or self.lookahead or self.by_destination)
        keys = np.column_stack([trips.destination, trips.context[:, self.context]])
        plan = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        most = COMPARED_DESTINATIONS if shared else COMPARED_PLANS
        some = trips.take(np.flatnonzero(plan % (plan.max() // most + 1) == 0))
        try:
            counts = TurnCounts.of(self.roads, self.blocks(some))
        except NoValueError:  # the search has not found a maximum, and says so
            return {}
        return {
            "details": counts.details()
            | {"Share of the network, beside its logit": f"{self.share:.0%}" * (self.share < 1)},
            # Each of these faults also bends what the later ones compare.
            "warnings": counts.unpassed_nodes(trips)
            or counts.unused_parallels()
            or ([] if self.uses_gradients else counts.odd_classes()),
        }

    def describe(self) -> dict[str, Any]:
        found: dict[str, Any] = (
            self.estimation.describe(self)
            if not self.uses_gradients
            else {"identification": UNPINNED, "pinned_by": "nothing"}
        )
        details: dict[str, Any] = {
            "Links": len(self.roads.links),
            "Turns": len(self.roads.roads.tail),
            "Horizon": self.lookahead,
        }
        details["Links by which a region extends beyond its trips"] = (
            int(self.margin) if self.planner().regional else None
        )
        details |= self.routes.notes.mended | self._compared.get("details", {})
        found["warnings"] = [*found.get("warnings", []), *self._compared.get("warnings", [])]
        return found | {"details": found.get("details", {}) | {name: n for name, n in details.items() if n}}

    # ---- The checkpoint

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[CHECKPOINT_KEY]["roads"] = self.roads.to_plain()
        checkpoint[CHECKPOINT_KEY]["tame_ranges"] = list(self.tame_ranges)
        checkpoint[CHECKPOINT_KEY]["chosen"] = {"share": self.share, "weights": list(self.scored)}

    @reading_checkpoint()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.roads = RoadNetwork.from_plain(checkpoint[CHECKPOINT_KEY]["roads"])
        self.tame_ranges = checkpoint[CHECKPOINT_KEY].get("tame_ranges", ())
        chosen = checkpoint[CHECKPOINT_KEY].get("chosen", {})
        self.share, self.scored = chosen.get("share", 1.0), chosen.get("weights", ())
        super().on_load_checkpoint(checkpoint)
