"""What an estimator currently says about a table of states."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from irl_lightning.dp.transitions import float64_device
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import chunk_rows
from irl_lightning.nets.modes import evaluating


@contextmanager
def watching(model: Estimator) -> Iterator[None]:
    """Evaluate a model in the middle of its fit: in full precision, and leaving no trace on the training.

    Dropout is off and BatchNorm's statistics stand still. Each submodule's mode is restored afterwards, and
    so is the random state, which a module may draw on even in evaluation mode.
    """
    device = torch.device(model.device)
    mixed = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with (
        evaluating(model),
        torch.random.fork_rng(devices=[device] if device.type == "cuda" else []),
        torch.autocast(device.type, enabled=False) if mixed else nullcontext(),
    ):
        yield


def read(model: Estimator, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q and the reward [S, A] in float64, and whether the model has an answer [S], where `states` are.

    The states [S, D] may be of any dtype, so that images can stay uint8.
    """
    device, size = torch.device(model.device), chunk_rows(states.shape[1])
    dtype = torch.float64 if float64_device(device) == device else torch.float32
    tables: list[Tensor] = []
    with watching(model):
        for first in range(0, len(states), size):
            part = states[first : first + size].to(dtype).to(device)
            answers = (*model(part), model.knows(part))
            # Filled in place: small results kept between large temporaries fragment the heap.
            if not tables:
                tables = [states.new_empty(len(states), *a.shape[1:], dtype=torch.float64) for a in answers]
            for table, answer in zip(tables, answers, strict=True):
                table[first : first + size] = answer.to(states.device)
    q, reward, known = tables
    return q, reward, known.bool()
