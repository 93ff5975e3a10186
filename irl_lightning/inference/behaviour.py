"""A fitted policy as a planner sees it: with features, bootstrap replicates, and checks against the data."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.dp import log_policy
from irl_lightning.dynamics.learned import States, inputs_of
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.anchors import anchors_of, anchors_vary
from irl_lightning.inference.errors import has_errors
from irl_lightning.inference.menus import menu_of
from irl_lightning.inference.scenario import Period
from irl_lightning.inference.states import has_images, in_chunks
from irl_lightning.planning.features import Features, make_features
from irl_lightning.planning.fitted import Featured
from irl_lightning.stats.multipliers import NUDGE, last_layer_errors, whitening

FEATURE_ROWS, IMAGE_INPUTS = 20_000, 64
RARE_SHARE, OUTSIDE_SHARE = 0.1, 0.05


class Behaviour:
    """`learn_behaviour` makes one.

    Attributes:
        stored: The features and the policy's errors, as tensors for a checkpoint.
    """

    def __init__(self, model: Estimator, stored: dict[str, Any]) -> None:
        self.model, self.stored, self.menu = model, stored, menu_of(model)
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

    def read(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs and the policy's signature, from which the features are made."""
        return self._inputs(states), self.menu.signature(states, self.menu.logits(states))

    def see(self, states: States) -> Featured:
        """Return the states with their fitted policy and their features."""
        values, logits = states.values, self.menu.logits(states.values)
        pieces = zip(
            values.split(PIECE_ROWS), self.menu.signature(values, logits).split(PIECE_ROWS), strict=True
        )
        features = torch.cat([self.features(self._inputs(part), signature) for part, signature in pieces])
        policy = log_policy(logits, states.available.expand_as(logits), 1.0)
        if (errors := self.stored.get("errors")) is None:
            return Featured(states, policy, features)
        shifts = (features @ errors.transpose(0, 1).flatten(1)).view(len(values), len(errors), -1)
        chances, slopes = policy.exp().float(), self.menu.slopes(values)
        if slopes is None:
            shifts -= shifts @ chances[..., None]
        else:
            slopes = slopes - chances[:, None] @ slopes
        return Featured(states, policy, features, shifts.transpose(0, 1).contiguous(), slopes)

    def perturbed(self, seen: Featured, replicate: int | None) -> Featured:
        """Return the states with the policy of a bootstrap replicate."""
        if replicate is None or seen.shifts is None:
            return seen
        shift = seen.shifts[replicate]
        shift = shift if seen.slopes is None else (seen.slopes * shift[:, None]).sum(2)
        # The shift has a mean of zero under the policy, so the chances still sum to one.
        return seen._replace(log_policy=seen.log_policy + (NUDGE * shift).clamp(min=-0.5).log1p())

    def followed(self, seen: Featured) -> Tensor:
        """Return the policy [n, A] along which the reward is known: the anchor's, or else the fitted one."""
        if anchors_vary(self.model) and (anchors := anchors_of(self.model, seen.states.values)) is not None:
            named = anchors[:, None] == torch.arange(len(self.menu.offered))
            # In a simulated state the anchor may be closed.
            is_open = (named & seen.states.available).any(1, keepdim=True)
            return torch.where(is_open, named.double(), seen.log_policy.exp())
        if (anchor := self.menu.anchor) is None or has_errors(self.model):
            return seen.log_policy.exp()
        return torch.eye(seen.log_policy.shape[1], dtype=torch.float64)[anchor].expand_as(seen.log_policy)

    def level_flow(self, seen: Featured, reward: Tensor, policy: Tensor) -> Tensor:
        """Return V(s) less the discounted next value under a policy, in units of σ."""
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
            before = log_policy(
                self.menu.logits(states.values), states.available.expand_as(policy), 1.0
            ).exp()
            rare.append(float(shares @ (policy * (before < self.menu.rare * policy)).sum(1)))
            beyond.append(shares @ ((states.values < low) | (states.values > high)).double())
        doubts, worst = [], max(beyond, key=lambda shares: float(shares.max()))
        if max(rare) > RARE_SHARE:
            doubts.append(
                f"{what}, up to {max(rare):.0%} of the choices are ones that the data hardly ever show in "
                "that state. Their outcomes rest on extrapolation."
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
        seen = behaviour.see(States(rows.states, rows.available))
        state, scores, curvatures, counts = behaviour.menu.scores(rows, seen.log_policy.exp())
        behaviour.stored["errors"] = share**0.5 * last_layer_errors(
            seen.features[state], scores, curvatures, counts
        )
    return behaviour
