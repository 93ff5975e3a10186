"""The choices about a network that the data decide. A checkpoint records them, to load without data."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch import nn

from irl_lightning.data import Schema
from irl_lightning.nets.encoders import CNN, ENCODERS, MLP, is_image
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.integers import integer_parts
from irl_lightning.nets.offers import Offers
from irl_lightning.recipe import RECIPE

MOST_ONE_HOT = 100  # levels of a category
SMALL_IMAGE_CELLS = 1024


@dataclass
class Design:
    """Plain values. The defaults describe a small tanh network on a table."""

    images: bool = False  # the default encoder is then a CNN, and else an MLP as follows
    hidden: list[int] = field(default_factory=lambda: [64, 32])
    activation: str = "tanh"
    towers: int = 1  # copies of the encoder, side by side
    linear: list[int] | None = None  # the state columns that are standardised or one-hot; None for all
    embedded: list[int] = field(default_factory=list)  # the categorical columns that are embedded instead
    kept: list[int] | None = None  # the columns that passed a screening, if there was one
    # Further inputs that some stored runs have: ramps in one column, each as its input, middle and slope.
    ramps: list[list[float]] = field(default_factory=list)
    channels: list[int] = field(default_factory=lambda: [32, 64])  # of that CNN
    critic: bool = False  # it learns from other rows than the expert's, with a critic and a target network
    ends: bool = False  # episodes end, so its value network also learns the chance of going on
    anchors: list[float] | None = None  # the values of a numeric column that names each state's anchor
    integers: list[int] = field(default_factory=list)  # the parts that a user's module gets as int64
    head: bool = True  # false if the module's own outputs are the actions' scores
    candidates: bool = False  # they share one network; the other fields then describe the situation's
    ties: bool = False  # some of its comparisons are ties
    strength: float = field(default=1.0, compare=False)  # of the prior, as the last fit left it
    # The modules that the user left in evaluation mode. It changes no shape.
    evaluated: list[str] = field(default_factory=list, compare=False)

    def to_plain(self) -> dict[str, Any]:
        """Leave out the fields that few networks have, unless this one does."""
        usual: dict[str, Any] = {
            "anchors": None,
            "integers": [],
            "head": True,
            "candidates": False,
            "ties": False,
        }
        return {name: each for name, each in asdict(self).items() if name not in usual or each != usual[name]}

    def default_encoder(self) -> nn.Module:
        return CNN(self.channels) if self.images else MLP(self.hidden, activation=self.activation)

    def inputs(self, schema: Schema) -> Standardise:
        return Standardise(schema, self.linear, self.kept)


def is_flat(schema: Schema) -> bool:
    """Whether each cell of the state is a column of its own, and not a pixel or a step of a sequence."""
    return all(part.is_vector for part in schema.parts)


def design_inputs(
    encoder: str | nn.Module, schema: Schema, *, head: bool = True, shared: bool = False
) -> Design:
    """Make the choices that follow from the encoder and the layout of the state alone.

    Args:
        shared: Let the alternatives of a long table share one network, as candidates always do.
    """
    if head and (shared or schema.candidates):
        return replace(design_inputs(encoder, Offers.of(schema).situation), candidates=True)
    design = replace(_by_layout(encoder, schema), head=head)
    if isinstance(encoder, nn.Module) and type(encoder) not in ENCODERS.values():
        design.integers = integer_parts(encoder, schema)
    if schema.parts and not head:
        design.linear = []
    return design


def _by_layout(encoder: str | nn.Module, schema: Schema) -> Design:
    if not is_flat(schema):
        channels = [16, 32] if len(schema.state) <= SMALL_IMAGE_CELLS else [32, 64]
        return Design(images=any(is_image(part.shape) for part in schema.parts), linear=[], channels=channels)
    if not isinstance(encoder, str | MLP):  # a user's module is promised one-hot categories
        return Design(linear=schema.own_columns)
    levels = [len(schema.categories.get(name, ())) for name in schema.own_state]
    embedded = [column for column, count in enumerate(levels) if count > MOST_ONE_HOT]
    linear = [column for column, count in enumerate(levels) if count <= MOST_ONE_HOT]
    return Design(linear=linear if embedded else schema.own_columns, embedded=embedded)


def size_default(design: Design, n_rows: int) -> None:
    """Size the default MLP for so many distinct rows."""
    design.hidden = next(list(widths) for least, widths in reversed(RECIPE.hidden) if n_rows >= least)
    design.activation = "silu"
