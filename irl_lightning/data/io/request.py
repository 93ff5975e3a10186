"""What the caller tells a reader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from irl_lightning.data.labels import Label


@dataclass(frozen=True)
class ReadOptions:
    """What a file may leave open. None lets its content decide.

    Attributes:
        decimal: The decimal mark, "." or ",".
        encoding: Of a text file without a byte-order mark.
        sheet: A workbook's sheet: its name or, failing that, its position from 0.
        header: For a text file without one, the columns' names, or False to number them from 0.
    """

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: bool | list[str] = True

    def __post_init__(self) -> None:
        if not isinstance(self.header, bool | list):
            raise ValueError(f"`header` must be a list of the columns' names, or False; got {self.header!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ','; got {self.decimal!r}.")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise ValueError(f"`sheet` must be one sheet's name or its position from 0; got {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise ValueError(
                    f"`encoding` must name a text encoding, such as 'utf-8', 'cp1250' or 'shift_jis'; "
                    f"got {self.encoding!r}."
                ) from None


@dataclass(frozen=True)
class Request:
    """The columns that matter, and how to read them.

    Attributes:
        used: Columns that will be computed with. A number in them must have one reading.
        ids: Columns that stay as written.
        labels: Columns that stay as written or take Stata's value labels, each with the labels expected.
        extras: Whether the other columns will be written out again, so that codes such as 007 must survive.
    """

    options: ReadOptions = field(default_factory=ReadOptions)
    used: Sequence[str] = ()
    ids: Sequence[str] = ()
    labels: Mapping[str, Sequence[Label]] = field(default_factory=dict)
    extras: bool = False

    @property
    def wanted(self) -> list[str]:
        return list(dict.fromkeys([*self.used, *self.ids, *self.labels]))

    def is_text(self, name: str) -> bool:
        return name in self.ids or name in self.labels

    def is_extra(self, name: str) -> bool:
        return self.extras and name not in self.used and not self.is_text(name)
