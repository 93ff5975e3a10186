"""A fitted policy as a planner sees it: with features, bootstrap replicates, and checks against the data."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy
from irl_lightning.dynamics.learned import States, inputs_of
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.errors import has_errors
from irl_lightning.inference.scenario import REFERENCE, Period
from irl_lightning.inference.states import has_images, in_chunks
from irl_lightning.planning.features import Features, make_features
from irl_lightning.planning.fitted import Featured
from irl_lightning.stats.multipliers import last_layer_errors, whitening

FEATURE_ROWS, IMAGE_INPUTS = 20_000, 64
RARE_CHOICE = 0.01  # of the chance that the changed policy gives it
RARE_SHARE, OUTSIDE_SHARE = 0.1, 0.05


class Behaviour:
    """`learn_behaviour` makes one.

    Attributes:
        stored: The features and the policy's errors, as tensors for a checkpoint.
    """

    def __init__(self, model: Estimator, stored: dict[str, Any]) -> None:
        self.model, self.stored = model, stored
        self._inputs: Callable[[Tensor], Tensor] = (
            self._encoded if has_images(model.schema) else inputs_of(model.schema)
        )

    def _encoded(self, states: Tensor) -> Tensor:
        features = in_chunks(self.model, self.model.basis, states).float()  # type: ignore[arg-type]
        if "encoding" not in self.stored:
            self.stored["encoding"] = list(whitening(features, IMAGE_INPUTS))
        return (features - self.stored["encoding"][0]) @ self.stored["encoding"][1]

    @property
    def features(self) -> Features:
        return Features(**self.stored["features"])

    def logits(self, states: Tensor) -> Tensor:
        return in_chunks(self.model, self.model.logits, states).double() / self.model.scale

    def read(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs and the logits, in units of σ."""
        return self._inputs(states), self.logits(states)

    def see(self, states: States) -> Featured:
        inputs, logits = self.read(states.values)
        return Featured(states, log_policy(logits, states.available, 1.0), self.features(inputs, logits))

    def perturbed(self, seen: Featured, replicate: int | None, size: float = 1.0) -> Featured:
        """Return the states with the policy of a bootstrap replicate."""
        if replicate in (None, REFERENCE) or "errors" not in self.stored:
            return seen
        logits = seen.log_policy + size * (seen.features @ self.stored["errors"][replicate]).double()
        return seen._replace(log_policy=logits.log_softmax(1))

    def followed(self, seen: Featured) -> Tensor:
        """Return the policy [n, A] along which the reward is known: the anchor's, or else the fitted one."""
        if (anchor := self.model.anchor) is None or has_errors(self.model):
            return seen.log_policy.exp()
        return torch.eye(seen.log_policy.shape[1], dtype=torch.float64)[anchor].expand_as(seen.log_policy)

    def level_flow(self, seen: Featured, reward: Tensor) -> Tensor:
        """Return V(s) less the discounted next value under `followed`, in units of σ."""
        policy = self.followed(seen)
        return (policy * (reward / self.model.scale - seen.log_policy)).where(policy > 0, 0.0).sum(1)

    def doubts(self, path: Iterable[Period], what: str = "After the change") -> list[str]:
        """Warn of choices that the data hardly show, and of states beyond their range."""
        schema, (low, high), rare, beyond = self.model.schema, self.stored["range"], [0.0], [torch.zeros(1)]
        for states, weights, policy in path:
            few = slice(None, None, 1 + len(weights) // FEATURE_ROWS * 5)
            states, shares, policy = (
                states.take(few),
                weights[few] / weights[few].sum().clamp(min=1e-300),
                policy[few],
            )
            before = log_policy(self.logits(states.values), states.available, 1.0).exp()
            rare.append(float(shares @ (policy * (before < RARE_CHOICE * policy)).sum(1)))
            beyond.append(shares @ ((states.values < low) | (states.values > high)).double())
        doubts, worst = [], max(beyond, key=lambda shares: float(shares.max()))
        if max(rare) > RARE_SHARE:
            doubts.append(
                f"{what}, up to {max(rare):.0%} of the choices are ones that the data hardly ever show "
                "in that "
                "state. Their outcomes rest on extrapolation."
            )
        if worst.max() > OUTSIDE_SHARE and not has_images(schema):
            k = int(worst.argmax())
            doubts.append(
                f"{what}, {schema.state[k]} leaves the data's range of {low[k]:g} to {high[k]:g} for up to "
                f"{worst[k]:.0%} of the agents. Their choices there rest on extrapolation."
            )
        return doubts


def learn_behaviour(model: Estimator, rows: Rows, share: float) -> Behaviour:
    """Make the features, and the policy's errors, from rows that are this share of those it was fitted on."""
    behaviour = Behaviour(model, {"range": [rows.states.amin(0), rows.states.amax(0)]})
    sample = rows.at_most(FEATURE_ROWS)
    behaviour.stored["features"] = make_features(*behaviour.read(sample.states), sample)._asdict()
    if not has_errors(model):  # named parameters bring their own errors
        counts = rows.counts()
        visited = counts.sum(1) > 0
        seen, counts = behaviour.see(States(rows.states, rows.available).take(visited)), counts[visited]
        policy, (state, action) = seen.log_policy.exp(), counts.nonzero().T
        residuals = torch.eye(policy.shape[1])[action] - policy[state]
        errors = last_layer_errors(seen.features[state], residuals, policy[state], counts[state, action])
        behaviour.stored["errors"] = share**0.5 * errors
    return behaviour
