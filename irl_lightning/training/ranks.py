"""The ranks of one fit start together, and end together."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

import torch.distributed as dist
from lightning.pytorch import Trainer

from irl_lightning.fitting.quiet import quiet
from irl_lightning.training import watchdog
from irl_lightning.training.faults import Faults, silenced
from irl_lightning.training.identity import difference
from irl_lightning.training.launch import bare_trainer, is_awaited, start
from irl_lightning.training.signals import Stopped

# How long a rank with bad input keeps its message back, in case the others arrive with the same one.
SECONDS_FOR_OTHERS = 20.0
_SUBJECTS = {"data": "data", "model": "models", "checkpoint": "checkpoints"}


@contextmanager
def together(trainer: Trainer, facts: dict[str, Any], failure: Exception | None = None) -> Iterator[None]:
    """Run the block on every rank, if all have the same `facts` and none brings a `failure`.

    An error on any rank then ends the block on all, and one of them shows it.
    """
    if trainer.world_size == 1:
        yield
        return
    guard = watchdog.Watchdog()
    guard.start()
    try:
        try:
            start(trainer)
            calls: list[Any] = [None] * trainer.world_size
            dist.all_gather_object(calls, {"id": uuid4().hex, "facts": facts, "error": _text(failure)})
        except BaseException:
            guard.stop()
            watchdog.end_children()
            raise
        if refusal := _refusal(calls, trainer.global_rank, failure):
            raise refusal
        faults = Faults(calls[0]["id"])
        guard.reported = faults.news
        stop = None
        try:
            try:
                yield
            except Stopped as stopped:
                if not stopped.agreed:
                    raise
                stop = stopped
            # No rank leaves while another would take that for a fault.
            guard.stop()
            trainer.strategy.barrier()
        except BaseException as error:
            guard.stop()
            settled = faults.settle(error)
            if settled is error:
                raise
            raise settled from None
        if stop:
            raise stop
    finally:
        guard.stop()


@contextmanager
def preparing(options: dict[str, Any]) -> Iterator[None]:
    """For work before the process group exists: take an error to the ranks that would wait for this one.

    `options` are the Trainer's, and are read only once the block has failed.
    """
    try:
        yield
    except Exception as error:
        try:
            trainer = bare_trainer(options)
        except Exception:
            raise error from error.__cause__
        if not is_awaited(trainer):
            raise
        impatience = threading.Timer(SECONDS_FOR_OTHERS, _speak_up, (error, trainer))
        impatience.start()
        try:
            with quiet(), together(trainer, {}, error):
                raise
        finally:
            impatience.cancel()


def _speak_up(error: Exception, trainer: Trainer) -> None:
    print(f"Rank {trainer.global_rank} cannot start: {error}", file=sys.stderr, flush=True)
    silenced(error)
    # On one node, whatever started the ranks ends the rest. Other nodes can only hear it from this rank.
    if trainer.num_nodes == 1:
        os._exit(2)


def _text(failure: Exception | None) -> str | None:
    return None if failure is None else str(failure) or type(failure).__name__


def _refusal(calls: list[dict[str, Any]], rank: int, failure: Exception | None) -> Exception | None:
    errors = [call["error"] for call in calls]
    for first, text in enumerate(errors):
        if text is None:
            continue
        if failure is None or first != rank:
            return silenced(failure or ValueError(f"Rank {first} failed: {text}"))
        if len(set(errors)) > 1:
            failure.add_note(f"This happened on rank {rank} of {len(calls)}.")
        return failure
    for other, call in enumerate(calls):
        if found := difference(call["facts"], calls[0]["facts"]):
            name, theirs, ours = found
            error = ValueError(
                f"The ranks were given different {_SUBJECTS[name.split('.')[0]]}: {name} is {theirs} on rank "
                f"{other} and {ours} on rank 0. Give every rank the same settings, the whole table and the "
                "same run folder; each takes its own share of the rows."
            )
            return silenced(error) if rank else error
    return None
