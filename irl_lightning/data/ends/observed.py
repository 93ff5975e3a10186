"""Observations of any layout, reduced to what comparing rows needs: a key, and a few numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

PIECE_CELLS = 2**18
VECTOR_CELLS, IMAGE_CELLS = 512, 64  # a larger part is averaged down to so many cells
SAMPLE_CELLS, SAMPLE_ROWS = 2**22, 2**17  # of the rows whose cells are compared
READ_CELLS = 2**27  # of those rows, before they are averaged


@dataclass
class Keyed:
    """One observation for each of N rows. Equal observations have equal keys."""

    keys: np.ndarray  # [N] int64
    parts: Sequence[Tensor]  # each [F, ...]
    index: np.ndarray  # [N] into the parts

    @classmethod
    def of(cls, parts: Sequence[Tensor], beside: Sequence[Tensor] | None = None) -> "Keyed":
        """Key every row. The keys can be compared with those of the parts `beside`, whatever their dtype."""
        keys, generator = torch.zeros(len(parts[0]), dtype=torch.long), torch.Generator().manual_seed(0)
        for part, other in zip(parts, beside or parts, strict=True):
            odd = 2 * torch.randint(2**62, (part[0].numel(),), generator=generator) + 1
            keys += torch.cat([_hashed(piece, odd, part.dtype != other.dtype) for piece in _pieces(part)])
        return cls(keys.numpy(), parts, np.arange(len(keys)))

    def __getitem__(self, rows: np.ndarray | slice) -> "Keyed":
        return Keyed(self.keys[rows], self.parts, self.index[rows])

    @property
    def n_sampled(self) -> int:
        """How many of the first rows have their cells compared, which bounds the time and the memory."""
        width = sum(min(part[0].numel(), _most_cells(part)) for part in self.parts)
        size = sum(part[0].numel() for part in self.parts)
        return min(len(self.keys), SAMPLE_ROWS, SAMPLE_CELLS // width + 1, READ_CELLS // size + 1)

    def cells(self, n_rows: int) -> np.ndarray:
        """The first rows as numbers, [n_rows, cells]. Placeholders such as NaN become zero."""
        blocks, index = [], torch.from_numpy(self.index[:n_rows])
        for part in self.parts:
            rows = index.split(max(PIECE_CELLS // part[0].numel(), 1))
            blocks.append(torch.cat([_pooled(part.index_select(0, each)) for each in rows]))
        return torch.cat(blocks, 1).numpy()


def _pieces(part: Tensor) -> tuple[Tensor, ...]:
    return part.split(max(PIECE_CELLS // part[0].numel(), 1))


def _hashed(piece: Tensor, odd: Tensor, rounded: bool) -> Tensor:
    flat = piece.reshape(len(piece), -1)
    if flat.dtype == torch.uint8 and not rounded:
        flat = functional.pad(flat, (0, -flat.shape[1] % 8))
    else:
        flat = (flat.float() if rounded else flat).double() + 0.0  # which turns -0.0 into 0.0
    words = flat.reshape(-1).view(torch.long).view(len(piece), -1)
    # Round numbers differ only in their high bits, which a product would push out.
    return ((words ^ ((words >> 32) & 0xFFFFFFFF)) * odd[: words.shape[1]]).sum(1)


def _most_cells(part: Tensor) -> int:
    return IMAGE_CELLS if part.ndim > 2 and part[0].numel() > VECTOR_CELLS else VECTOR_CELLS


def _pooled(piece: Tensor) -> Tensor:
    flat, most = piece.reshape(len(piece), -1), _most_cells(piece)
    if flat.shape[1] > most:
        flat = functional.adaptive_avg_pool1d(flat.float()[:, None], most)[:, 0]
    return flat.double().nan_to_num(0.0, 0.0, 0.0).clamp(-1e30, 1e30)
