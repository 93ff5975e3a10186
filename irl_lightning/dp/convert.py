"""From the arrays that users hold to a transition operator."""

from typing import Any

from torch import Tensor

from irl_lightning.dp.dense import Dense
from irl_lightning.dp.sparse import Sparse, is_sparse
from irl_lightning.dp.transitions import Transitions


def as_transitions(x: Any) -> Transitions:
    """Accept an operator, anything array-like of shape (A, S, S), or a list of sparse matrices."""
    if isinstance(x, Transitions):
        return x
    if is_sparse(x):
        if isinstance(x, Tensor) and x.ndim == 3:
            return Sparse(x.to_sparse_coo().unbind())
        raise ValueError("`transitions` is a single sparse matrix. Pass a list with one matrix per action.")
    if isinstance(x, list | tuple) and any(is_sparse(matrix) for matrix in x):
        return Sparse(x)
    return Dense(x)
