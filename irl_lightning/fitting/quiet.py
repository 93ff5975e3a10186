"""Keeping Lightning's banners and advice off the terminal for the length of one fit."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.fabric.utilities.warnings import PossibleUserWarning

# Matched by text and not by module: a warning from the user's own hook is often attributed to the
# Lightning frame that called it, and must still be seen.
_ADVICE = (
    r".*isinstance\(treespec, LeafSpec\)",
    r".*configure_optimizers` returned `None`",
    r"You passed in a `val_dataloader` but have no `validation_step`",
    r"You called `self\.log\(.*but have no logger configured",
    r"Your `IterableDataset` has `__len__` defined",
    r"You have overridden `transfer_batch_to_device`",
    r"[GT]PU available but not used",
)


@contextmanager
def _printing_profiles() -> Iterator[None]:
    """Let a profiler's report through. It goes by Lightning's logging, and is made only once."""
    logger, handler = logging.getLogger("lightning.pytorch.profilers"), logging.StreamHandler(sys.stdout)
    before = logger.level, logger.propagate, logger.handlers
    logger.setLevel(logging.INFO)
    logger.propagate, logger.handlers = False, [handler]
    try:
        yield
    finally:
        level, logger.propagate, logger.handlers = before
        logger.setLevel(level)


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), _printing_profiles():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for message in _ADVICE:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(max(logger.level, logging.WARNING))
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
