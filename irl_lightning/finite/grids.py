"""Checks of the grid on which a finite model is solved."""

from irl_lightning.data import Grid, Schema
from irl_lightning.dp.evaluation import never_ending
from irl_lightning.finite.problem import PolicyEvaluation
from irl_lightning.nets.design import is_flat

UNOBSERVED_SHARE = 0.02

BinsArgument = dict[str, int | list[float]]


def check_columns(name: str, schema: Schema) -> None:
    """Refuse images and sequences, of which nearly every one would be a state of its own."""
    if not is_flat(schema):
        shape = next(part.shape for part in schema.parts if len(part.shape) > 1)
        raise ValueError(
            f"{name} solves a grid of states, and observations of shape {shape}, such as images, make none. "
            "Use MLIRL, or AIRL(env=...) if you have an environment."
        )


def check_ends(grid: Grid, schema: Schema) -> None:
    """Refuse a grid with a state from which the process never ends, as a discount of 1 must."""
    if (endless := never_ending(grid.transitions, grid.available)).any():
        raise ValueError(
            "A discount of 1 needs a finite horizon, or a process that can end from every state. It "
            f"never ends from {schema.describe(grid.states[endless][0])}. Mark the ends in a "
            "`terminal` column, or use a discount below 1."
        )


def borrowed_moves(grid: Grid, optimal: PolicyEvaluation) -> list[str]:
    """Return a warning if much of the evidence rests on moves that the data never show."""
    counts = optimal.problem.counts
    unobserved = grid.unobserved.repeat(len(counts) // len(grid), 1)
    # A choice's odds depend on the moves of every action in the state, taken or not.
    doubt = counts.sum(1) * (1 - optimal.policy.square().sum(1))
    share = float(doubt @ unobserved.any(1).double() / doubt.sum())
    warning = (
        f"{share:.0%} of the evidence comes from states where some action's outcome was never observed. "
        "Those transitions are borrowed from the nearest state, which can bias the estimates. Give "
        "transitions more structure (Increments, Factors, your own arrays), use coarser bins, or use "
        "TDCCP."
    )
    return [warning] if share > UNOBSERVED_SHARE else []
