"""The likelihood of static choices, summed over pieces of the states that fit in a core's cache."""

from collections.abc import Iterator

import torch
from torch import Tensor

from irl_lightning.dp import log_policy
from irl_lightning.dp.limits import check_dense
from irl_lightning.nets.utility import Utility
from irl_lightning.stats import likelihood
from irl_lightning.stats.covariance import Diagnosis, curvatures, diagnose_from
from irl_lightning.stats.likelihood import Maximum, contrasts, scores

PIECE_CELLS = 500_000  # states × actions × parameters


class StaticLogit:
    """Choices with Q = r(s, a; θ). Each method takes the counts [S, A] of the choices."""

    def __init__(self, utility: Utility, states: Tensor, available: Tensor, scale: float) -> None:
        sizes = {"states": len(states), "actions": available.shape[1], "parameters": len(utility.names)}
        check_dense("The utility's features", sizes, "Use fewer parameters, or a sample of the rows.")
        self.utility, self.scale = utility, scale
        self._size = max(PIECE_CELLS // (sizes["actions"] * sizes["parameters"]), 256)
        self._pieces = list(zip(states.split(self._size), available.split(self._size), strict=True))
        self._linear = [self._tangent(*piece, None) for piece in self._pieces] if utility.linear else None

    def _tangent(self, states: Tensor, available: Tensor, theta: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the offset and the slopes of Q/σ in θ, less those of the first action."""
        offset, features = self.utility.linearise(states, theta, available)
        return (offset - offset[:, :1]) / self.scale, contrasts(features).div_(self.scale)

    def _at(self, theta: Tensor, counts: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Give the logits, slopes, counts and availability of each piece of the states."""
        tangents = self._linear or (self._tangent(*piece, theta) for piece in self._pieces)
        for (offset, slopes), own, (_, available) in zip(
            tangents, counts.split(self._size), self._pieces, strict=True
        ):
            yield offset + slopes @ theta, slopes, own, available

    def tangent(self, theta: Tensor) -> tuple[Tensor, ...]:
        """Return every state's logits, their slopes in θ, and its availability."""
        nothing = theta.new_zeros(sum(len(states) for states, _ in self._pieces))
        logits, slopes, _, available = map(torch.cat, zip(*self._at(theta, nothing), strict=True))
        return logits, slopes, available

    def log_likelihood(self, theta: Tensor, counts: Tensor) -> Tensor:
        if self._linear:
            parts = [(logits, own, available) for logits, _, own, available in self._at(theta, counts)]
        else:
            pieces = zip(self._pieces, counts.split(self._size), strict=True)
            parts = [
                (self.utility(states, theta, open_) / self.scale, own, open_)
                for (states, open_), own in pieces
            ]
        total = torch.stack([likelihood.log_likelihood(*part, 1.0) for part in parts]).sum()
        return total.nan_to_num(nan=-torch.inf, neginf=-torch.inf)

    def maximise(self, counts: Tensor, start: Tensor) -> Maximum:
        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            parts = [likelihood.logit_derivatives(*piece, 1.0) for piece in self._at(theta, counts)]
            gradient, information = (torch.stack(each).sum(0) for each in zip(*parts, strict=True))
            return gradient, information

        def objective(theta: Tensor) -> Tensor:
            return self.log_likelihood(theta, counts)

        return likelihood.maximise(
            objective, derivatives, likelihood.sound_start(objective, start) if self._linear else start
        )

    def curvature(self, theta: Tensor, counts: Tensor) -> tuple[Diagnosis, Tensor, Tensor]:
        """Return what the data identify, minus the Hessian, and the score [S, A, K] of each choice."""
        sums, bend = theta.new_zeros(2, len(theta), len(theta)), theta.new_zeros(len(theta), len(theta))
        score = theta.new_empty(*counts.shape, len(theta))
        pieces = zip(self._at(theta, counts), self._pieces, score.split(self._size), strict=True)
        for (logits, slopes, own, available), (states, _), place in pieces:
            policy = log_policy(logits, available, 1.0).exp()
            sums += curvatures(slopes, policy, own, available)
            place.copy_(scores(policy, slopes))
            if not self._linear:
                bend += self._bend(states, available, own - own.sum(1, keepdim=True) * policy, theta)
        return diagnose_from(sums), sums[1] - bend, score

    def _bend(self, states: Tensor, available: Tensor, residual: Tensor, theta: Tensor) -> Tensor:
        def weighted(at: Tensor) -> Tensor:
            return (residual * self.utility(states, at, available)).sum() / self.scale

        with torch.enable_grad():
            return torch.autograd.functional.hessian(weighted, theta)  # type: ignore[return-value]
