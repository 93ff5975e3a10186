"""The base of the estimators that train one network of the state."""

from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.estimators.common.cautions import doubtful_controls
from irl_lightning.estimators.common.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.losses.terms import masked
from irl_lightning.nets.control import PolicyNetwork
from irl_lightning.nets.design import Design, design_inputs, is_flat, size_default
from irl_lightning.nets.encoders import MLP
from irl_lightning.nets.network import Network
from irl_lightning.nets.tables import QTable
from irl_lightning.recipe import RECIPE
from irl_lightning.stats.calibration import calibration_sums
from irl_lightning.stats.likelihood import fit_basis_logit
from irl_lightning.stats.screening import relevant_columns

LOGIT_ROWS, LOGIT_WEIGHTS = 8_000, 48
SCREENED_ACTIONS, SCREENED_INPUTS = 20, 512
CHECKED_ROWS, CALIBRATED_ACTIONS = 20_000, 32


class NeuralEstimator(Estimator):
    """A network and a loss. A subclass writes `loss` and `forward`, and may widen `n_outputs`.

    `self.network(observations)` gives [N, n_outputs]. Its first columns, one for each action, start near the
    log-odds of the choices. The base supplies the optimiser, early stopping, logging and checkpoints.

    Args:
        discount: β, at least 0 and below 1.
        scale: σ, the scale of the shocks.
        q: "neural", "linear", "tabular", `nets.MLP`, `nets.CNN`, or your own module that gives features.
        screen: Leave the state columns that show no sign of mattering out of the default network.
        prior: Give an MLP on many columns the prior that favours few mixtures of them.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay. By default it is chosen from the data.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    network: Network | QTable

    def __init__(
        self,
        *,
        discount: float,
        scale: float = 1.0,
        q: NetworkArgument = "neural",
        screen: bool = True,
        prior: bool = True,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        super().__init__(discount, scale)
        check_option("q", q, ["neural", "linear", "tabular"], module=True)
        self.q, self.screen, self.prior = NetworkChoice(q), screen, prior
        self.kind = q if isinstance(q, str) else "neural"
        self.tabular = self.kind == "tabular"
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)

    @property
    def n_actions(self) -> int:
        return len(self.schema.actions)

    @property
    def n_outputs(self) -> int:
        """The width of the network's output."""
        return self.n_actions

    def describe(self) -> dict[str, Any]:
        """`identification` says what pins the reward down; `warnings` and `details` may join it."""
        text = "Nothing pins the reward down: it is one of many that explain the choices equally well."
        return {"identification": text}

    # ---- Building

    @property
    def descends(self) -> bool:
        return True

    @property
    def convex(self) -> bool:
        return self.kind != "neural"

    @property
    def streams(self) -> bool:
        return not (self.tabular and self.data.sampled)

    def needed_columns(self) -> tuple[int, ...]:
        """The state columns that screening must keep."""
        return ()

    def plan(self, rows: Rows) -> Design:
        if self.kind != "neural":
            if self.schema.controls:
                raise ValueError(
                    f"q={self.kind!r} takes discrete actions, and these are continuous. Leave it out."
                )
            return Design()
        design = design_inputs(self.q.value, self.schema)
        if isinstance(self.q.value, str) and not design.images:
            cheap = self.n_actions <= SCREENED_ACTIONS and design.inputs(self.schema).size <= SCREENED_INPUTS
            if self.screen and cheap and is_flat(self.schema) and not self.schema.controls:
                needed = (*self.needed_columns(), *design.embedded)
                design.kept = relevant_columns(rows, self.schema, self.rescale, needed, design.linear)
            self.keep_columns(design.kept)
            size_default(design, self.data.n_train_rows)
        return design

    def build(self) -> None:
        if self.schema.controls:
            self.network = PolicyNetwork(self.schema, self.q.value, self.design)
        elif self.tabular:
            self.network = QTable(self.schema, self.n_outputs)
        else:
            encoder = None if self.kind == "linear" else self.q.value
            self.network = Network(self.schema, self.n_outputs, encoder, self.design)

    def prepare(self, rows: Rows) -> None:
        self.has_prior = self._takes_prior()
        if isinstance(self.network, QTable):
            self.network.prepare(rows, at_frequencies=True)
        elif isinstance(self.network, Network):
            self.network.inputs.check(min(len(rows.states), CHECKED_ROWS), solved=False)
            if self.schema.controls:
                self.cautions += doubtful_controls(self.schema.controls, rows)
                self.keep_observed(rows)
            elif self.kind == "neural" and not self.warm:
                self._start_at_logit(self.network, rows.at_most(LOGIT_ROWS))

    def _start_at_logit(self, network: Network, rows: Rows) -> None:
        """Set the fixed linear part to a static logit, so that a few rows have only the rest to teach.

        On many rows it only has the constants: the network would have to undo the slopes in the tails.
        """
        counts = rows.counts(rows.weight - rows.held) * self.rescale
        many = len(self.data.train_rows) > LOGIT_ROWS or len(network.start) * self.n_actions > LOGIT_WEIGHTS
        if many or len(network.start) == 1:
            weights = (counts.sum(0, keepdim=True) + 1).log()
            weights -= weights.mean()
        else:
            basis = torch.cat([torch.ones_like(rows.states[:, :1]), network.inputs(rows.states)], 1)
            weights = fit_basis_logit(basis, counts, rows.available, torch.ones_like(basis[0]))
        network.start[: len(weights), : self.n_actions] = weights

    def _takes_prior(self) -> bool:
        """An `MLP` on many columns has one."""
        network = self.network
        if not isinstance(network, Network) or type(network.encoder) is not MLP or not network.as_table:
            return False
        wide = self.design.embedded or network.inputs.gate.sum() >= RECIPE.prior_inputs
        return self.prior and bool(wide) and self.data.n_train_rows >= RECIPE.prior_rows

    @property
    def has_own_loss(self) -> bool:
        """Whether a user's subclass writes the loss."""
        return not type(self).loss.__module__.startswith("irl_lightning.")

    def size_batches(self, data: DecisionData, *, line_search: bool) -> None:
        super().size_batches(data, line_search=line_search)
        ours = not self.has_own_loss  # a user's loss is promised float64
        narrow = self.trainer.precision != "64-true" and self.schema.fits_float32
        if isinstance(self.network, Network) and not self.convex:
            data.single = ours and narrow and (data.n_batches > 1 or self.design.critic)
            for part in self.modules():
                if isinstance(part, Network):
                    part.single = data.single

    @property
    def fewest_last_steps(self) -> int:
        """The likelihood hardly sees the log-odds of rare choices, which settle late and enter the reward.

        Only a network that screening or the prior keeps from overfitting can wait for them.
        """
        guarded = self.has_prior or self.design.kept is not None
        return guarded * self._steps_within(RECIPE.last_stage)

    def _steps_within(self, length: tuple[int, int]) -> int:
        """The shorter of so many passes, in batches of one device's size, and so many steps."""
        return min(round(length[0] * self.data.n_batches * self.batch_growth), length[1])

    def warm_up(self, since: int = 0) -> float:
        """The share of the prior that applies to a network which began to train at this step."""
        steps = self._steps_within(RECIPE.warm_up)
        return 1.0 if self.warm else min((self.schedule.position.steps - since + 1) / steps, 1.0) ** 2

    def penalty(self) -> Tensor | None:
        if isinstance(self.network, Network) and self.has_prior:
            return self.warm_up() * self.schedule.position.strength * self.network.complexity()
        return self.network.penalty()

    def default_rates(self) -> tuple[float, float]:
        if self.convex:
            return 1e-2, 0.0
        lr = super().default_rates()[0] if is_flat(self.schema) else RECIPE.tensor_rate
        return lr, RECIPE.decay * min(1.0, RECIPE.decay_rows / (self.mass_in_all * self.rescale))

    def release(self) -> None:
        """Note how well the held-out choices were predicted, while they are still held out."""
        if self._held and self.n_actions <= CALIBRATED_ACTIONS and not self.schema.controls:
            sums = []
            for batch in (each.to(self.device) for each in self._held):
                logits = self.logits(self.schema.flatten(batch.observations)) / self.scale
                policy = masked(logits, batch.available).softmax(1)
                sums.append(calibration_sums(policy, batch.actions, batch.weights * self.rescale))
            self.schedule.position.calibration = self.all_reduce(torch.stack(sums).sum(0)).tolist()

    def both_ends(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The network's outputs at the observations and at the next ones, from one pass."""
        outputs = self.network(batch.both_observations())
        return outputs[: len(batch)], outputs[len(batch) :]

    def likeliest(self, states: Tensor) -> Tensor:
        if isinstance(self.network, PolicyNetwork):
            return self.network.density.mode(self.network(states))
        return super().likeliest(states)

    def in_units(self, log_policy: Tensor, **answers: Tensor) -> dict[str, Tensor]:
        """What `at_actions` gives, from answers in units of σ."""
        return {name: self.scale * each for name, each in answers.items()} | {"log_policy": log_policy}

    def knows(self, states: Tensor) -> Tensor:
        if isinstance(self.network, QTable):
            return self.network.inputs(states).sum(1) > 0
        return super().knows(states)
