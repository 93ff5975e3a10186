"""Batches made ready for a device while it works on the one before."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from irl_lightning.data.batch import Batch


def pinned(batches: Iterator[Batch], device: torch.device, *, ahead: bool) -> Iterator[Batch]:
    """The batches in page-locked memory, from which a copy does not block. `ahead` reads on in a thread."""
    ready = map(Batch.pin_memory, batches)
    if not ahead:
        yield from ready
        return
    # A new thread starts on the first GPU, where pinning would open a context for every rank.
    with ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,)) as reader:
        coming = reader.submit(next, ready, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, ready, None)
            yield batch
