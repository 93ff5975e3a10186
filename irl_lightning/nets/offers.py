"""Divides a state's cells into those of the situation, and those of each action on offer."""

from dataclasses import dataclass, replace

import numpy as np

from irl_lightning.data import Schema
from irl_lightning.data.long import wide_name
from irl_lightning.data.tensor_layout import OBSERVATIONS, cell_names

FEWEST_ALTERNATIVES = 20  # from which the alternatives of a long table share one network


def has_many_alternatives(schema: Schema) -> bool:
    """Say whether this is a long table with too many alternatives for each to have its own weights."""
    return bool(schema.long and schema.long.varying) and len(schema.actions) >= FEWEST_ALTERNATIVES


@dataclass(frozen=True)
class Offers:
    """The two kinds of cells, of tensors with `candidates` or of a long table.

    Attributes:
        situation: The schema of the cells that belong to no action.
        candidate: The schema of one candidate's F features, with their moments over all the candidates.
        own: The positions of the situation's cells in a state.
        offered: The positions [K, F] of the candidates' features.
    """

    situation: Schema
    candidate: Schema
    own: list[int]
    offered: np.ndarray

    @classmethod
    def of(cls, schema: Schema) -> "Offers":
        if (part := schema.candidates) is not None:
            first = sum(each.size for each in schema.parts[: schema.parts.index(part)])
            offered = first + np.arange(part.size).reshape(part.shape)
            names = [f"feature_{k}" for k in range(part.shape[1])]
        else:
            assert schema.long is not None
            position = {name: k for k, name in enumerate(schema.state)}
            offered = np.array(
                [[position[wide_name(v, a)] for v in schema.long.varying] for a in schema.actions]
            )
            names = [schema.state[k] for k in offered[0]]
        own = np.setdiff1d(np.arange(len(schema.state)), offered).tolist()
        mean, std = np.array(schema.mean)[offered], np.array(schema.std)[offered]
        # The schema gives a constant cell a deviation of 1, which is not in the feature's units.
        spread = np.sqrt((std**2 * (std != 1)).mean(0) + mean.var(0))
        candidate = replace(
            schema,
            state=tuple(names),
            parts=(),
            mean=tuple(mean.mean(0)),
            std=tuple(np.where(spread, spread, 1)),
        )
        return cls(_situation(schema, own), candidate, own, offered)


def _situation(schema: Schema, own: list[int]) -> Schema:
    kept = [k for k, part in enumerate(schema.parts) if part != schema.candidates]
    parts = tuple(schema.parts[k] for k in kept)
    if [part.name for part in parts] == [OBSERVATIONS]:  # the user gave one tensor, and gets it so
        parts = (replace(parts[0], name=None),)
    return replace(
        schema,
        # A situation of no columns gets a constant one, so that a network can be built on it.
        state=cell_names(parts) if parts else tuple(schema.state[k] for k in own) or ("constant",),
        parts=parts,
        integers=tuple(schema.integers[k] for k in kept if schema.integers),
        mean=tuple(schema.mean[k] for k in own) or (0.0,),
        std=tuple(schema.std[k] for k in own) or (1.0,),
        added=None,
    )
