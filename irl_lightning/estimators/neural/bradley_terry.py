"""A reward from preferences: Christiano et al. (2017). The likelihood is in `losses/bradley_terry.py`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.preferences import PreferenceDataModule
from irl_lightning.data.preferences.comparisons import TIE
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.conclusion import SEEN_TENSOR_CELLS, fair_sample
from irl_lightning.fitting.preparation import other_layout
from irl_lightning.losses.terms import mean
from irl_lightning.models.preferences import ControlReward, DemonstratedReward, DirectReward
from irl_lightning.nets.design import Design, design_inputs, is_flat
from irl_lightning.nets.modes import evaluating
from irl_lightning.objectives.preferences import PreferenceLikelihood
from irl_lightning.recipe import RECIPE
from irl_lightning.refine.shaping import best_shaping
from irl_lightning.settings.arguments import NetworkArgument, NetworkChoice, check_option
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument
from irl_lightning.stats.calibration import judgement_figures, judgement_sums

BATCH_PAIRS = 64
PRIOR_STD = 0.5  # of each weight of the default network that the comparisons train


class BradleyTerry(Estimator):
    """The reward whose sums over segments best explain which of them were preferred.

    Args:
        reward: "neural", "linear", one of `irl.nets`' encoders, or your own module that gives features.
        state_only: Whether the reward is the same for every action.
        discount: With demonstrations: the demonstrator's β. A segment's sum is never discounted.
        lr: The learning rate. By default it is chosen from the data, and falls at the end.
        weight_decay: The optimiser's weight decay.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    data_kind, tabulates, takes_candidates = "preferences", False, True
    instead = (
        "a reward from preferences, whose data show no agents to follow. Use reward(states) or score(data)."
    )
    still_applies = ("to_torch", "saliency", "score")
    reward_model: Any
    held_sums: Tensor  # the `judgement_sums` of the held-out comparisons, before they were trained on

    def __init__(
        self,
        *,
        reward: NetworkArgument = "neural",
        state_only: bool = False,
        discount: float | None = None,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        super().__init__(0.0 if discount is None else discount, 1.0)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        check_option("reward", reward, ["neural", "linear"], module=True)
        self.encoder, self.state_only, self.has_policy = (
            NetworkChoice(reward),
            state_only,
            discount is not None,
        )
        if state_only and self.has_policy:
            raise ValueError(
                "With demonstrations each action has its own reward, so leave out state_only. For a reward "
                "of the state alone, MLIRL needs no comparisons."
            )
        self.register_empty("held_sums")

    @property
    def uses_gradients(self) -> bool:
        return True

    @property
    def takes_controls(self) -> bool:
        return True

    @property
    def compared(self) -> Any:
        """The `PreferenceDataModule` of the fit."""
        return self.data

    # ---- Setting up

    def check_data(self, data: Any) -> None:
        if self.has_policy != (data.demonstrations is not None):
            raise ValueError(
                "`discount` is that of the agent who made the `demonstrations`. Give both, or neither."
            )
        if self.encoder.value == "linear" and not (
            is_flat(data.schema) and (self.state_only or not data.schema.controls)
        ):
            raise ValueError(
                "reward='linear' takes vectors, with discrete actions or state_only. Leave it out."
            )
        if data.schema.candidates and (self.state_only or self.has_policy):
            raise ValueError("`candidates` go with neither state_only nor demonstrations. Leave those out.")

    def plan(self, rows: Rows) -> Design:
        ties = bool((self.compared.pairs.preference == TIE).any())
        return replace(design_inputs(self.encoder.value, self.schema), activation="silu", ties=ties)

    def build(self) -> None:
        parts = self.schema, None if self.encoder.value == "linear" else self.encoder.value, self.design
        if self.has_policy:
            self.reward_model = DemonstratedReward(*parts)
        elif self.schema.controls and not self.state_only:
            self.reward_model = ControlReward(*parts)
        else:
            self.reward_model = DirectReward(*parts, self.state_only)
        self.objective = PreferenceLikelihood(ties=self.design.ties, scaled=self.has_policy)

    def default_batch_rows(self, data: Any, line_search: bool) -> int:
        return BATCH_PAIRS

    def default_rates(self) -> tuple[float, float]:
        if self.has_policy:
            return RECIPE.rate if is_flat(self.schema) else RECIPE.tensor_rate, RECIPE.decay
        return RECIPE.full_batch_rate if is_flat(self.schema) else RECIPE.tensor_rate, 0.01

    def start_training(self) -> None:
        rows = self.compared.episodes.rows
        size = 1 + SEEN_TENSOR_CELLS // len(self.schema.state)
        self.seen_states, self.seen_counts = (
            each.to(self.device) for each in fair_sample(rows.states, rows.counts(), size)
        )

        if self.schema.controls:  # an export needs actions to go with the states
            self.observed = rows.at_most(size)

    # ---- Training

    def loss(self, batch: Any) -> dict[str, Tensor]:
        if (shown := batch.demonstrations) is None:
            return self.objective(self.reward_model, batch)
        if self.training and self.schedule.holds_out_now:
            batch = replace(batch, demonstrations=replace(shown, weights=shown.weights - shown.held))
        return self.objective(self.reward_model, batch, self.compared.demonstrations.mass / self.mass_in_all)

    def penalty(self) -> Tensor | None:
        """A normal prior on the weights. A user's module may be pretrained, so it gets none."""
        if self.encoder.is_users:
            return None
        squares = [each.square().sum() for each in self.reward_model.network.parameters()]
        return torch.stack(squares).sum() / (2 * PRIOR_STD**2)

    def _leads(self, batches: Iterable[Any]) -> Iterator[tuple[Any, Tensor, Tensor]]:
        """Yield each batch, with the log-odds and the log-likelihood of its comparisons."""
        for batch in (each.to(self.device) for each in batches):
            lead = self.objective.lead(self.reward_model, batch)
            yield batch, self.objective.log_odds(lead), self.objective.log_likelihood(lead, batch.preference)

    def _sums(self, batches: Iterable[Any]) -> Tensor:
        return torch.stack([judgement_sums(*each) for each in self._leads(batches)]).sum(0)

    def on_search_end(self) -> None:
        """Note how well the held-out comparisons are predicted, while they are still held out."""
        if self.held_batches:
            weights, rows = self.schedule.copy_weights(), self.compared.rows
            self._reconcile(rows.take(rows.held == 0))
            self.held_sums = self.all_reduce(self._sums(self.held_batches))
            self.schedule.set_weights(weights)

    def solve(self) -> None:
        self._reconcile(self.compared.rows)

    def _reconcile(self, comparisons: Rows) -> None:
        """With demonstrations, take the reward that has their policy and that these comparisons favour.

        Every process has all the data, and so finds the same.
        """
        if not self.has_policy:
            return
        model, data, judge, size = self.reward_model, self.compared, self.objective, len(self.schema.actions)
        sums, judgements = [], []
        for batch in (each.to(self.device) for each in data.batches_of(comparisons)):
            taken = torch.nn.functional.one_hot(batch.steps.actions, size)
            sums.append(batch.lead(model.basis(batch.steps.observations)[:, :, None] * taken[:, None]).cpu())
            judgements.append(torch.stack([batch.preference, batch.weights]).cpu())
        preference, weights = torch.cat(judgements, 1).double()
        rows, logits = data.demonstrations.rows, model.heads()[:, :size].cpu()
        found = best_shaping(
            rows,
            torch.cat([model.basis(each.to(self.device)).cpu() for each in rows.states.split(PIECE_ROWS)]),
            logits,
            torch.cat(sums),
            lambda lead, traits: weights @ judge.log_likelihood(lead, preference, traits),
            logits.new_zeros(2),
            self.discount,
        )
        model.set_heads(torch.cat([logits + found.level[:, None], found.reward], 1))
        judge.traits.detach().copy_(found.judges)

    def figures(self, batch: Any) -> dict[str, Tensor]:
        _, odds, fits = next(self._leads([batch]))
        agreed, fit = torch.where(odds > 0, batch.preference, 1 - batch.preference), mean(fits, batch)
        return {"log_likelihood": fit, "loss": -fit, "accuracy": mean(agreed, batch)}

    def log_likelihoods(self, rows: Rows) -> Tensor:
        return torch.cat([fits for *_, fits in self._leads(self.compared.batches_of(rows))]).double()

    def judge(self, data: Any) -> dict[str, float]:
        """Return how well the reward predicts all the comparisons in other data."""
        if not isinstance(data, PreferenceDataModule):
            raise TypeError(f"data must be a PreferenceDataModule, not a {type(data).__name__}.")
        if aspect := other_layout(self.schema, data.schema):
            raise ValueError(
                f"These data have other {aspect} than the fit. Make them alike, as by `actions`."
            )
        splits = (data.batches_of(rows) for rows in (data.rows, data.val_rows) if rows is not None)
        with evaluating(self):
            return judgement_figures(self._sums(chain(*splits)))

    def describe(self) -> dict[str, Any]:
        held = judgement_figures(self.held_sums) if self.held_sums.numel() else {}
        details = {f"Held-out {name.replace('_', ' ')}": figure for name, figure in held.items()}
        if self.design.ties:
            details["Least lead that is no tie"] = float(self.objective.traits[0].detach().exp())
        unit = "the demonstrator's shocks" if self.has_policy else "the judges' noise"
        text = f"The comparisons pin the reward down, in units of {unit}."
        return {"identification": text, "pinned_by": "comparisons", "details": details}

    # ---- Prediction

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        if self.has_policy:
            return self.reward_model.q_and_reward(states)
        reward = self.reward_model(states)
        return reward, reward

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        return {"reward": self.reward_model.at(states, actions)}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the chance [M] that each first segment is preferred, if one is."""
        return next(self._leads([batch]))[1].sigmoid()
