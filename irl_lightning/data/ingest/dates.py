"""Dates written as text: which one format fits a whole column, and what the texts then mean."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from irl_lightning.data.columns import Where

# Month ends that give way to weekends and holidays can be under 28 days apart.
_SHORTEST_MONTH = 25
# How times with a zone are read. MIDNIGHTS is local time if all are local midnights, and else UTC.
LOCAL, UTC, MIDNIGHTS = "local", "UTC", "midnights"
YEAR_FIRST, QUARTERS = "year first", "quarters"
_FORMATS = (
    YEAR_FIRST,
    QUARTERS,
    *(
        mark.join(parts.split())
        for mark in "/.-"
        for parts in ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%m %Y")
    ),
    "%y-%m-%d",
    *(mark.join(("%d", "%b", year)) for mark in (" ", "-", "/", "") for year in ("%Y", "%y")),
    *("%d. %b %Y", "%d %b, %Y", "%b %d, %Y", "%b %d %Y", "%b-%d-%Y", "%Y-%b-%d", "%Y %b %d"),
    *("%b %Y", "%b, %Y", "%b-%Y", "%b/%Y", "%b%Y", "%b-%y", "%Y %b", "%Y-%b"),
)
_QUARTER = re.compile(r"(\d{4})[-:/ ]?[Qq]([1-4])")
_QUARTER_FIRST = re.compile(r"[Qq]([1-4])[-:/ ]?(\d{4})|([1-4])[Qq][- ]?(\d{4})")
_MONTH = re.compile(r"(\d{4})[-/mM](0?[1-9]|1[0-2])")
_DAY = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}(?:[T ].+)?")
_CLOCK = re.compile(
    r"(?:T|,? |:)(\d{1,2})(?=:| ?[AP]M)(:\d\d)?(:\d\d(?:\.\d+)?)? ?([AP]M)?"
    r" ?(?:Z|UTC|GMT)? ?([-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_ZONE = re.compile(r" ?(?:Z|UTC|GMT)? ?(?:[-+]\d\d(?::?\d\d)?)?$", re.IGNORECASE)
_MONTH_NAME = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?(?![a-z])(?:\.(?= ))?",
    re.IGNORECASE,
)


class Spelling:
    """The formats that fit all the texts seen so far, which may come a batch at a time."""

    def __init__(self, name: object, date_format: str | None, zone: str | None = None) -> None:
        self._name, self.given = name, date_format
        self._formats = list(_FORMATS) if date_format is None else [date_format]
        self._first: str | None = None
        self._disputed: dict[tuple[str, str], str] = {}
        self.zone, self._imposed = zone, zone is not None  # None until a time with a zone is seen
        self._local: pd.DatetimeIndex | None = None

    def heeds_zones(self, local: pd.DatetimeIndex) -> bool:
        """Note times that have a zone, as the local clock shows them, and say whether to read them in UTC.

        Times that follow the local calendar stand for its dates. In UTC, the days around a change of the
        clocks would be uneven, and a Monday morning could fall on a Sunday.
        """
        if self.zone == MIDNIGHTS:
            return bool((local != local.normalize()).any())
        if not self._imposed and self.zone != UTC:
            seen = self._local = local.unique() if self._local is None else self._local.union(local.unique())
            dated = (seen - seen.normalize()).nunique() == 1 or are_weekdays(seen) or are_monthly(seen)
            self.zone = LOCAL if dated else UTC
        return self.zone == UTC

    def _without_zones(self, texts: Sequence[str]) -> Sequence[str] | None:
        """The texts as the local clock shows them, if they have offsets and are to be read so."""
        clocks = [_CLOCK.search(text) for text in texts]
        if not any(clock and clock[5] for clock in clocks):
            return None
        local = [_ZONE.sub("", text) if clock else text for text, clock in zip(texts, clocks, strict=True)]
        for format in map(_zoneless, self._formats):
            if not to_dates(local[:1], format).hasnans and not (dates := to_dates(local, format)).hasnans:
                return None if self.heeds_zones(dates) else local
        return None

    def see(self, texts: Sequence[str], where: Where) -> pd.DatetimeIndex:
        """Drop the formats that do not fit. Returns the dates by the first that does."""
        self._first = self._first or texts[0]
        local = self._without_zones(texts)
        read, formats = local or texts, {each: _zoneless(each) if local else each for each in self._formats}
        likely = [format for format in self._formats if not to_dates(read[:1], formats[format]).hasnans]
        readings = {format: to_dates(read, formats[format]) for format in likely}
        self._formats = [format for format, dates in readings.items() if not dates.hasnans]
        if not self._formats:
            at = max((int(dates.isna().argmax()) for dates in readings.values()), default=0)
            raise self._unreadable(texts[at], where(at))
        for one, other in combinations(self._formats, 2):
            if len(differ := np.flatnonzero(readings[one] != readings[other])):
                at = int(differ[0])
                self._disputed.setdefault(
                    (one, other),
                    f"{texts[at]!r} in {where(at)}, which could be {readings[one][at].date()} "
                    f"or {readings[other][at].date()}",
                )
        return readings[self._formats[0]]

    @property
    def is_settled(self) -> bool:
        """Whether later times can no longer change how the earlier ones are read."""
        return (self._first is None or len(self._formats) == 1) and self.zone != LOCAL

    def settle(self) -> str:
        """The column's format, once all its texts have been seen."""
        for (one, other), case in self._disputed.items():
            if one in self._formats and other in self._formats:
                raise ValueError(
                    f"Column {self._name!r} has {case}, and no other value settles it. "
                    f'Set date_format="{one}" for the first or date_format="{other}" for the second.'
                )
        return self._formats[0]

    def _unreadable(self, text: str, row: str) -> ValueError:
        if self.given is not None:
            fault = f'does not fit date_format="{self.given}". Correct the one or the other'
        elif text != self._first:
            fault = (
                f"is not a date written like the others, such as {self._first!r}. "
                "Write all times the same way, or set `date_format`"
            )
        else:
            fault = (
                "is neither a number nor a date in a known spelling. Write times like 17, 1983Q2 or "
                '1983-05-31, or give the spelling, as in date_format="%d/%m/%Y"'
            )
        return ValueError(f"Column {self._name!r} has {text!r} in {row}, which {fault}.")


def _zoneless(format: str) -> str:
    return re.sub(r" ?(?:UTC|GMT|%Z)? ?%z$", "", format)


def has_offset(cell: object) -> bool:
    """Whether a time, or its text, says how far its zone is from UTC."""
    return bool((clock := _CLOCK.search(str(cell).strip())) and clock[5])


def check_format(date_format: object) -> None:
    if isinstance(date_format, str) and "%" in date_format:
        try:
            pd.to_datetime(["0"], format=date_format, errors="coerce")
            return
        except (ValueError, re.error):
            pass
    raise ValueError(f'`date_format` must be a strptime format, such as "%d/%m/%Y"; got {date_format!r}.')


def to_dates(texts: Sequence[str], format: str) -> pd.DatetimeIndex:
    """NaT where the format does not fit. A time of day may follow a format that names none."""
    if format in (YEAR_FIRST, QUARTERS):
        return _parsed([(_iso if format == YEAR_FIRST else _quarter_first)(t) for t in texts], "ISO8601")
    texts = [" ".join(text.split()) for text in texts]
    if re.search("%[bB]", format):
        format = format.replace("%B", "%b").replace("%b. ", "%b ")
        texts = [re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _MONTH_NAME.sub(r"\1", text)) for text in texts]
    if re.search("%[HIXc]", format):
        return _parsed(texts, format)
    days, clocks = zip(*map(_split, texts), strict=True)
    dates = _parsed(days, format)
    if not any(clocks):
        return dates
    written = np.datetime_as_string(dates.to_numpy(), "D")
    return _parsed([day + clock for day, clock in zip(written, clocks, strict=True)], "ISO8601")


def _parsed(texts: Sequence[str | None], format: str) -> pd.DatetimeIndex:
    # Whatever the format, pandas would read "now" and "today".
    cells = [text if text and not text.isalpha() else None for text in texts]
    return pd.to_datetime(cells, format=format, errors="coerce", utc=True).tz_localize(None)


def _split(text: str) -> tuple[str, str]:
    """The date as written, and the time of day as ISO 8601 writes it."""
    if not (match := _CLOCK.search(text)):
        return text, ""
    hour, half = int(match[1]), (match[4] or "").upper()
    if half and hour > 12:
        return text, ""
    hour = hour % 12 + 12 * (half == "PM") if half else hour
    clock = f"T{hour:02}{match[2] or ':00'}{match[3] or ':00'}"
    return text[: match.start()], clock + (match[5] or "") if clock.strip("T0:.") or match[5] else ""


def _iso(text: str) -> str | None:
    if match := _QUARTER.fullmatch(text):
        return _quarter(match[1], match[2])
    if match := _MONTH.fullmatch(text):
        return f"{match[1]}-{int(match[2]):02}-01"
    if match := _DAY.fullmatch(text):
        return "".join(_split(" ".join(text.replace(match[1], "-", 2).split())))
    return None


def _quarter_first(text: str) -> str | None:
    match = _QUARTER_FIRST.fullmatch(text)
    return _quarter(match[2] or match[4], match[1] or match[3]) if match else None


def _quarter(year: str, quarter: str) -> str:
    return f"{year}-{3 * int(quarter) - 2:02}-01"


def in_months(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates.year - 1970) * 12 + dates.month - 1, dtype=np.float64)


def in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return (dates.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def are_monthly(dates: pd.DatetimeIndex) -> bool:
    # Dates that are about a month apart or more, one to a month, are monthly whichever day they name.
    apart = np.diff(np.unique(in_days(dates)))
    return len(np.unique(in_months(dates))) == len(apart) + 1 and bool((apart >= _SHORTEST_MONTH).all())


def are_weekdays(dates: pd.DatetimeIndex) -> bool:
    """Whether there is at most one time to a day, and none on a Saturday or Sunday."""
    days = np.unique(in_days(dates))
    return bool((dates.day_of_week < 5).all() and np.diff(np.floor(days)).all())
