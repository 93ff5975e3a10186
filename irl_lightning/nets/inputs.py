"""From states in the user's units to standardised or one-hot columns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.labels import advise_fewer_labels
from irl_lightning.data.rows import sort_keys
from irl_lightning.dp.limits import check_dense, check_unknowns
from irl_lightning.nets.constants import Constants

MAX_TABULAR_STATES = 5_000


class Standardise(Constants):
    """Numeric columns at mean 0 and variance 1; categorical columns one-hot.

    It takes the state's `columns`, by default all. Those that are not also `kept` come out as zeros.
    """

    source: Tensor  # [F]: the state column behind each input
    code: Tensor  # [F]: the category that each input marks, or −1 for a numeric column
    mean: Tensor
    std: Tensor
    gate: Tensor  # [F]: 0 for the inputs of a column that was screened out
    single: Tensor  # [4, F]: those four in float32, for states that are

    def __init__(
        self, schema: Schema, columns: Sequence[int] | None = None, kept: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        source: list[int] = []
        code: list[int] = []
        columns = range(len(schema.state)) if columns is None else columns
        for column in columns:
            name = schema.state[column]
            codes = range(len(schema.categories[name])) if name in schema.categories else [-1]
            source += [column] * len(codes)
            code += codes
        self.register_constant("source", torch.tensor(source, dtype=torch.long))
        self.register_constant("code", torch.tensor(code, dtype=torch.float64))
        self.register_constant("mean", torch.tensor(schema.mean, dtype=torch.float64)[source])
        self.register_constant("std", torch.tensor(schema.std, dtype=torch.float64)[source])
        self.register_constant(
            "gate", torch.isin(self.source, torch.tensor(source if kept is None else kept)).double()
        )
        rounded = torch.stack([self.code, self.mean, self.std, self.gate]).float()
        self.register_constant("single", rounded, persistent=False)
        self.size = len(source)
        self._picks = source != list(range(len(schema.state)))
        names = (schema.state[column] for column in columns)
        self.categories = {name: schema.categories[name] for name in names if name in schema.categories}

    def check(self, n_rows: int, *, solved: bool = True) -> None:
        """Refuse categories too many to expand in `n_rows` rows or, if `solved`, for a closed form."""
        if not self.categories:
            return
        remedy = advise_fewer_labels(self.categories)
        axes = {"categories": sum(map(len, self.categories.values()))}
        if solved:
            check_unknowns("The fit", axes, remedy)
        check_dense("The one-hot inputs", {"rows": n_rows} | axes, remedy)

    def forward(self, states: Tensor) -> Tensor:
        narrow = states.dtype == torch.float32
        code, mean, std, gate = self.single if narrow else (self.code, self.mean, self.std, self.gate)
        raw = states.index_select(1, self.source) if self._picks else states
        scaled = (raw - mean) / std
        if self.categories:
            scaled = torch.where(code < 0, scaled, (raw == code).to(scaled.dtype))
        return gate * scaled


class OneHot(Constants):
    """One input per distinct state; all zero for a state that is not in the table."""

    table: Tensor  # [S, D]

    def __init__(self) -> None:
        super().__init__()
        self.register_constant("table", torch.empty(0, 0, dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        table = rows.states.unique(dim=0)
        if len(table) > MAX_TABULAR_STATES:
            raise ValueError(
                f"A tabular model takes at most {MAX_TABULAR_STATES:,} distinct states, and the data have "
                f"{len(table):,}. Use the neural model, or bin the continuous state columns."
            )
        self.table = table

    def forward(self, states: Tensor) -> Tensor:
        same = states[:, :1] == self.table[:, 0]
        for column in range(1, self.table.shape[1]):
            same = same & (states[:, column : column + 1] == self.table[:, column])
        return same.double()

    def select(self, states: Tensor, values: Tensor) -> Tensor:
        """`self(states) @ values`; in training by a search, which costs far less."""
        if not (torch.is_grad_enabled() and self.training):
            return self(states) @ values
        table, wanted = (sort_keys(each.detach().cpu().numpy()) for each in (self.table, states))
        position = table.searchsorted(wanted).clip(max=len(table) - 1)
        found = torch.from_numpy(table[position] == wanted).to(values.device)
        return values[torch.from_numpy(position).to(values.device)] * found[:, None]
