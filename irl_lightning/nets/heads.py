"""Makes the kind of network that a `Design` asks for."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from irl_lightning.data import Schema
from irl_lightning.nets.candidates import CandidateNetwork
from irl_lightning.nets.design import Design
from irl_lightning.nets.network import Network
from irl_lightning.nets.scores import ScoreNetwork


def make_network(
    schema: Schema, n_outputs: int, encoder: nn.Module | str | None, design: Design, blocks: Sequence[int]
) -> Any:
    """Make a network with linear heads, or one that keeps its module's scores, or one that candidates share.

    Args:
        blocks: The first position of each run of outputs that has one for each discrete action.
    """
    if design.head and not design.candidates:
        return Network(schema, n_outputs, encoder, design)
    kind: Any = CandidateNetwork if design.candidates else ScoreNetwork
    return kind(schema, n_outputs, encoder, design, blocks)
