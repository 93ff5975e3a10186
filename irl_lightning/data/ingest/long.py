"""Read a long table as a wide one, and recognise one that was not declared."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import MissingValueError, Where, among
from irl_lightning.data.ingest.actions import listed_positions
from irl_lightning.data.ingest.table import Decisions
from irl_lightning.data.labels import Label, find_label, listing
from irl_lightning.data.long import Long, Occasions, flag_name, wide_name

MAX_CELLS = 2**28  # choices × alternatives × their columns
STRAY_ROWS = 3
FEWEST_CHOICES, EXAMINED_ROWS = 5, 20_000  # to recognise a long table by


def widened(table: Decisions, *, drop: bool) -> Decisions:
    """A row for each choice, with the chosen alternative's label in the action's column, or a blank."""
    frame, layout = table.frame, table.layout
    keys, action = list(dict.fromkeys([*layout["id"], *layout["time"]])), layout["action"][0]
    choices = Occasions(frame, keys, table.where)
    name = None if layout["alternative"] is True else layout["alternative"]
    with _whole_choices():
        codes, labels = choices.alternatives(name)
    if name is not None and not layout["actions"]:
        _warn_of_strays(name, codes, labels, table.where)
    actions = layout["actions"] or labels
    alternative = listed_positions(name or "alternative", codes, labels, actions, table.where, drop=drop)
    state = [column for column in layout["state"] if column != name]
    varying = tuple(column for column in state if choices.differs(column).any())
    common = tuple(column for column in state if column not in varying)
    if len(choices) * len(actions) * (1 + len(varying)) > max(MAX_CELLS, 4 * frame.size):
        raise ValueError(
            f"Column {name!r} has {len(actions):,} different alternatives, of which a choice offers few. If "
            "their labels mean nothing, set alternative=True, which numbers the rows of each choice."
        )
    long = Long(name, tuple(keys), varying, common, layout["available"] or None)
    with _whole_choices():
        wide = long.widen(choices, choices.cells(alternative, actions), actions)
    own = {wide_name(column, label): column for column in varying for label in actions}
    made = [*(wide_name(column, label) for column in varying for label in actions), *map(flag_name, actions)]
    taken = [*keys, *common, action, *filter(None, (layout["weight"], layout["terminal"]))]
    if clash := [each for each in made if each in taken] or (len(set(made)) < len(made) and made):
        raise ValueError(
            f"Two columns of the wide table would share a name, among {listing(clash)}. Rename one."
        )

    row = _chosen_rows(choices, action, codes, labels)
    chosen = np.where(row >= 0, alternative[row], -1)
    wide[action] = pd.Categorical.from_codes(chosen, pd.Index(actions, dtype=object))
    for role in ("weight", "terminal"):
        if column := layout[role]:
            with _whole_choices():
                wide[column] = _once(choices, column, role, row, alternative)
    labelled = [
        each for each in varying if each in layout["categorical"] or columns.holds_labels(frame[each])
    ]
    shared = {each: _labels(frame[each]) for each in labelled}
    for column, found in shared.items():  # two spellings may never meet in one alternative's column
        columns.warn_of_lookalikes(column, found)
    changes: dict[str, Any] = {
        "state": [*own, *common],
        "categorical": [
            each for each in (*own, *common) if own.get(each, each) in (*layout["categorical"], *labelled)
        ],
        "available": {label: flag_name(label) for label in actions},
        "actions": list(actions),
    }
    if not changes["state"]:
        raise ValueError("`state` must name a column other than the alternative's.")
    categories = {each: shared[column] for each, column in own.items() if column in shared}
    return Decisions(wide, among(table.where, choices.first), layout | changes, long, categories)


@contextmanager
def _whole_choices() -> Iterator[None]:
    """Reword a blank for which no row can be dropped, since that would take an alternative off the offer."""
    try:
        yield
    except MissingValueError as error:
        fault = str(error).removesuffix("Fill it in or drop the row.")
        raise ValueError(f"{fault}Fill it in, or drop every row of its choice.") from None


def nothing_chosen(table: Decisions, row: int) -> MissingValueError:
    return MissingValueError(
        f"Column {table.layout['action']!r} marks no alternative as chosen, or has a blank, in the choice "
        f"that starts at {table.where(row)}. If choosing none is allowed, add a row for that alternative."
    )


def _warn_of_strays(name: str, codes: np.ndarray, labels: Sequence[Label], where: Where) -> None:
    """A slip in one cell would make an alternative of its own, and take the true one out of that choice."""
    columns.warn_of_lookalikes(name, labels)
    offered = np.bincount(codes)
    if offered.min() <= STRAY_ROWS and np.median(offered) >= 5 * STRAY_ROWS:
        code = int(offered.argmin())
        warnings.warn(
            f"Column {name!r} has {labels[code]!r} in only {offered[code]} of its rows, first in "
            f"{where(int((codes == code).argmax()))}, and it counts as an alternative of its own. Correct "
            "it, or say which alternatives there are with actions=[...].",
            stacklevel=2,
        )


def _labels(column: pd.Series) -> list[Label]:
    return columns.factorise(column[~columns.is_missing(column, labels=True)], str)[1]


def _chosen_rows(choices: Occasions, name: str, codes: np.ndarray, labels: Sequence[Label]) -> np.ndarray:
    """The chosen row of each choice [N], or -1. The column flags it, or holds its label in every row."""
    column, where = choices.frame[name], choices.where
    known = np.flatnonzero(~columns.is_missing(column, labels=False))
    part, at = column.iloc[known] if len(known) < len(column) else column, among(where, known)
    if len(choices) < len(column) and not choices.differs(name).any():
        own, found = columns.factorise(part, at)
        picked = known[
            np.array([find_label(label, labels) for label in found], dtype=int)[own] == codes[known]
        ]
    else:
        picked = known[columns.flags(part, at)]
    row = np.full(len(choices), -1)
    row[choices.choice[picked]] = picked
    if (row >= 0).sum() < len(picked):
        one = picked[row[choices.choice[picked]] != picked][0]
        raise ValueError(
            f"Column {name!r} marks two alternatives of one choice as chosen, in {where(int(one))} and "
            f"{where(int(row[choices.choice[one]]))}. Correct one; or, if these are different choices, add "
            "the column that tells them apart to `id` or `time`."
        )
    row[np.bincount(choices.choice[known], minlength=len(row)) < np.bincount(choices.choice)] = -1
    return row


def _once(choices: Occasions, name: str, role: str, chosen: np.ndarray, alternative: np.ndarray) -> Any:
    """A choice's weight or terminal mark. A mark may be on the chosen row alone, or go by alternative."""
    column, differs = choices.frame[name], choices.differs(name)
    if not differs.any():
        return column.array.take(choices.first)
    if role == "terminal":
        marked = np.flatnonzero(ends := columns.flags(column, choices.where))
        by_alternative = ends[np.isin(alternative, alternative[marked])].all()
        if by_alternative or np.isin(marked, chosen).all():
            return ends[chosen] & (chosen >= 0)
    raise ValueError(
        f"Column {name!r}, which `{role}` names, differs between the rows of one choice, in "
        f"{choices.where(int(differs.argmax()))}. Give all of them the same value."
    )


def advice_if_long(table: Decisions, *, search: bool) -> str | None:
    """What to tell a user whose table looks long: its action is a flag that is true once in each group.

    The groups are by `id` and `time`. With `search`, they may also be by one more column.
    """
    frame, layout = table.frame, table.layout
    if len(layout["action"]) > 1:
        return None
    try:
        true = columns.flags(frame[layout["action"][0]], table.where)
    except ValueError:
        return None
    keys, head = [*layout["id"], *layout["time"]], frame.loc[:, ~frame.columns.duplicated()]
    others = [name for name in head if name not in (*keys, *layout["action"])]
    for names in [keys, *([*keys, name] for name in others if search)]:
        if not names or len(frame) < 1.2 * true.sum() or true.sum() < FEWEST_CHOICES:
            continue
        if head[names][true].head(EXAMINED_ROWS).duplicated().mean() > 0.05:
            continue
        groups = head.groupby(names, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        once = np.bincount(groups, true) == 1
        # A spell that ends with its only true row looks alike, but that row is always its last.
        always_last = search and not pd.Series(groups).duplicated(keep="last").to_numpy()[true].any()
        if once.mean() < 0.95 or always_last:
            continue
        few = (
            name
            for name in others
            if name not in names and head[name].nunique() <= 2 * np.bincount(groups).max()
        )
        label = next((name for name in few if not head.duplicated([*names, name]).any()), None)
        how = "alternative=True, which numbers them" if label is None else f"alternative={label!r}"
        return (
            f"This looks like long data, with a row for each alternative: {layout['action'][0]!r} is true "
            f"once for each {', '.join(names)}. If so, set {how}, and name those columns in `id` or `time`."
        )
    return None
