"""Continuous columns cut into cells, for the methods that need a grid."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from irl_lightning.data import Schema, suggest
from irl_lightning.dp.transitions import as_float64

MAX_CELLS = 1_000_000


class Bins(nn.Module):
    """Replaces each binned column by the midpoint of its cell, so that utilities keep the column's units."""

    def __init__(self, bins: Mapping[str, int | Sequence[float]] | None, schema: Schema) -> None:
        super().__init__()
        self.wanted: dict[int, int | Sequence[float]] = {}
        for name, cells in (bins or {}).items():
            if name not in schema.state or name in schema.categories:
                hint = suggest(name, set(schema.state) - {name})
                raise ValueError(f"bins names {name!r}, which is not a numeric state column.{hint}")
            if isinstance(cells, int) and cells > MAX_CELLS:
                raise ValueError(
                    f"bins[{name!r}] may be at most {MAX_CELLS:,} cells; got {cells:,}. Use fewer, or an "
                    "estimator that takes continuous states, such as TDCCP."
                )
            edges = as_float64(cells, f"bins[{name!r}]")
            rising = edges.ndim == 1 and len(edges) > 1 and (edges.diff() > 0).all()
            if not (cells >= 1 if isinstance(cells, int) else rising):
                raise ValueError(f"bins[{name!r}] must be a number of cells, or rising edges; got {cells!r}.")
            self.wanted[schema.state.index(name)] = cells
            self.register_buffer(f"edges_{schema.state.index(name)}", edges.reshape(-1))

    def prepare(self, states: Tensor) -> None:
        """A number of cells divides the range of the data evenly."""
        for column, cells in self.wanted.items():
            if isinstance(cells, int):
                low, high = states[:, column].aminmax()
                setattr(self, f"edges_{column}", torch.linspace(low, high, cells + 1, dtype=torch.float64))

    def midpoints(self) -> dict[int, Tensor]:
        edges = {column: self.get_buffer(f"edges_{column}") for column in self.wanted}
        return {column: (each[1:] + each[:-1]) / 2 for column, each in edges.items()}

    def forward(self, states: Tensor) -> Tensor:
        if not self.wanted:
            return states
        columns = list(states.unbind(1))
        for column, midpoints in self.midpoints().items():
            edges = self.get_buffer(f"edges_{column}")
            # The outer cells take whatever lies beyond them.
            cell = _cell(columns[column], edges)
            columns[column] = midpoints.index_select(0, cell)
        return torch.stack(columns, 1)


def _cell(values: Tensor, edges: Tensor) -> Tensor:
    """A binary search, written out because ONNX has none."""
    last, cell = len(edges) - 2, torch.zeros_like(values, dtype=torch.long)
    for bit in reversed(range(last.bit_length())):
        trial = (cell + 2**bit).clamp(max=last)
        cell = torch.where(values >= edges.index_select(0, trial), trial, cell)
    return cell
