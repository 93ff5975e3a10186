"""The readers, on generated input: what was written comes back, and anything else is read or refused."""

import csv
import io
import warnings
from datetime import date

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irl_lightning.data import ReadOptions
from irl_lightning.data.ingest.dates import Spelling
from irl_lightning.data.io.delimited import read_delimited
from irl_lightning.data.io.request import Request
from irl_lightning.data.io.writing import without_formula
from tests.nets.test_fuzz import seeded

NAMES = ["id", "x", "a"]
labels = st.text("ab0 ,;\t|\"'#:\né", min_size=1, max_size=6).map(str.strip).filter(bool)
numbers = st.integers(-(10**9), 10**9).flatmap(lambda n: st.sampled_from([(n, 0), (n % 10**6, 3), (n, 2)]))


def read(data, decimal=None):
    return read_delimited(data, Request(ReadOptions(decimal), NAMES, ["id"], {"a": ()}))


@seeded
@given(
    rows=st.lists(st.tuples(labels, numbers, labels), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0")]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_comes_back_as_it_was_written(rows, delimiter, marks, ending, encoding):
    (decimal, group), file = marks, io.StringIO()
    spelling = str.maketrans({".": decimal, ",": group})
    cells = [(id, f"{n / 10**k:,.{k}f}".translate(spelling), a) for id, (n, k), a in rows]
    csv.writer(file, delimiter=delimiter, lineterminator=ending).writerows([NAMES, *cells])
    frame = read(file.getvalue().encode(encoding), decimal)
    assert frame[["id", "a"]].to_numpy().tolist() == [[id, a] for id, _, a in rows]
    assert frame["x"].tolist() == pytest.approx([n / 10**k for _, (n, k), _ in rows], rel=1e-12)


PIECES = [
    *(bytes([byte]) for byte in b',;\t|"\r\n .1a\0\x1a\xe9\xff'),
    b"id,x,a\n",
    b"sep=",
    b"Total",
    b"1,234",
]


@seeded
@given(st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join))
def test_any_bytes_are_a_table_or_are_refused(data):
    try:
        assert isinstance(read(data), pd.DataFrame)
    except ValueError as error:
        assert len(str(error)) > 10


@seeded
@given(
    st.lists(st.dates(date(1970, 1, 1), date(2060, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%m-%d-%y", "%d.%m.%y", "%y-%m-%d", "%Y.%m.%d", "%d %b %Y"]),
)
def test_dates_are_read_rightly_or_called_ambiguous(dates, format):
    spelling = Spelling("t", None)
    found = spelling.see([day.strftime(format) for day in dates], str)
    try:
        spelling.settle()
    except ValueError as error:
        assert "date_format=" in str(error)
    else:
        assert list(found.date) == dates


PARTS = ["2020", "13", "1", "0", "99999", "Q", "m", "T", "Z", "jan", "PM", "٣", *"-/.:+, "]


@seeded
@given(st.text(max_size=12) | st.lists(st.sampled_from(PARTS), max_size=9).map("".join))
def test_any_text_is_a_date_or_is_refused_by_name(text):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            assert not Spelling("t", None).see([text], str).hasnans
        except ValueError as error:
            assert str(error).startswith("Column 't' has")


@seeded
@given(st.text("=+-@1a( \t\r\n;", max_size=6))
def test_no_written_text_starts_a_formula(text):
    cell = without_formula(text)
    assert cell.replace("'", "") == text
    if cell.lstrip().startswith(tuple("=+-@")):
        assert float(cell.replace(" ", "")) % 1 == 0
