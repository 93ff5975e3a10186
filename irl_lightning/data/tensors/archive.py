"""An array in an .npz archive, read a few rows at a time."""

import math
import zlib
from typing import IO
from zipfile import BadZipFile

import numpy as np


class Member:
    """It is fastest read from the first row to the last, since a compressed one cannot skip."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self._start, self.shape, self.dtype = file, file.tell(), shape, dtype

    @classmethod
    def of(cls, file: IO[bytes]) -> "Member | None":
        """None unless the file holds numbers, row after row."""
        if np.lib.format.read_magic(file) != (1, 0):
            return None
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        return cls(file, shape, dtype) if shape and not by_column and dtype.kind in "biuf" else None

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        try:
            self._file.seek(self._start + start * size)
            cells = np.frombuffer(self._file.read((stop - start) * size), self.dtype)
            return cells.reshape(stop - start, *self.shape[1:])
        except (ValueError, EOFError, BadZipFile, zlib.error) as error:
            raise ValueError(f"The archive is damaged: {error}. Write or fetch it again.") from None

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:]
