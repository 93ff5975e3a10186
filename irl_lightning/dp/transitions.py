"""What every transition operator can do, however it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.dp.resolvent import Resolvent

# Up to this many states a dense factorisation beats the overheads of every other method.
SMALL = 200
# Beyond this many, a figure that only watches a fit trades its last digits for time.
LARGE = 100_000
TIGHT = 1e-13


class Transitions(ABC):
    """P(s′ | s, a), in float64. A row may sum to less than one: the process ends with the rest."""

    n_states: int
    n_actions: int
    _kinds: ClassVar[dict[str, type[Transitions]]] = {}

    def __init_subclass__(cls) -> None:
        Transitions._kinds[cls.__name__] = cls

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_states={self.n_states}, n_actions={self.n_actions})"

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """E[values(s′) | s, a]: [S] to [S, A], or [S, k] to [S, A, k]."""

    @abstractmethod
    def push(self, mass: Tensor) -> Tensor:
        """Where a mass on state-action pairs is one period later: [S, A] to [S]."""

    def row_sums(self) -> Tensor:
        """The probability that the process goes on, [S, A]."""
        return self.expect(torch.ones(self.n_states, dtype=torch.float64, device=self.device))

    def backward_values(self, value_of: Callable[[slice, Tensor], Tensor]) -> Tensor | None:
        """Return the values [S] from one backward pass, or None if states can recur.

        `value_of(states, later)` gives those of some states, from their expected next values [n, A].
        """
        return None

    @abstractmethod
    def scale_rows(self, weight: Tensor) -> Transitions:
        """The operator whose row (s, a) is multiplied by `weight[s, a]`."""

    @abstractmethod
    def matrices(self) -> list[sp.csr_array]:
        """One S × S matrix per action."""

    @abstractmethod
    def to(self, device: torch.device | str) -> Transitions:
        """A copy on `device`, or on the CPU if that device has no float64."""

    @abstractmethod
    def resolvent(self, policy: Tensor, discount: float, *, tol: float = TIGHT) -> Resolvent:
        """Prepare to solve with I − βF_π. `tol` is the relative residual of an iterative method."""

    @abstractmethod
    def entries(self) -> Tensor:
        """The stored numbers, flat, for checking."""

    def to_plain(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load(weights_only=True)` reads them back."""
        return {"kind": type(self).__name__, **self._pack()}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> Transitions:
        """The inverse of `to_plain`."""
        if plain.get("kind") not in Transitions._kinds:
            raise ValueError(
                f"Saved transitions are of kind {plain.get('kind')!r}, which is not one of "
                f"{sorted(Transitions._kinds)}. They may come from a newer version."
            )
        return Transitions._kinds[plain["kind"]]._unpack(plain)

    @abstractmethod
    def _pack(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _unpack(cls, plain: dict[str, Any]) -> Transitions: ...


def float64_device(device: torch.device | str) -> torch.device:
    """`device`, or the CPU in place of Apple's GPU, which has no float64."""
    device = torch.device(device)
    return torch.device("cpu") if device.type == "mps" else device


def as_float64(x: Any, name: str) -> Tensor:
    """A tensor from a tensor (keeping its graph), an array, a table or nested lists."""
    try:
        if isinstance(x, list | tuple) and x and all(isinstance(item, Tensor) for item in x):
            x = torch.stack(list(x))
        if isinstance(x, Tensor):
            return x.to(float64_device(x.device)).to(torch.float64)
        return torch.from_numpy(np.array(x, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
