"""IQ-Learn for language models: Wulfmeier et al. (2024), "Imitating language via scalable inverse RL".

The logits are Q, and a token's reward is r = Q(s,a) − βV(s′). The objective is IQ-Learn's χ² one,

    −E[log π(a|s)] + E[r²] / (4α)

which is plain fine-tuning plus a penalty on temporal differences. The paper's λ is 1 / (4α).
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows, TransitionDataModule
from irl_lightning.data.base import DecisionData
from irl_lightning.data.numbered import numbers_of
from irl_lightning.data.tokens import TokenDataModule
from irl_lightning.data.tokens.sequences import TokenBatch, TokenSequence
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.schedule import Schedule
from irl_lightning.fitting.sharding import gathered
from irl_lightning.losses.iq_learn import ALPHA_PER_ROW, density_iq_learn_loss
from irl_lightning.losses.terms import mean
from irl_lightning.models.tokens import TokenModel
from irl_lightning.nets.language import logits_of, within
from irl_lightning.nets.modes import evaluating
from irl_lightning.settings.arguments import NetworkArgument, check_positive
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument

RATE, ADAPTER_RATE = 5e-5, 3e-4  # the usual ones for fine-tuning; the second if under a tenth of it trains


class LanguageIQLearn(Estimator):
    """Fine-tunes a causal model on a `TokenDataModule`. `IQLearn(q=language_model, head=False)` makes one.

    It takes one pass over the sequences, unless the Trainer's limits say otherwise.

    Args:
        discount: β, from 0 to 1.
        q: A `nets.LanguageModel`, or a causal model as that takes one. It is trained in place.
        alpha: α of the penalty; infinite for none. By default it grows with the tokens, so that the penalty
            fades and the fit is plain fine-tuning.
        anchor_action: The id of a token that ends an episode, and whose reward is known.
        anchor_reward: That reward.
        lr: The learning rate. By default it is 5e-5, or 3e-4 for adapters, and falls at the end.
        weight_decay: The optimiser's weight decay; by default none.
        optimizer: Makes the optimiser from the parameters, as `torch.optim.SGD` does. By default AdamW.
        lr_scheduler: Makes a scheduler, or Lightning's config of one, from the optimiser.
    """

    data_kind, tabulates, undiscounted, shards = "tokens", False, True, True
    instead = "a language model. Use token_rewards(sequences), policy(contexts) or export(folder)."

    def __init__(
        self,
        *,
        discount: float = 1.0,
        q: NetworkArgument | None = None,
        alpha: float | None = None,
        anchor_action: int | None = None,
        anchor_reward: float = 0.0,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
    ) -> None:
        super().__init__(discount, 1.0)
        self.set_optimization(lr, weight_decay, optimizer, lr_scheduler)
        if not isinstance(q, nn.Module):
            raise ValueError(f"q must be a causal model, such as nets.LanguageModel(name); got {q!r}.")
        if not isinstance(anchor_action, int | None) or not isinstance(anchor_reward, int | float):
            raise ValueError(
                "With a language model, anchor_action is a token's id, and anchor_reward a number."
            )
        if anchor_reward and anchor_action is None:
            raise ValueError("anchor_reward is the reward of the anchor_action. Give that too.")
        self.alpha = alpha if alpha in (None, math.inf) else check_positive("alpha", alpha)
        self.reward_model = TokenModel(q, anchor_action, float(anchor_reward))

    @property
    def uses_gradients(self) -> bool:
        return True

    # ---- Setting up

    def own_data(self, data: DecisionData) -> DecisionData:
        return TokenDataModule.of_transitions(data) if isinstance(data, TransitionDataModule) else data

    def build(self) -> None:
        """The user has built the network."""

    def check_data(self, data: Any) -> None:
        self.check_sequences(data.sequences)
        if (anchor := self.reward_model.anchor) is None:
            return
        chosen = [each.tokens[each.scored] == anchor for each in data.sequences]
        if not any(each.any() for each in chosen):
            raise ValueError(
                f"No sequence chooses the anchor_action, {anchor}. Give the id of the end token."
            )
        for number in (number for number, each in enumerate(chosen) if each[:-1].any()):
            raise ValueError(
                f"Sequence {number} goes on after the anchor_action, {anchor}. The anchor must end an "
                "episode, so split the sequence there."
            )

    def check_sequences(self, sequences: list[TokenSequence]) -> None:
        """Refuse tokens beyond the vocabulary, sequences beyond the context, and a model that peeks."""
        network = self.reward_model.network
        trial = torch.tensor([[0, 0], [0, 1]], device=next(network.parameters()).device)
        with evaluating(network):
            logits = logits_of(network, trial)
        if not isinstance(logits, Tensor) or logits.shape[:-1] != trial.shape:
            raise ValueError(
                "q must map token ids (sequences, length) to logits (sequences, length, vocabulary)."
            )
        if not torch.allclose(logits[0, 0].float(), logits[1, 0].float(), rtol=1e-3, atol=1e-4):
            raise ValueError(
                "The logits of q depend on later tokens, so it sees its answers. Make it causal."
            )
        longest = (
            getattr(getattr(within(network), "config", None), "max_position_embeddings", None) or math.inf
        )
        for number, each in enumerate(sequences):
            if len(each.tokens) and (token := int(each.tokens.max())) >= logits.shape[2]:
                raise ValueError(
                    f"Sequence {number} has the token {token:,}, and the model knows {logits.shape[2]:,}. "
                    "Use the model's own tokenizer."
                )
            if len(each.tokens) > longest:
                raise ValueError(
                    f"Sequence {number} has {len(each.tokens):,} tokens, and the model reads {longest:,}. "
                    f"Give the data max_length={longest}."
                )

    def default_batch_rows(self, data: Any, line_search: bool) -> int:
        return data.evaluation_items

    def default_rates(self) -> tuple[float, float]:
        trained, whole = (
            sum(each.numel() for each in some) for some in (self.trainable(), self.parameters())
        )
        return ADAPTER_RATE if trained < whole / 10 else RATE, 0.0

    def make_schedule(self) -> Schedule:
        """Keep no copies of the weights, which may fill the device, and so choose none by held-out rows."""
        schedule, self.data.passes = super().make_schedule(), 1
        schedule.fixed_steps = -(-self.data.n_batches // self.trainer.accumulate_grad_batches)
        schedule.holds_out = schedule.may_average = False
        return schedule

    # ---- Training

    def loss(self, batch: Any) -> dict[str, Tensor]:
        alpha = self.alpha or ALPHA_PER_ROW * self.mass_in_all
        log_policy, value, next_value = self.reward_model(batch)
        return density_iq_learn_loss(
            log_policy, value, next_value, batch, discount=self.discount, alpha=alpha
        )

    def figures(self, batch: Any) -> dict[str, Tensor]:
        if "schedule" not in vars(self):
            return {"log_likelihood": mean(self.reward_model(batch).log_policy, batch)}
        terms = self.loss(batch)
        return {"log_likelihood": -terms["choice"], "loss": terms["choice"] + terms["chi2"]}

    def log_likelihoods(self, rows: Rows) -> Tensor:
        """Return the mean log π of the scored tokens of each row's sequence."""
        batch = self.data.batch_of(rows).to(self.device)
        own = batch.episodes == torch.tensor(numbers_of(rows), device=self.device)[:, None]
        return own.double() @ self.reward_model(batch).log_policy.double() / own.sum(1).clamp(min=1)

    def describe(self) -> dict[str, Any]:
        model, trained = self.reward_model, sum(each.numel() for each in self.trainable())
        text = (
            "Nothing pins the tokens' rewards down. Their sum ranks the completions of one prompt, but "
            "reward can move from one token to another. The end token as anchor_action would identify them."
            if model.anchor is None
            else f"Stopping, by the token {model.anchor}, is taken always to pay {model.anchor_reward:g}."
        )
        return {"identification": text, "details": {"Weights that train": trained}}

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        return gathered(super().state_dict(*args, **kwargs))

    # ---- Prediction

    def score_tokens(self, batch: TokenBatch) -> Mapping[str, Tensor]:
        """Return the "reward", "q", "value" and "log_policy" [N] of the scored tokens."""
        log_policy, value, next_value = self.reward_model(batch)
        q = value + log_policy
        return {"reward": q - self.discount * next_value, "q": q, "value": value, "log_policy": log_policy}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the reward [N] of each scored token."""
        return self.score_tokens(batch)["reward"]
