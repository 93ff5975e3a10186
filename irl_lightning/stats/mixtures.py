"""A mixture of logits over ids: an id's likelihood is Σ_k share_k Π_t π_k(a_t|s_t).

Each type's logits are linear in the parameters, exactly or as the tangent of a dynamic model's. The shares
are a logit in some features of the id, with the first type as the reference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.stats.likelihood import Maximum, along_bounds, maximise, outer, scores, solve_information

EM_ROUNDS = 15


@dataclass(frozen=True)
class Sharing:
    """Where each type's K parameters, and each share's weights, lie in one vector: [common, own, shares]."""

    own: Tensor  # [K] bool: which differ by type
    n_types: int
    n_features: int  # of the shares, the constant included

    @property
    def places(self) -> Tensor:
        """[types, K]."""
        first = int((~self.own).sum()) + self.own.cumsum(0) - 1
        by_type = first + int(self.own.sum()) * torch.arange(self.n_types)[:, None]
        return torch.where(self.own, by_type, (~self.own).cumsum(0) - 1)

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1 + (self.n_types - 1) * self.n_features

    def share_weights(self, vector: Tensor) -> Tensor:
        """[types, features]."""
        free = vector[int(self.places.max()) + 1 :].view(self.n_types - 1, self.n_features)
        return torch.cat([vector.new_zeros(1, self.n_features), free])

    def join(self, thetas: Tensor, share_weights: Tensor) -> Tensor:
        vector = thetas.new_zeros(int(self.places.max()) + 1)
        vector[self.places] = thetas
        return torch.cat([vector, (share_weights[1:] - share_weights[0]).flatten()])


class Derivatives(NamedTuple):
    by_id: Tensor  # [ids, size]: each one's score
    complete: Tensor  # the information if the types were known
    observed: Tensor  # that, less what their being hidden loses (Louis 1982)


@dataclass
class LogitMixture:
    """Type k's logits at the N rows are offsets[k] + slopes[k] @ θ_k."""

    sharing: Sharing
    offsets: list[Tensor]  # [N, A]
    slopes: list[Tensor]  # [N, A, K]
    action: Tensor  # [N]
    group: Tensor  # [N]: the id
    weights: Tensor  # [ids]
    features: Tensor  # [ids, features]
    precision: Tensor  # [size], of a normal prior about zero
    project: Callable[[Tensor], Tensor] = lambda vector: vector
    payoffs: Any = None  # the likelihood of the rows' outcomes, which joins that of their choices

    def _log_policies(self, vector: Tensor) -> list[Tensor]:
        parts = zip(self.offsets, self.slopes, vector[self.sharing.places], strict=True)
        return [(offset + slopes @ theta).log_softmax(1) for offset, slopes, theta in parts]

    def _by_id(self, by_row: Tensor) -> Tensor:
        return by_row.new_zeros(len(self.weights), *by_row.shape[1:]).index_add_(0, self.group, by_row)

    def log_shares(self, vector: Tensor) -> Tensor:
        return (self.features @ self.sharing.share_weights(vector).T).log_softmax(1)

    def joint(self, vector: Tensor) -> Tensor:
        """The log of each type's share times the id's likelihood under it: [ids, types]."""
        taken = [each.gather(1, self.action[:, None])[:, 0] for each in self._log_policies(vector)]
        if self.payoffs is not None:
            thetas = vector[self.sharing.places]
            taken = [
                each + self.payoffs.log_densities(theta) for each, theta in zip(taken, thetas, strict=True)
            ]
        return self.log_shares(vector) + self._by_id(torch.stack(taken, 1))

    def height(self, vector: Tensor) -> Tensor:
        total = self.weights @ self.joint(vector).logsumexp(1) - 0.5 * self.precision @ vector.square()
        return total.nan_to_num(nan=-torch.inf, neginf=-torch.inf)

    def derivatives(self, vector: Tensor, posterior: Tensor | None = None) -> Derivatives:
        sharing, size = self.sharing, len(vector)
        posterior = self.joint(vector).softmax(1) if posterior is None else posterior
        mass, complete = self.weights[:, None] * posterior, self.precision.diag()
        by_type = vector.new_zeros(*posterior.shape, size)  # each id's score, were it of each type
        for k, (log_policy, place) in enumerate(zip(self._log_policies(vector), sharing.places, strict=True)):
            score = scores(policy := log_policy.exp(), self.slopes[k])
            by_type[:, k, place] = self._by_id(score[torch.arange(len(score)), self.action])
            complete[place[:, None], place] += outer(mass[self.group, k, None] * policy, score)
            if self.payoffs is not None:
                paid, information = self.payoffs.derivatives(vector[place], mass[self.group, k])
                by_type[:, k, place] += self._by_id(paid)
                complete[place[:, None], place] += information
        shares, first = self.log_shares(vector).exp(), int(sharing.places.max()) + 1
        gaps = (torch.eye(sharing.n_types) - shares[:, None])[..., 1:]
        by_type[..., first:] = (gaps[..., None] * self.features[:, None, None]).flatten(2)
        complete[first:, first:] += outer(self.weights[:, None] * shares, by_type[..., first:])
        by_id = (posterior[..., None] * by_type).sum(1)
        return Derivatives(by_id, complete, complete - outer(mass, by_type - by_id[:, None]))

    def _newton(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Far from a maximum the likelihood may curve up. The information then gets some of EM's."""
        found = self.derivatives(vector)
        units = found.complete.diagonal().clamp(min=1e-300).sqrt()
        blends = (torch.lerp(found.observed, found.complete, share) for share in (0.0, 0.03, 0.1, 0.3, 0.6))
        upright = (each for each in blends if torch.linalg.eigvalsh(each / units / units[:, None])[0] > -1e-9)
        gradient = self.weights @ found.by_id - self.precision * vector
        return along_bounds(vector, gradient, next(upright, found.complete), self.project)

    def climb(self, start: Tensor, enough: float = 1e-9) -> Maximum:
        return maximise(self.height, self._newton, start, enough=enough, project=self.project)

    def from_posterior(self, start: Tensor, posterior: Tensor) -> Tensor:
        """EM from a guess of the ids' types, one Newton step to an M-step; then the maximum above that."""
        vector = start
        for _ in range(EM_ROUNDS):
            found, height = self.derivatives(vector, posterior), self._expected(vector, posterior)
            gradient = self.weights @ found.by_id - self.precision * vector
            step = solve_information(found.complete, gradient)
            trials = (self.project(vector + step / 2**halvings) for halvings in range(30))
            vector = next((each for each in trials if self._expected(each, posterior) >= height), vector)
            posterior = self.joint(vector).softmax(1)
        return self.climb(vector, 1e-6).theta

    def _expected(self, vector: Tensor, posterior: Tensor) -> Tensor:
        return self.weights @ (posterior * self.joint(vector)).sum(1) - 0.5 * self.precision @ vector.square()

    def guesses(self, start: Tensor, count: int, generator: torch.Generator) -> list[Tensor]:
        """Posteriors to start from. Under one type, ids' scores spread most where types differ.

        The first guess cuts the ids along the widest direction. Each other gathers them about random ones.
        """
        n_ids, n_types = len(self.weights), self.sharing.n_types
        first = torch.eye(n_types, dtype=start.dtype)[[0] * n_ids]
        found, place = self.derivatives(start, first), self.sharing.places[0]
        sizes, axes = torch.linalg.eigh(found.complete[place[:, None], place])
        points = found.by_id[:, place] @ (axes / sizes.clamp(min=1e-12 * float(sizes[-1])).sqrt())
        points = points - self.weights @ points / self.weights.sum()
        spreads, axes = torch.linalg.eigh(outer(self.weights, points))
        points = points @ (axes * (spreads - 1).clamp(min=0.05).sqrt())  # chance alone gives a spread of 1
        labels = [points[:, -1].argsort().argsort() * n_types // n_ids]
        for _ in range(count - 1):
            centres = points[torch.multinomial(self.weights, n_types, generator=generator)]
            labels.append(torch.cdist(points, centres).argmin(1))
        return [0.9 * torch.eye(n_types, dtype=start.dtype)[each] + 0.1 / n_types for each in labels]
