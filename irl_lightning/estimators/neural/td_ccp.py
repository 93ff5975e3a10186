"""TD-CCP: Adusumilli and Eckardt, a utility φ(s,a)ᵀθ without a transition model.

With e = −σ log π̂ from a first stage, temporal-difference learning gives

    h(s,a) = φ(s,a) + βE[h(s′,a′) | s,a]        g(s,a) = βE[e(s′,a′) + g(s′,a′) | s,a]

and θ maximises the likelihood of π ∝ exp((hᵀθ + g)/σ). The next action a′ is averaged out under π̂.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from irl_lightning.data import Panel, Rows
from irl_lightning.data.rows import at_next
from irl_lightning.estimators.common.arguments import UtilityArgument, check_option
from irl_lightning.estimators.common.first_stage import FirstStage, LogPolicy, check_first_stage
from irl_lightning.estimators.common.next_value import NextValue, regression_descent
from irl_lightning.estimators.common.parametric import Inference, Parametric
from irl_lightning.estimators.common.stages import ClosedForm, Player, Stage
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.functions import Perceptron
from irl_lightning.nets.inputs import OneHot, Standardise
from irl_lightning.stats.covariance import Diagnosis, ScoreSums, diagnose
from irl_lightning.stats.exogenous import LastAction, find_last_action
from irl_lightning.stats.likelihood import Maximum, outer
from irl_lightning.stats.projection import check_projection, check_transitions
from irl_lightning.stats.td_moments import Terms, with_one

FOLDS = 5


class TDCCP(Parametric):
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
        first_stage: "logit", "frequency", "network", or your own module from the standardised state to
            features. By default "frequency" with a tabular basis, and otherwise "logit".
        network: Your own module for "avi", from the standardised state to features.
        detect_exogenous: If the state is a record of the last action plus columns that, by a test, no action
            moves, use each row's next state for every action. False gives the paper's estimator.
        fixed: Parameters to hold at given values.
        errors: "corrected" (the default if robust, and only then), "bhhh", "hessian", "cluster" or
            "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
    """

    linear_only = True
    record_columns: Tensor  # of a `LastAction`, if the state has one
    record_values: Tensor
    future_weights: Tensor  # [A, p, K + 1]: h − φ and g are β · basis @ future_weights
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
        first_stage: str | nn.Module | None = None,
        network: nn.Module | None = None,
        detect_exogenous: bool = True,
        fixed: dict[str, float] | None = None,
        errors: str | None = None,
        draws: int = 200,
        scale: float = 1.0,
    ) -> None:
        super().__init__(locals())
        check_option("method", method, ["linear", "avi"])
        check_option("basis", basis, ["splines", "tabular"])
        self.tabular = basis == "tabular"
        if first_stage is not None:
            check_first_stage(self.given["first_stage"])
        if method == "linear" and network is not None:
            raise ValueError("network is only used by method='avi'. Set that, or leave network out.")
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
            return self.given["errors"] != "bootstrap"
        tables = self.tabular or self.given["first_stage"] == "frequency"
        return not tables and self.given["errors"] in (None, "corrected")

    def build(self) -> None:
        super().build()
        kind, default = self.given["first_stage"], "frequency" if self.tabular else "logit"
        self.first_stage = FirstStage(default if kind is None else kind, self.schema)
        inputs = Standardise(self.schema)
        self.fixed = OneHot() if self.tabular else Splines(inputs)
        self.network = None
        if self.given["method"] == "avi":
            trunk = self.given["network"]
            trunk = Perceptron(inputs.size) if trunk is None else trunk
            self.network = NextValue(inputs, len(self.schema.actions), len(self.theta) + 1, trunk)
        self.register_buffer("record_columns", torch.empty(0, dtype=torch.long))
        for name in ("future_weights", "feature_units", "record_values"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        check_transitions(rows)
        self.keep_observed(rows)
        self.utility.check(rows.states)
        self.first_stage.prepare(rows)
        wanted = self.given["detect_exogenous"] and not self.tabular
        if record := find_last_action(rows, self.schema, self.rescale) if wanted else None:
            self.record_columns, self.record_values = record.columns, record.values
            others = [name for i, name in enumerate(self.schema.state) if i not in record.columns]
            self._details["Found not to depend on actions"] = ", ".join(others)
        self.fixed.prepare(replace(rows, states=self._market(rows.states)))
        features = self._utility(self._market(rows.states))[..., :-1].flatten(1)
        spread = features.std(0, correction=0)
        varies = spread > 1e-12 * features.abs().amax(0)
        self.feature_units = torch.stack([features.mean(0), torch.where(varies, 1 / spread, 0.0)])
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

    def basis(self, states: Tensor) -> Tensor:
        states = self._market(states)
        parts = [torch.ones_like(states[:, :1]), self.fixed(states)]
        if not self.tabular:
            centre, gain = self.feature_units
            parts.append(((self._utility(states)[..., :-1].flatten(1) - centre) * gain)[:, gain > 0])
        if self.network is not None:
            parts.append(self.network.network.hidden(states))
        return torch.cat(parts, 1)

    def reward(self, states: Tensor) -> Tensor:
        return self.utility(states, self.theta)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        reward, weights = self.reward(states), self.future_weights @ with_one(self.theta)
        return reward + self.discount * (self.basis(states) @ weights.T), reward

    def knows(self, states: Tensor) -> Tensor:
        return self.fixed(states).sum(1) > 0 if self.tabular else super().knows(states)

    def terms(self, rows: Rows, policy: LogPolicy | None = None) -> Terms:
        if policy is None:
            policy = self._policy = self._policy or self._first_policy(self.rows)
        rows = moves = rows.to(self.device)
        source = torch.arange(len(rows), device=self.device)
        if len(self.record_columns):
            rows, moves, source = LastAction(self.record_columns, self.record_values).every_action(rows)
        basis, utility = self.basis(rows.states), self._utility(rows.states)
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

    def stages(self) -> list[Stage]:
        stages = [*self.first_stage.descents(self), ClosedForm("td", self.solve)]
        if self.network is not None:
            # After each round of regressions the last layer jumps to its fixed point, which the iteration
            # itself would approach at rate β.
            stages.append(regression_descent(Player("avi", self.network, self.avi_loss), self, self.solve))
        return [*stages, ClosedForm("errors", self.conclude)]

    def begin(self) -> None:
        # A fit that resumes after the first fixed point needs its targets again.
        if self.course.stage > len(self.first_stage.descents(self)):
            self.solve()

    def solve(self) -> dict[str, Tensor]:
        """The TD fixed point on the basis, then θ by pseudo-likelihood."""
        terms = self.terms(self.rows)
        self.future_weights, fit, _ = terms.fixed_point(self.rescale, self.all_reduce, self.tabular)
        self.adopt(fit)
        if self.network is not None:
            values = terms.values(self.future_weights)
            self.network.rescale(values, terms.moves, self.all_reduce)
            self.freeze_target()
            self._targets = terms, values
        return {}

    def avi_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """Regress the previous round's h and e + g at s′ on (s,a)."""
        assert self.network is not None
        terms, values = self._targets
        if not self.full_batch:
            with torch.no_grad(), self.full_precision():
                terms = self.target.terms(batch)
                values = terms.values(self.future_weights)
        # Only the states that moves start from pass through the network.
        starts, index = terms.moves.index.unique(return_inverse=True)
        moves = replace(terms.moves, states=self._market(terms.moves.states[starts]), index=index)
        return self.network.loss(at_next(values, terms.moves), moves, share[terms.source])

    def estimate(self, times: Tensor | None = None) -> Maximum:
        rows = self.data.shard.panel.collapse(times).to(self.device)
        terms = self.terms(rows, self._first_policy(rows))
        return terms.fixed_point(self.rescale, self.all_reduce, self.tabular)[1]

    def infer(self) -> Inference:
        terms = self.terms(self.rows)
        policy, score = terms.score(self.future_weights, self.theta)
        counts, slopes = terms.rows.counts(), terms.q(self.future_weights)[..., :-1]
        diagnosis = diagnose(slopes, policy, counts, terms.rows.available, self.all_reduce)
        # Errors in h and g barely move the robust moment, so with it a sample's serve for all of a stream.
        if self.given["robust"] or self.data.sampled:
            return Inference(diagnosis, {"corrected": self._robust_stage(diagnosis)})
        if self.given["errors"] != "bootstrap":
            self._details["Standard errors"] = "naive; robust=True allows for the first stages"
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
            cause = "robust=True" if self.given["robust"] else "A streamed fit"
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
            self.adopt(Maximum(theta, distance < tolerance, iteration))
            if distance < tolerance:
                break
        if self.data.sampled:
            self._details["Rows behind h and g"] = len(self.data.panel)
        return sums.over_ranks(self.all_reduce).clustered(bread)
