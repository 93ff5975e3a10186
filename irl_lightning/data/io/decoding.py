"""From the bytes of a text file to UTF-8."""

import codecs
import gzip
import re

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ADVICE = "Name its encoding, as in encoding='cp1252', or save it as a UTF-8 CSV"


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").encode()
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            western = None if encoding else _from_western(data)
            if western is None and b"\0" not in data[:4096]:
                raise ValueError(f"line {line} is not {encoding or 'UTF-8'} text. {_ADVICE}") from None
            if western is None and encoding:
                raise ValueError(f"it is not {encoding} text, or is cut short. {_ADVICE}") from None
            data = western or data
    if b"\0" in data[:4096]:
        raise ValueError(
            "it holds NUL bytes, so it is not plain text. If it is Parquet, Excel, Stata or Feather, "
            "end its name in .parquet, .xlsx, .dta or .feather"
        )
    return data.removeprefix(codecs.BOM_UTF8)


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators have a zero as their high byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) / 8, 4 * min(even, odd), 1):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _from_western(data: bytes) -> bytes | None:
    """Nearly any bytes are valid Windows-1252, so look for signs that these are something else."""
    other_script = re.search(rb"[\x80-\xff]{4}", data)
    partly_utf8 = not data.decode(errors="ignore").isascii()
    try:
        return None if other_script or partly_utf8 else data.decode("cp1252").encode()
    except UnicodeDecodeError:
        return None
