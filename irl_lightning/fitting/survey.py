"""Gathers what the audit needs from the rows at the end of a fit, because a checkpoint has no rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.base import DecisionData
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.dp import log_policy
from irl_lightning.nets.design import is_flat
from irl_lightning.nets.modes import without_autocast
from irl_lightning.stats.markov import Pairs, markov_test

PAIRS = 10_000
PAIR_CELLS = 500_000
FEWEST_PAIRS = 1_000
LEADING = 6  # id, place within the id, weight, action, last action and time
IMAGE_PAIRS, IMAGE_ACTIONS = 4_000, 32  # each pair costs two passes of the network


def can_survey(model: Any) -> bool:
    """Say whether the model's choices can be checked against the last period."""
    schema = model.schema
    if schema.controls or schema.candidates or model.pooled or not model.tabulates:
        return False
    return is_flat(schema) or len(schema.actions) <= IMAGE_ACTIONS


class Survey:
    """One pass over the training rows, for the columns' ranges and a sample of consecutive rows.

    The sample depends on the ids alone, and every rank tests all of it, so any number of ranks agree.
    Pixels are too many to test, so the fitted log-probabilities of the actions stand in for an image.

    Args:
        data: Rows to take in place of those that the model trains on.
    """

    def __init__(self, model: Any, data: DecisionData | None = None) -> None:
        self.model, self.data = model, model.data if data is None else data
        self._flat, self._schema = is_flat(model.schema), model.schema
        if not self._flat:
            names = tuple(f"log-probability of {label!r}" for label in model.schema.actions)
            self._schema = replace(model.schema, state=names, parts=())
        width, counts = len(self._schema.state), self.data.counts
        wanted = max(min(PAIRS, PAIR_CELLS // width), FEWEST_PAIRS) if self._flat else IMAGE_PAIRS
        self._share = wanted / max(counts["used"] - counts["ids"], 1)
        self._extremes = [torch.empty(0, width, dtype=torch.float64)]
        self._pairs = [torch.empty(0, LEADING + len(model.schema.actions) + 2 * width, dtype=torch.float64)]
        self.panels = self._read()  # another pass may share these, to read a stream only once

    def findings(self) -> dict[str, Any]:
        for _ in self.panels:
            pass
        model, schema = self.model, self._schema
        extremes, table = (
            model.gather(torch.cat(parts).to(model.device)).cpu().numpy()
            for parts in (self._extremes, self._pairs)
        )
        if model.trainer.world_size > 1:
            table = table[np.lexsort((table[:, 1], table[:, 0]))]
        ids, _, weight, action, last_action, time = np.ascontiguousarray(table[:, :LEADING].T)
        available, states = np.split(table[:, LEADING:], [len(schema.actions)], axis=1)
        period = np.zeros(len(table), dtype=np.int64)
        if (horizon := model.horizon) is not None:
            period = np.minimum(1 + np.unique(time, return_inverse=True)[1], horizon - 1)
        pairs = Pairs(ids, weight, action, last_action, period, available > 0, *np.split(states, 2, axis=1))
        if not self._flat:
            return {"markov": markov_test(pairs, schema, [], lambda: np.exp(pairs.state))}
        ends = zip(schema.state, extremes.min(0).tolist(), extremes.max(0).tolist(), strict=True)
        ranges = {name: [low, high] for name, low, high in ends if name not in schema.categories}
        used = [schema.state.index(name) for name in model.findings.get("columns", [])]
        return {"ranges": ranges, "markov": markov_test(pairs, schema, used, lambda: self._policy(pairs))}

    def _read(self) -> Iterator[Panel]:
        for panel in self.data.panels():
            visited = torch.bincount(panel.index, panel.weight, minlength=len(panel.states)) > 0
            if visited.any() and self._flat:
                states = panel.states if visited.all() else panel.states[visited]
                self._extremes.append(torch.stack([states.amin(0), states.amax(0)]))
            if visited.any():
                self._pairs.append(_sample_pairs(panel, self._share, self._columns))
            yield panel

    def _columns(self, states: Tensor) -> Tensor:
        if self._flat:
            return states
        with without_autocast(self.model.device):
            logits = [self.model.logits(part.to(self.model.device)) for part in states.split(PIECE_ROWS)]
        return (torch.cat(logits) / self.model.scale).log_softmax(1).detach().double().cpu()

    def _policy(self, pairs: Pairs) -> np.ndarray:
        model, parts = self.model, []
        tables = (torch.tensor(x).to(model.device) for x in (pairs.state, pairs.available, pairs.period))
        for states, available, period in zip(*(table.split(PIECE_ROWS) for table in tables), strict=True):
            with without_autocast(model.device):
                q = model(states, period)[0] if pairs.period.any() else model.logits(states)
            parts.append(log_policy(q, available, model.scale).exp())
        return torch.cat(parts).double().nan_to_num().cpu().numpy()


def _sample_pairs(panel: Panel, share: float, columns: Callable[[Tensor], Tensor]) -> Tensor:
    """Sample about this share of the rows that follow another and offer a choice, as lines of numbers."""
    group, key = panel.group.numpy(), panel.key.numpy()
    starts = np.flatnonzero(np.r_[True, group[1:] != group[:-1]])
    lengths, share = np.diff(starts, append=len(group)) - 1, min(share, 1.0)
    # Even steps through each id, from a start that is a hash of it: the random state is left alone.
    phase = (key[starts].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(44)) / 2**20
    counts = np.ceil(lengths * share - phase).astype(np.int64)
    owner = np.repeat(np.arange(len(starts)), counts)
    steps = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    place = np.minimum(1 + ((steps + phase[owner]) / share).astype(np.int64), lengths[owner])
    rows = starts[owner] + place
    follows = panel.continues.numpy()[rows - 1]
    rows, place = rows[follows], place[follows]
    index, action = panel.index.numpy(), panel.action.numpy()
    weight, available = panel.weight.numpy()[rows], panel.available.numpy()[index[rows]]
    leading = key[rows] % 2**53, place, weight, action[rows], action[rows - 1], panel.time.numpy()[rows]
    states = np.split(columns(panel.states[index[np.append(rows, rows - 1)]]).numpy(), 2)
    table = np.column_stack([*leading, available, *states])
    return torch.from_numpy(table[(weight > 0) & (available.sum(1) > 1)])
