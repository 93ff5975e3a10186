"""A network for the reward of a turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.routes.network import RoadNetwork
from irl_lightning.nets.design import MOST_ONE_HOT, Design
from irl_lightning.nets.network import Network

HIDDEN = [64, 32]
BEARINGS = ("toward the destination", "log distance left", "destination x", "destination y")


class TurnNetwork(Network):
    """It reads some columns of a turn and of the trip's context, and an embedding of each of the two links.

    With `by_destination` it also has an embedding of that and, given coordinates, where it lies.

    Args:
        columns: Positions in the schema, which has the network's columns and then the context's.
    """

    def __init__(
        self,
        schema: Schema,
        roads: RoadNetwork,
        columns: Sequence[int],
        by_destination: bool,
        encoder: nn.Module | str,
    ) -> None:
        counts = {"link ": len(roads.links), "next link ": len(roads.links)}
        counts |= {"destination ": len(roads.targets)} if by_destination else {}
        bearings = BEARINGS if by_destination and roads.shapes else ()
        names = (*(schema.state[column] for column in columns), *bearings, *counts)
        categories = {name: schema.categories[name] for name in names if name in schema.categories}
        categories |= {name: tuple(range(count)) for name, count in counts.items()}
        added = len(names) - len(columns)
        mean, std = (
            (*(each[column] for column in columns), *[fill] * added)
            for each, fill in ((schema.mean, 0.0), (schema.std, 1.0))
        )
        embedded = [
            k
            for k, name in enumerate(names)
            if name in counts or len(categories.get(name, ())) > MOST_ONE_HOT
        ]
        linear = [k for k in range(len(names)) if k not in embedded]
        own = replace(schema, state=names, categories=categories, mean=mean, std=std)
        super().__init__(
            own, 1, encoder, Design(hidden=HIDDEN, activation="silu", linear=linear, embedded=embedded)
        )
        self.columns, self.by_destination = list(columns), by_destination
        self._places: tuple[np.ndarray, np.ndarray] | None = None  # where each link ends, and its direction
        if roads.shapes and bearings:
            plane, starts = roads.shapes.plane @ [1, 1j], roads.shapes.starts
            plane = (plane - plane.mean()) / (plane.std() or 1.0)
            self._places = (
                plane[starts[1:] - 1],
                np.exp(1j * np.angle(plane[starts[1:] - 1] - plane[starts[:-1]])),
            )

    def heads(self) -> list[Tensor]:
        """Return the weights in which the reward is linear, and without which it is `start`."""
        return [self.bias.detach(), self.direct.detach(), self.last.detach()]

    def shrink(self, share: float, linear: Tensor) -> None:
        """Make the reward this share of itself, and for the rest a linear function shaped like `start`."""
        bias, direct, last = self.heads()
        target = (linear - self.start).to(bias)
        bias.lerp_(target[0], 1 - share)
        direct.lerp_(target[1:], 1 - share)
        last.mul_(share)

    def states(self, roads: RoadNetwork, turns: np.ndarray, context: np.ndarray, destination: int) -> Tensor:
        """What it reads of these turns."""
        tail, head, parts = roads.roads.tail[turns], roads.roads.head[turns], []
        if self._places is not None:
            goal = self._places[0][roads.ends(destination)].mean()
            gap = goal - self._places[0][head]
            toward = (gap * self._places[1][head].conj()).real / (np.abs(gap) + 1e-3)
            parts = [
                toward,
                np.log(np.abs(gap) + 0.05),
                np.full(len(turns), goal.real),
                np.full(len(turns), goal.imag),
            ]
        parts += [tail, head, *[np.full(len(turns), destination)] * self.by_destination]
        table = np.column_stack([roads.columns_of(turns, context)[:, self.columns], *parts])
        return torch.from_numpy(table).to(self.bias.device)
