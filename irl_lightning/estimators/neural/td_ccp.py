"""TD-CCP: Adusumilli and Eckardt, a utility φ(s,a)ᵀθ without a transition model.

With e = −σ log π̂ from a first stage, temporal-difference learning gives

    h(s,a) = φ(s,a) + βE[h(s′,a′) | s,a]        g(s,a) = βE[e(s′,a′) + g(s′,a′) | s,a]

and θ maximises the likelihood of π ∝ exp((hᵀθ + g)/σ). The next action a′ is averaged out under π̂.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from irl_lightning.data import Panel, Rows
from irl_lightning.data.batch import Batch, Observations
from irl_lightning.data.rows import at_next
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.losses import cloning_loss, td_ccp_loss
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.design import Design, design_inputs, is_flat
from irl_lightning.nets.inputs import OneHot
from irl_lightning.nets.modes import evaluating, without_autocast
from irl_lightning.nets.network import Network
from irl_lightning.parametric.estimation import Estimation, Inference, Tangent, UtilityForm
from irl_lightning.parametric.first_stage import FirstStage, LogPolicy, check_first_stage
from irl_lightning.recipe import RECIPE
from irl_lightning.settings.arguments import (
    NetworkArgument,
    NetworkChoice,
    UtilityArgument,
    check_option,
)
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.covariance import Diagnosis, ScoreSums, diagnose
from irl_lightning.stats.exogenous import LastAction, find_last_action
from irl_lightning.stats.likelihood import Maximum, log_likelihood, outer
from irl_lightning.stats.projection import check_projection, check_transitions
from irl_lightning.stats.td_moments import Terms, with_one

FOLDS = 5
CLEARLY_BETTER = 10.0  # nats


class TDCCP(Estimator):
    """The parameters of a linear utility, on continuous or discrete states.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action, linear in `parameters`; or a module from raw states to utilities.
        parameters: The utility's parameters, by name.
        method: "linear" solves the TD fixed point on a basis. "avi" adds the features of a network that is
            trained by approximate value iteration.
        robust: End with the locally robust stage, cross-fitted by id. Without it or a bootstrap, the
            standard errors ignore that h and g are estimates.
        basis: "splines" (the state, its products, linear splines and the utility's features) or "tabular".
        first_stage: "logit", "frequency", "network", or a module that gives features. By default
            "frequency" with a tabular basis, "network" for images or embedded categories, and else "logit".
        network: The encoder for "avi": `nets.MLP`, `nets.CNN`, or your own module that gives features.
        detect_exogenous: If the state is a record of the last action plus columns that, by a test, no action
            moves, use each row's next state for every action. False gives the paper's estimator.
        fixed: Parameters to hold at given values.
        errors: "corrected" (the default if robust, and only then), "bhhh", "hessian", "cluster" or
            "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    transient: ClassVar[tuple[str, ...]] = ("_policy", "_flows")
    _dropped = False  # the network's features are left out of the fixed point
    record_columns: Tensor  # of a `LastAction`, if the state has one
    record_values: Tensor
    future_weights: Tensor  # [A, p, K + 1]: h − φ and g are β · basis @ future_weights
    future_offset: Tensor  # [K + 1]: the network's outputs are the futures less this, in units of the next
    future_unit: Tensor
    feature_units: Tensor  # [2, A·K]: centre and inverse spread of the utility's features in the basis

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        method: str = "linear",
        robust: bool = False,
        basis: str = "splines",
        first_stage: NetworkArgument | None = None,
        network: NetworkArgument | None = None,
        detect_exogenous: bool = True,
        fixed: dict[str, float] | None = None,
        errors: str | None = None,
        draws: int = 200,
        scale: float = 1.0,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount, scale)
        self.lifetime = check_lifetime(horizon)
        self.estimation = Estimation(UtilityForm(utility, parameters, fixed), errors, draws, linear_only=True)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        self.avi, self.robust, self.detect_exogenous = method == "avi", robust, detect_exogenous
        self.first_kind, self.encoder = NetworkChoice(first_stage), NetworkChoice(network)
        check_option("method", method, ["linear", "avi"])
        check_option("basis", basis, ["splines", "tabular"])
        self.tabular = basis == "tabular"
        if first_stage is not None:
            check_first_stage(first_stage)
        if network is not None:
            check_option("network", network, ["neural"], module=True)
        if method == "linear" and network is not None:
            raise ValueError("network is only used by method='avi'. Set that, or leave network out.")
        trained = self.avi or first_stage not in (None, "logit", "frequency")
        for name in ("lr", "weight_decay", "optimizer", "lr_scheduler"):
            if not trained and getattr(self, name) is not None:
                raise ValueError(f"{name} needs a network to train: method='avi', or first_stage='network'.")
        if method == "avi" and self.tabular:
            raise ValueError(
                "basis='tabular' already spans every function of the state; use method='linear'."
            )
        if errors is not None and robust != (errors == "corrected"):
            raise ValueError(
                "errors='corrected' and robust=True go together. Leave errors out, or change robust."
            )

    @property
    def streams(self) -> bool:
        if not self.data.sampled:
            return self.estimation.errors != "bootstrap"
        tables = self.tabular or self.first_kind.value == "frequency"
        return not tables and self.estimation.errors in (None, "corrected")

    @property
    def uses_gradients(self) -> bool:
        return self.network is not None or self.first_stage.network is not None

    def plan(self, rows: Rows) -> Design:
        if not self.avi and not is_flat(self.schema):
            raise ValueError("For images or sequences, TDCCP needs a network. Set method='avi'.")
        own = [choice.value for choice in (self.encoder, self.first_kind) if choice.is_users]
        return design_inputs(own[0] if own else "neural", self.schema) if self.avi else Design()

    def build(self) -> None:
        self.estimation.build(self)
        default = "frequency" if self.tabular else "logit" if self.design.linear is None else "network"
        kind, encoder = self.first_kind.value, self.encoder.value
        self.first_stage = FirstStage(default if kind is None else kind, self.schema, self.design)
        self.fixed = OneHot() if self.tabular else Splines(self.design.inputs(self.schema))
        self.network = None
        if self.avi:
            n_outputs = len(self.schema.actions) * (len(self.theta) + 1)
            self.network = Network(
                self.schema, n_outputs, "neural" if encoder is None else encoder, self.design
            )
        self.register_constant("record_columns", torch.empty(0, dtype=torch.long))
        self.register_empty(
            "future_weights", "future_offset", "future_unit", "feature_units", "record_values"
        )

    def prepare(self, rows: Rows) -> None:
        self.estimation.reset(self)
        check_transitions(rows)
        keep_observed(self, rows)
        self.utility.check(rows.states, rows.available)
        self.first_stage.prepare(rows)
        self.record_columns = self.record_columns[:0]
        wanted = self.detect_exogenous and not self.tabular and self.design.linear is None
        if record := find_last_action(rows, self.schema, self.rescale) if wanted else None:
            self.record_columns, self.record_values = record.columns, record.values
            others = [name for i, name in enumerate(self.schema.state) if i not in record.columns]
            self.estimation.details["Found not to depend on actions"] = ", ".join(others)
        self.fixed.prepare(replace(rows, states=self._market(rows.states)))
        features = self._utility(self._market(rows.states))[..., :-1].flatten(1)
        spread = features.std(0, correction=0)
        varies = spread > 1e-12 * features.abs().amax(0)
        self.feature_units = torch.stack([features.mean(0), torch.where(varies, 1 / spread, 0.0)])
        with evaluating(self):
            size = self.basis(rows.states[:1]).shape[1]
        joint = "Merge rare actions or states, or use NFXP, whose transitions stay sparse."
        check_projection(rows, size, exact=self.tabular, joint=joint)
        self.future_weights = features.new_zeros(len(self.schema.actions), size, len(self.theta) + 1)
        self._policy: LogPolicy | None = None

    def _utility(self, states: Tensor) -> Tensor:
        """φ, then the utility's known part: [n, A, K + 1]."""
        offset, features = self.utility.linearise(states)
        return torch.cat([features, offset[..., None]], 2)

    def _market(self, states: Tensor) -> Tensor:
        """The states as far as they bear on the future."""
        return (
            LastAction(self.record_columns, self.record_values).forget(states)
            if len(self.record_columns)
            else states
        )

    def basis(self, states: Tensor, *, learned: bool = True) -> Tensor:
        states = self._market(states)
        parts = [torch.ones_like(states[:, :1]), self.fixed(states)]
        if not self.tabular:
            centre, gain = self.feature_units
            parts.append(((self._utility(states)[..., :-1].flatten(1) - centre) * gain)[:, gain > 0])
        if self.network is not None and learned:
            parts.append(self.network.hidden(states))
        return torch.cat(parts, 1)

    def reward(self, states: Tensor) -> Tensor:
        return self.utility(states, self.theta)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        reward, weights = self.reward(states), self.future_weights @ with_one(self.theta)
        return reward + self.discount * (self.basis(states) @ weights.T), reward

    def knows(self, states: Tensor) -> Tensor:
        return self.fixed(states).sum(1) > 0 if self.tabular else super().knows(states)

    def terms(self, rows: Rows, policy: LogPolicy | None = None, *, learned: bool = True) -> Terms:
        if policy is None:
            policy = self._policy = self._policy or self._first_policy(self.rows)
        rows = moves = rows.to(self.device)
        source = torch.arange(len(rows), device=self.device)
        if len(self.record_columns):
            rows, moves, source = LastAction(self.record_columns, self.record_values).every_action(rows)
        basis, utility = self.basis(rows.states, learned=learned), self._utility(rows.states)
        if learned and self._dropped and self.network is not None:
            basis[:, -self.network.width :] = 0.0
        return Terms(
            rows,
            basis,
            utility,
            policy(rows.states, rows.available),
            self.discount,
            self.scale,
            moves,
            source,
        )

    def _first_policy(self, rows: Rows) -> LogPolicy:
        return self.first_stage.fit(rows, self.all_reduce, self.gather)

    # ---- Training

    def default_rates(self) -> tuple[float, float]:
        lr, decay = super().default_rates()
        return (lr if is_flat(self.schema) else RECIPE.tensor_rate), decay

    def start_training(self) -> None:
        """Until training ends, the model answers without the network's features, which are still moving."""
        self._policy, self._dropped = None, False
        self.estimation.details.pop("The network's features", None)
        self._flows: tuple[Observations, Tensor, Tensor] | None = None
        if not self.uses_gradients:
            return
        terms = self.terms(self.monitor_rows, self._first_policy(self.monitor_rows), learned=False)
        weights, fit, _ = terms.fixed_point(self.rescale, self.all_reduce, self.tabular)
        self.future_weights = torch.zeros_like(self.future_weights)
        self.future_weights[:, : weights.shape[1]], self.theta = weights, fit.theta
        if not self.future_unit.numel():
            moves = terms.moves
            targets, weight = at_next(terms.values(weights), moves), moves.weight * moves.has_next
            weight = weight / self.all_reduce(weight.sum())
            self.future_offset = self.all_reduce(weight @ targets)
            spread = self.all_reduce(weight @ (targets - self.future_offset).square()).sqrt()
            self.future_unit = spread.clamp(min=1e-6 * self.future_offset.abs() + 1e-12)
        if self.first_stage.network is None:
            self._policy = self._first_policy(self.rows)

    def refresh_predictions(self) -> None:
        """A validation, and the checkpoint that it chooses, should speak of the network as it now is."""
        if self.uses_gradients and self.trainer.validating:
            terms = self.terms(self.monitor_rows, self._first_policy(self.monitor_rows))
            self.future_weights, fit, _ = terms.fixed_point(self.rescale, self.all_reduce, self.tabular)
            self.theta = fit.theta

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """The first stage's `choice`, if it is a network, and approximate value iteration's `avi`."""
        first, terms = self.first_stage.network, {}
        if first is not None:
            terms = cloning_loss(first(batch.observations), batch)
        if self.network is None:
            return terms
        with torch.no_grad():
            next_futures, (flows, policy) = self._futures(batch.next_observations), self._next_flows(batch)
        futures = self._futures(batch.observations)
        spread = self.future_unit
        return terms | td_ccp_loss(
            futures, next_futures, flows, policy, batch, discount=self.discount, spread=spread
        )

    def _futures(self, observations: Observations) -> Tensor:
        """The network's (h − φ)/β and g/β: [N, A, K + 1]."""
        assert self.network is not None
        if len(self.record_columns):
            observations = self._market(self.schema.flatten(observations))
        return self.future_offset + self.future_unit * self.network(observations).unflatten(
            1, (len(self.schema.actions), -1)
        )

    def _next_flows(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """φ and e at the next states, [N, A, K + 1], and π̂ there."""
        observations, first = batch.next_observations, self.first_stage.network
        if (
            first is None and self._flows is not None and self._flows[0] is observations
        ):  # the full batch again
            return self._flows[1:]
        states, available = self.schema.flatten(observations), batch.next_available
        if available is None:
            available = states.new_ones(len(states), len(self.schema.actions), dtype=torch.bool)
        with without_autocast(self.device):
            if first is None:
                assert self._policy is not None
                log_p = self._policy(states, available)
            else:
                log_p = log_policy(first(observations), available, 1.0)
            flows = self._utility(states)
        flows[..., -1] -= self.scale * log_p.where(available, 0.0)
        self._flows = observations, flows, log_p.exp()
        return self._flows[1:]

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        # The normal log-likelihood; the floor ends the pursuit of transitions that are deterministic.
        later = [0.5 * (terms["avi"] + 1e-3).log()] if "avi" in terms else []
        return torch.stack([*later, *(term for name, term in terms.items() if name != "avi")]).sum()

    # ---- Closed forms

    def solve(self) -> None:
        """The TD fixed point on the basis, then θ by pseudo-likelihood.

        A network's features can extrapolate so wildly that the fixed point needs a crushing ridge. If the
        choices are then explained clearly worse than without them, they are left out.
        """
        tried = []
        for dropped in (False, True) if self.avi else (False,):
            self._dropped = dropped
            terms = self.terms(self.rows)
            weights, fit, _ = terms.fixed_point(self.rescale, self.all_reduce, self.tabular)
            q, rows = terms.q(weights) @ with_one(fit.theta), terms.rows
            nats = self.rescale * self.all_reduce(
                log_likelihood(q, rows.counts(), rows.available, self.scale)
            )
            tried.append((float(nats) - CLEARLY_BETTER * dropped, dropped, weights, fit))
        _, self._dropped, self.future_weights, fit = max(tried, key=lambda each: each[0])
        if self._dropped:
            self.estimation.details["The network's features"] = (
                "left out; the choices are explained better without"
            )
        self.estimation.solve(self, fit)

    def describe(self) -> dict[str, Any]:
        return self.estimation.describe(self)

    def _fit_on(self, times: Tensor | None) -> tuple[Tensor, Maximum]:
        rows = self.data.shard.panel.collapse(times).to(self.device)
        terms = self.terms(rows, self._first_policy(rows))
        return terms.fixed_point(self.rescale, self.all_reduce, self.tabular)[:2]

    def estimate(self, times: Tensor | None = None) -> Maximum:
        return self._fit_on(times)[1]

    def tangent(self, theta: Tensor, times: Tensor) -> Tangent:
        terms = self.terms(self.data.panel.as_rows())
        q, available = (
            terms.q(self._fit_on(times)[0])[terms.rows.index],
            terms.rows.available[terms.rows.index],
        )
        return Tangent.of(q @ with_one(theta), q[..., :-1], available, self.scale)

    def settle(self, theta: Tensor, times: Tensor) -> None:
        keep_observed(self, self.data.panel.collapse(times))
        self.theta, self.future_weights = theta, self._fit_on(times)[0]

    def infer(self) -> Inference:
        terms = self.terms(self.rows)
        policy, score = terms.score(self.future_weights, self.theta)
        counts, slopes = terms.rows.counts(), terms.q(self.future_weights)[..., :-1]
        diagnosis = diagnose(slopes, policy, counts, terms.rows.available, self.all_reduce)
        # Errors in h and g barely move the robust moment, so with it a sample's serve for all of a stream.
        if self.robust or self.data.sampled:
            return Inference(diagnosis, {"corrected": self._robust_stage(diagnosis)})
        if self.estimation.errors != "bootstrap":
            self.estimation.details["Standard errors"] = "naive; robust=True allows for the first stages"
        hessian = self.all_reduce(outer(counts.sum(1, keepdim=True) * policy, score))
        sums = ScoreSums.zero(self.theta)
        for panel in self.data.panels():
            terms = self.terms(panel.as_rows())
            rows, score = terms.rows, terms.score(self.future_weights, self.theta)[1]
            sums += ScoreSums.of(score[rows.index, rows.action], panel)
        return Inference(diagnosis, sums.over_ranks(self.all_reduce).sandwiches(diagnosis, hessian))

    def _fit_fold(self, fold: int) -> tuple[LogPolicy, Tensor, Tensor]:
        """π̂, and the weights of h, g and λ, from the ids of the other folds."""
        panel = self.data.shard.panel
        rows = panel.collapse(panel.key % FOLDS != fold).to(self.device)
        policy = self._first_policy(rows)
        others = self.terms(rows, policy)
        weights, fit, projection = others.fixed_point(self.rescale, self.all_reduce, self.tabular)
        return (
            policy,
            weights,
            others.correction(weights, fit.theta, projection, self.all_reduce) * self.rescale,
        )

    def _robust_stage(self, diagnosis: Diagnosis) -> Tensor:
        """Solve the corrected moment, with each id's π̂, h, g and λ fitted on the other folds."""
        if (n_ids := self.data.counts["ids"]) < 2 * FOLDS:
            cause = "robust=True" if self.robust else "A streamed fit"
            raise ValueError(f"{cause} cross-fits over ids and needs {2 * FOLDS}; there are {n_ids}.")
        folds = [self._fit_fold(fold) for fold in range(FOLDS)]

        def pieces() -> Iterator[tuple[Panel, Terms, Tensor, Tensor]]:
            for panel in self.data.panels():
                for fold, (policy, weights, correction) in enumerate(folds):
                    part = panel.select(panel.key % FOLDS == fold)
                    yield part, self.terms(part.as_rows(), policy), weights, correction

        # Each step on a stream is a pass over it, from a start that is only as precise as the sample.
        streamed = self.data.counts["used"] > self.all_reduce(
            self.theta.new_tensor(len(self.data.shard.panel))
        )
        kept = [] if streamed else list(pieces())
        tolerance, reach = 1e-2 if streamed else 1e-10, 3 * (self.mass_in_all / self.mass) ** 0.5
        for iteration in range(1, 51):
            sums = ScoreSums.zero(self.theta)
            moment, slope = torch.zeros_like(self.theta), torch.zeros_like(sums.by_id)
            for panel, terms, weights, correction in kept or pieces():
                moments, part = terms.robust_moment(weights, correction, self.theta)
                moment, slope = moment + terms.rows.weight @ moments, slope + part
                sums += ScoreSums.of(moments, panel)
            slope = self.all_reduce(slope)
            bread = diagnosis.inverse(slope)
            step = bread @ self.all_reduce(moment)
            distance = abs(float(step @ slope @ step))  # in squared standard errors
            theta = self.theta + step * min(1.0, reach / (distance + 1e-300) ** 0.5)
            self.estimation.adopt(self, Maximum(theta, distance < tolerance, iteration))
            if distance < tolerance:
                break
        if self.data.sampled:
            self.estimation.details["Rows behind h and g"] = len(self.data.panel)
        return sums.over_ranks(self.all_reduce).clustered(bread)
