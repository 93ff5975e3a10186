"""Wild cells in vector observations and continuous actions. Images are not examined."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.ingest.wild_rows import find_wild
from irl_lightning.data.tensors.indexed import InMemory
from irl_lightning.data.tensors.observations import named
from irl_lightning.data.tensors.source import Source
from irl_lightning.data.tensors.transitions import TransitionArrays
from irl_lightning.data.wild import WildCells, wild_cells

BLOCK_CELLS = 2**24  # that are copied at once


def screened(source: Source) -> Source:
    """Return a source without its wild cells, if it is in memory."""
    if isinstance(source, InMemory) and (tame := _without_wild(source.given)) is not source.given:
        return InMemory(tame)
    return source


def _without_wild(given: TransitionArrays) -> TransitionArrays:
    """Give the rows that hold a wild cell a weight of 0, and cut the moves that lead to one."""
    found, used = WildCells(), given.weights.nonzero()[:, 0]
    holds, leads = torch.zeros(2, len(given), dtype=torch.bool)
    for part in given.parts:
        if len(part.shape) > 1 or part.uint8:
            continue
        own, after = (named(each)[part.name] for each in (given.frames, given.next_frames))
        size = max(BLOCK_CELLS // max(len(used), 1), 1)
        for start in range(0, part.size, size):
            block = slice(start, start + size)
            now, then = (
                _numbers(frames.reshape(len(frames), -1)[:, block][index[used]])
                for frames, index in ((own, given.index), (after, given.next_index))
            )
            names = [part.cell(k) for k in range(part.size)[block]]
            moves = given.continues[used].numpy()
            in_row, in_next = _examine(now, then, moves, names, used.numpy(), found)
            holds[used[in_row]], leads[used[in_next]] = True, True
    if given.actions.ndim > 1:
        actions = _numbers(given.actions[used])
        wild, names = wild_cells(actions), [f"a{k}" for k in range(actions.shape[1])]
        found.add(actions, wild, names, lambda row, _: f"row {int(used[row])} of `actions`")
        holds[used[wild.sum(1) > 0]] = True
    if not found:
        return given
    found.warn(int(holds.sum()))
    # A network still evaluates a successor that counts for nothing, so it must be a tame one.
    tame = given.next_index[(given.continues & ~leads).byte().argmax()]
    return replace(
        given,
        weights=given.weights * ~holds,
        next_index=given.next_index.where(~leads, tame),
        has_next=given.has_next & ~leads,
        continues=given.continues & ~leads,
    )


def warn_of_wild(source: Source) -> None:
    """Name the wild cells in the table of a source that is read batch by batch, and so keeps all its rows."""
    if all(part.is_vector for part in source.schema.parts):
        find_wild(source.panel, lambda *_: "a transition")[0].warn(None)


def _examine(
    now: np.ndarray, then: np.ndarray, moves: np.ndarray, names: list[str], rows: np.ndarray, found: WildCells
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows whose observation has a wild cell, and those whose next observation has."""
    # A successor that is the next row's observation is counted there.
    apart = np.flatnonzero(moves & (then != np.roll(now, -1, 0)).any(1))
    values, n = np.concatenate([now, then[apart]]), len(now)
    wild = wild_cells(values)

    def where(row: int, _: int) -> str:
        if row < n:
            return f"row {rows[row]} of `observations`"
        return f"the observation after row {rows[apart[row - n]]}"

    found.add(values, wild, names, where)
    holds = wild[:n].sum(1) > 0
    leads = moves & np.roll(holds, -1)
    leads[apart] = wild[n:].any(1)
    return holds, leads


def _numbers(cells: Tensor) -> np.ndarray:
    return (cells.float() if cells.dtype == torch.bfloat16 else cells).numpy()
