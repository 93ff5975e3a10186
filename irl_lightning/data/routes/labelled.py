"""Tables whose cells name links, nodes or destinations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import columns
from irl_lightning.data.columns import Where, by_index
from irl_lightning.data.frames import to_pandas, with_index_columns
from irl_lightning.data.io.files import find_files, read_tables
from irl_lightning.data.labels import Label, plain_label
from irl_lightning.places import is_place

LINK_KEYS = ("u", "v", "key")  # how OSMnx names a link
OTHER_ENDS = (("from_node_id", "to_node_id"), ("init_node", "term_node"))  # u and v in GMNS and in TNTP
BACK = ":back"  # ends the label of the way back along a link that is not directed


def open_table(
    given: Any, argument: str, labels: Sequence[str], *, may_be_empty: bool = False
) -> tuple[pd.DataFrame, Where]:
    """A frame or a file as a table, and a way to name its rows. The columns `labels` keep codes like 01."""
    if is_place(given):
        frame, where = read_tables(find_files(given), (), (), labels)
    elif isinstance(frame := to_pandas(given), pd.DataFrame):
        where, frame = by_index(frame), pd.DataFrame(with_index_columns(frame))
    else:
        raise ValueError(f"`{argument}` must be a table or its file; got a {type(given).__name__}.")
    if frame.empty and not may_be_empty:
        raise ValueError(f"`{argument}` has no rows.")
    return frame.rename(columns=str), lambda row: f"{where(row)} of `{argument}`"


def open_links(
    given: Any, argument: str, link: str, labels: Sequence[str]
) -> tuple[pd.DataFrame, Where, dict[str, str]]:
    """Open a table whose rows name links, and rename the columns of GMNS and TNTP. Also return which."""
    others = [name for ends in OTHER_ENDS for name in ends]
    frame, where = open_table(given, argument, [link, "link_id", *LINK_KEYS, *others, *labels])
    renamed: dict[str, str] = {}
    if not {"u", "v"} & set(frame):
        renamed = next(
            (dict(zip(ends, "uv", strict=True)) for ends in OTHER_ENDS if set(ends) <= set(frame)), {}
        )
        renamed |= {"link_id": link} if link == "link" and link not in frame else {}
    return frame.rename(columns=renamed), where, renamed


def are_blank(labels: Sequence[Label]) -> np.ndarray:
    """Say which labels are words that stand for no value, such as n/a."""
    texts = pd.Series([label if isinstance(label, str) else "0" for label in labels], dtype=object)
    words = np.flatnonzero(~texts.str.fullmatch(r"-?\d+").to_numpy(bool))
    blank = np.zeros(len(texts), dtype=bool)
    blank[words] = columns.is_missing(texts.iloc[words], labels=False) | np.array(
        [columns.means_no_answer(text) for text in texts.iloc[words]], dtype=bool
    )
    return blank


def link_column(frame: pd.DataFrame, name: str, argument: str) -> pd.Series:
    """The column of links; or, in a table that has none, labels like 17-42-0 from its u, v and key."""
    if name in frame or not {"u", "v"} <= set(frame):
        columns.require_columns(frame, [name], argument)
        return frame[name]
    parts: list[Any] = [
        frame[key].map(lambda cell: str(plain_label(cell))) if key in frame else "0" for key in LINK_KEYS
    ]
    return (parts[0] + "-" + parts[1] + "-" + parts[2]).rename(name)


class Labels:
    """Distinct labels in order. They are found whether they are written as numbers or as text."""

    def __init__(self, labels: Sequence[Label] | np.ndarray) -> None:
        self.index = pd.Index(labels)

    @classmethod
    def of(cls, column: pd.Series, where: Where) -> "Labels":
        if column.dtype.kind in "iu" and not column.hasnans:
            return cls(np.unique(column.to_numpy(np.int64)))
        return cls(columns.factorise(column, where)[1])

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, position: Any) -> Label:
        return plain_label(self.index[position])

    def find(self, cells: Any) -> np.ndarray:
        """Each cell's position, or −1."""
        codes, distinct = pd.factorize(pd.Series(cells))
        found = self.index.get_indexer(distinct)
        if (lost := found < 0).any():
            texts = [str(plain_label(cell)) for cell in distinct[lost].tolist()]
            found[lost] = self.index.astype(str).get_indexer(texts)
        return np.append(found, -1)[codes]

    def require(self, cells: Any, where: Where, what: str) -> np.ndarray:
        """Each cell's position. `what` completes "which is not ..."."""
        if ((found := self.find(cells)) < 0).any():
            row = int(found.argmin())
            raise ValueError(
                f"{plain_label(pd.Series(cells).iloc[row])!r} in {where(row)} is not {what}. Correct it."
            )
        return found
