"""Reads compared or ranked segments as weighted pairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.frames import to_pandas, with_names
from irl_lightning.data.io.files import read_file
from irl_lightning.data.io.request import Request
from irl_lightning.data.labels import Label, find_label, listing
from irl_lightning.places import is_place, locate

SIDES, SEGMENT = ("first", "second"), ("first_start", "second_start", "length")
COLUMNS = (*SIDES, "preference", *SEGMENT)
TIE = 0.5


@dataclass(eq=False)
class ComparedPairs:
    """M comparisons of two segments."""

    episodes: Tensor  # [M, 2] codes
    starts: Tensor  # [M, 2] each segment's first step in its episode
    lengths: Tensor  # [M, 2]
    preference: Tensor  # [M] 1 if the first is better, 0 if the second is, and 0.5 for a tie
    weights: Tensor  # [M]
    ranking: Tensor  # [M] the number of the judgement that the pair comes from, in rising order


def read_comparisons(given: Any, labels: Sequence[Label], sizes: Tensor) -> ComparedPairs:
    """Read a table of pairs, or a list of rankings, of episodes with these ids and numbers of steps."""
    if is_place(given):
        given = read_file(locate(given), Request(used=COLUMNS[2:], labels=dict.fromkeys(SIDES, labels)))
    given = pd.DataFrame(given) if isinstance(given, Mapping) else to_pandas(given)
    if not isinstance(given, pd.DataFrame | list | tuple | np.ndarray | Tensor) or not len(given):
        raise ValueError("There must be a table of one or more pairs, or a list of rankings.")
    if not isinstance(given, pd.DataFrame) and all(isinstance(each, Mapping) for each in given):
        given = pd.DataFrame(list(given))
    if isinstance(given, pd.DataFrame):
        table, weights, ranking = with_names(given, COLUMNS), np.ones(len(given)), np.arange(len(given))
    else:
        table, weights, ranking = _broken_into_pairs(given.tolist() if hasattr(given, "tolist") else given)
    columns.require_columns(table, list(SIDES), "comparisons")
    if others := [name for name in table.columns if name not in COLUMNS]:
        raise ValueError(f"The columns {listing(others)} are not read. Keep only {listing(COLUMNS)}.")

    def where(row: int) -> str:
        return f"comparison {ranking[row]}"

    episodes = torch.stack([_episodes(table[side], labels, where) for side in SIDES], 1)
    preference = columns.numbers(table["preference"], where) if "preference" in table else np.ones(len(table))
    if (outside := (preference < 0) | (preference > 1)).any():
        raise ValueError(
            f"`preference` is {preference[outside.argmax()]:g} in {where(int(outside.argmax()))}. It must "
            "be 1 if the first is better, 0 if the second is, or 0.5 for a tie."
        )
    starts, lengths = _segments(table, sizes[episodes], where)
    return ComparedPairs(episodes, starts, lengths, *map(torch.tensor, (preference, weights, ranking)))


def _broken_into_pairs(rankings: Sequence[Any]) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return every pair of each ranking. A ranking of n weighs n − 1 in all, as its adjacent pairs would."""
    rows = []
    for number, ranking in enumerate(rankings):
        if not isinstance(ranking, list | tuple | np.ndarray):
            raise ValueError(f"Ranking {number} must list episodes, the best first; got {ranking!r}.")
        ranked = [
            (rank, each)
            for rank, tier in enumerate(ranking)
            for each in (tier if isinstance(tier, list | tuple | set) else [tier])
        ]
        if len({each for _, each in ranked}) < max(len(ranked), 2):
            raise ValueError(
                f"Ranking {number}, {ranking!r}, must name two or more different episodes. For pairs with a "
                "label, give a table with the columns first, second and preference."
            )
        for (above, first), (below, second) in combinations(ranked, 2):
            rows.append((first, second, TIE if above == below else 1.0, 2 / len(ranked), number))
    if len(rankings) > 9 and all(len(each) == 3 and each[2] in (0, TIE, 1) for each in rankings):
        raise ValueError(
            "Each row ends in 0, 0.5 or 1, so these look like pairs with a label, and not rankings of three. "
            "Give a table with the columns first, second and preference."
        )
    table = pd.DataFrame(rows, columns=[*SIDES, "preference", "weight", "ranking"])
    return table.iloc[:, :3], table["weight"].to_numpy(), table["ranking"].to_numpy()


def _episodes(column: pd.Series, labels: Sequence[Label], where: columns.Where) -> Tensor:
    codes, named = columns.factorise(column, where)
    exact = {label: position for position, label in enumerate(labels)}
    positions = np.array([exact[each] if each in exact else find_label(each, labels) for each in named])[
        codes
    ]
    if (positions < 0).any():
        row = int(positions.argmin())
        raise ValueError(
            f"The episode {named[codes[row]]!r} in {where(row)} is not among `episodes`, whose ids are "
            f"{listing(labels, 6)}."
        )
    return torch.from_numpy(positions)


def _segments(table: pd.DataFrame, sizes: Tensor, where: columns.Where) -> tuple[Tensor, Tensor]:
    """Return the starts and the lengths [M, 2]. By default a segment runs to its episode's end."""
    given = {name: torch.tensor(columns.numbers(table[name], where)) for name in SEGMENT if name in table}
    starts = torch.stack([given.get(name, torch.zeros(len(table)).double()) for name in SEGMENT[:2]], 1)
    lengths = given["length"][:, None].expand(-1, 2) if "length" in given else sizes - starts
    fits = (
        (starts >= 0) & (lengths >= 1) & (starts + lengths <= sizes) & (starts % 1 == 0) & (lengths % 1 == 0)
    )
    if not fits.all():
        row, side = (~fits).nonzero()[0].tolist()
        raise ValueError(
            f"The {SIDES[side]} segment of {where(row)} has {lengths[row, side]:g} steps from step "
            f"{starts[row, side]:g} on, and its episode has {sizes[row, side]}. Count steps from 0."
        )
    return starts.long(), lengths.long()
