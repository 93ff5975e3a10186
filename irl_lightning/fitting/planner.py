"""Builds the projected planner from a fit's rows: its sample of states, its features and its moves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Panel
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import batch_of
from irl_lightning.data.tensors.transitions import concatenate
from irl_lightning.dynamics.linear import LinearMoves, MoveSums
from irl_lightning.planning.projected import PolicyValues, SampledChoices

FEATURES, FEATURE_ROWS = 160, 100_000  # beyond those rows, the features grow as their fourth root
REGRESSORS = 2_400  # the most features times entries of an action's code
FEWEST_FEATURES, ROWS_PER_FEATURE = 12, 20
SAMPLE_ROWS, SAMPLE_CELLS = 20_000, 30_000_000  # of the states on which the planner works
STRETCH = 128  # the most rows of an id that go to one half together; neighbours are not independent
PIECE_CELLS = 500_000
LABELS = 2**31


class FeatureMove(NamedTuple):
    """The features [n, p] of some rows, their coded actions [n, K], and the features that followed.

    Those are zero after an episode's end. `weight` [n] is zero where the outcome is not known.
    """

    basis: Tensor
    codes: Tensor
    later: Tensor
    weight: Tensor


def _labels(keys: Tensor, places: Tensor) -> Tensor:
    """Scatter rows evenly below `LABELS`, by their ids' keys and their places within those ids.

    A row has the same label on any number of ranks.
    """
    mixed = (keys % LABELS * 1_654_435_761 + places * 1_246_822_519) % LABELS
    for multiplier in (741_103_597, 1_597_334_677):
        mixed = (mixed ^ (mixed >> 15)) * multiplier % LABELS
    return mixed ^ (mixed >> 14)


def _take(batch: Batch, rows: Tensor | slice) -> Batch:
    return batch.map(lambda tensor: tensor[rows])


def _slices(batch: Batch, width: int) -> Iterator[slice]:
    size = max(min(PIECE_CELLS // width, 8192), 256)
    return (slice(start, start + size) for start in range(0, len(batch), size))


class FeaturePlanner:
    """Fits the model's features to its settled policy network, and learns the moves from all the rows.

    It also learns them from each of two random halves. What the halves disagree on is noise, which the checks
    and the standard errors allow for.

    Args:
        others: This rank's transitions that are not the expert's.

    Attributes:
        sample: The states on which it plans, in a random order. They are the same on every rank.
    """

    def __init__(self, estimator: Any, others: Batch | None) -> None:
        self.estimator, self.model, self.others = estimator, estimator.reward_model, others
        self._width = len(estimator.schema.state)
        sample = self._draw_sample()
        self._fit_features(sample)
        torch.default_generator.manual_seed(estimator.data.shuffle_seed)  # for the menus
        self.sample = SampledChoices.join(list(self.choices(sample, own=False)))
        variances = self.model.features.variances
        halves = [MoveSums.zero(variances, self.model.code.size, len(variances)) for _ in range(2)]
        stretch = min(max(estimator.data.counts["used"] // 100, 1), STRETCH)
        for batch, keys, places in chain(self._expert_rows(), self._other_rows()):
            for side, half in enumerate(halves):
                for move in self.moves_in(_take(batch, _labels(keys, places // stretch) % 2 == side)):
                    half.add(*move)
        self._halves = [half.over_ranks(estimator.all_reduce) for half in halves]
        self.moves = LinearMoves(self._halves[0] + self._halves[1], variances)

    def cloned_values(self) -> PolicyValues:
        """Return the values of the policy network's own policy."""
        return PolicyValues(
            self.sample, self.sample.cloned.exp(), self.moves.matrices, self.estimator.discount
        )

    @cached_property
    def halves(self) -> list[LinearMoves]:
        """The moves as each half of the rows has them, under the penalties that suit the whole."""
        return [LinearMoves(half, self.model.features.variances, self.moves.ridges) for half in self._halves]

    def by_halves(self, values: PolicyValues) -> list[PolicyValues]:
        """Return the values of the same policy under the moves of each half of the rows."""
        return [values.of(values.policy, half.matrices) for half in self.halves]

    # ---- Reading rows

    def panels(self) -> Iterator[tuple[Panel, Batch]]:
        """Yield this rank's training rows in pieces of whole ids, each also as a batch weighted in counts."""
        for panel in self.estimator.data.panels():
            batch = batch_of(panel).to(self.estimator.device)
            yield panel, replace(batch, weights=batch.weights * self.estimator.rescale)

    def choices(self, batch: Batch, *, own: bool = True) -> Iterator[SampledChoices]:
        """Yield a batch's choices, piece by piece. Their menus hold each row's `own` action, if asked."""
        for rows in _slices(batch, self._width):
            piece = _take(batch, rows)
            outputs, basis = self.model.read(piece.observations)
            offer = self.model.code.offer(outputs, piece.actions, piece.available, own=own)
            yield SampledChoices(piece.observations, basis, piece.weights, *offer)  # type: ignore[arg-type]

    def moves_in(self, batch: Batch) -> Iterator[FeatureMove]:
        """Yield a batch's moves, in the same pieces."""
        for rows in _slices(batch, self._width):
            piece = _take(batch, rows)
            now, later = (self.model.read(each)[1] for each in (piece.observations, piece.next_observations))
            codes, known = self.model.code(piece.actions), piece.weights * piece.has_next
            yield FeatureMove(now, codes, later * piece.continues[:, None], known)

    def _expert_rows(self) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        """Yield batches, with the key of each row's id and the row's place within that id."""
        for panel, batch in self.panels():
            places = torch.arange(len(panel)) - torch.searchsorted(panel.group, panel.group)
            yield batch, panel.key.to(self.estimator.device), places.to(self.estimator.device)

    def _other_rows(self) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        if self.others is not None:
            places = torch.arange(len(self.others), device=self.estimator.device)
            yield self.others, torch.full_like(places, self.estimator.global_rank), places

    def _draw_sample(self) -> Batch:
        """Return a random sample of the expert's rows and the others, weighted to stand for them all."""
        estimator, size = self.estimator, max(min(SAMPLE_ROWS, SAMPLE_CELLS // self._width), 1)
        n_others = estimator.all_reduce(torch.tensor(len(self.others or ()), device=estimator.device))
        empty = _take(batch_of(estimator.monitor_rows), slice(0))
        parts, labels = [empty], [torch.zeros(0, dtype=torch.long, device=estimator.device)]
        for source, count in (
            (self._expert_rows(), estimator.data.counts["used"]),
            (self._other_rows(), n_others),
        ):
            share = min(size / max(int(count), 1), 1.0)
            for batch, keys, places in source:
                own = _labels(keys, places)
                # No move is known from an id's last state, so its expectations would be extrapolated.
                kept = (own < share * LABELS) & (batch.weights > 0) & batch.has_next
                parts.append(_take(replace(batch, weights=batch.weights / share), kept))
                labels.append((own[kept] * 741_103_597) % LABELS)
        order = estimator.gather(torch.cat(labels)).argsort(stable=True)
        return _take(concatenate(parts).map(estimator.gather), order)

    def _fit_features(self, sample: Batch) -> None:
        model, rows = self.model, float(sample.weights.sum())
        now, later = (
            torch.cat([model.read_raw(states[part])[1] for part in _slices(sample, self._width)])  # type: ignore[index]
            for states in (sample.observations, sample.next_observations)
        )
        most = FEATURES * max(rows / FEATURE_ROWS, 1.0) ** 0.25
        size = int(max(min(most, REGRESSORS / model.code.size, rows / ROWS_PER_FEATURE), FEWEST_FEATURES))
        # A utility's terms are spanned exactly, and so are the columns, in which its value is often linear.
        exact = (now.shape[1] - model.policy.width) * (model.reward.network is None)
        codes = model.code(sample.actions)
        # The prior keeps the columns that mean nothing out of the hidden units.
        relevant = model.policy.width * self.estimator.has_prior
        model.features.fit(
            now, later, codes, sample.weights, sample.continues, size=size, exact=exact, relevant=relevant
        )
