"""The likelihood of comparisons, and of any demonstrations beside them."""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.losses.bradley_terry import preference_log_likelihood
from irl_lightning.losses.terms import choice_term, mean


class PreferenceLikelihood(nn.Module):
    """Called on a model and a `PreferenceBatch`, it returns the term `preference`, and perhaps `choice`.

    Args:
        ties: Whether the judges ever report a tie. If not, the least lead that they notice is 0.
        scaled: Whether demonstrations set the reward's unit. If not, the judges' noise does.

    Attributes:
        traits: The logarithms of that least lead, and of the multiple by which the judges scale the reward.
    """

    def __init__(self, *, ties: bool, scaled: bool) -> None:
        super().__init__()
        self.ties, self.scaled, self.traits = ties, scaled, nn.Parameter(torch.zeros(2))

    def lead(self, model: Any, batch: Any) -> Tensor:
        """Return by how much each first segment's return exceeds the second's [M]."""
        return batch.lead(model.at(batch.steps.observations, batch.steps.actions))

    def log_odds(self, lead: Tensor, traits: Tensor | None = None) -> Tensor:
        """Return the log-odds [M] that the first segment is preferred, were there no ties."""
        return lead * (self.scaled * (self.traits if traits is None else traits)[1]).exp()

    def log_likelihood(self, lead: Tensor, preference: Tensor, traits: Tensor | None = None) -> Tensor:
        traits = self.traits if traits is None else traits
        return preference_log_likelihood(self.log_odds(lead, traits), preference, self.ties * traits[0].exp())

    def forward(self, model: Any, batch: Any, choices_per_judgement: float = 1.0) -> dict[str, Tensor]:
        """Return the negative log-likelihood of all the data, for each judgement."""
        terms = {"preference": -mean(self.log_likelihood(self.lead(model, batch), batch.preference), batch)}
        if (shown := batch.demonstrations) is not None:
            terms["choice"] = choices_per_judgement * choice_term(
                model.q_and_reward(shown.observations)[0], shown
            )
        return terms
