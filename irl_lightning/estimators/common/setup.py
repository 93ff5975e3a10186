"""An estimator meets its data: it builds or keeps its networks, and sizes the batches."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self
from weakref import WeakSet

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.transitions.agreement import are_given
from irl_lightning.estimators.common.arguments import NetworkChoice
from irl_lightning.estimators.common.cautions import stray_actions
from irl_lightning.estimators.common.model import Model
from irl_lightning.nets.design import Design, is_flat
from irl_lightning.nets.utility import Utility
from irl_lightning.recipe import RECIPE

CONVEX_FULL_BATCH_ROWS = 100_000  # distinct rows
KINDS = {
    "decisions": "single agents' decisions (a PanelDataModule or a TransitionDataModule)",
    "routes": "trips (a RouteDataModule, for RouteChoice)",
    "game": "a game's decisions (a PanelDataModule with a `player` column, for DynamicGame)",
}

# The parts that the end of a fit, and not their user, put in evaluation mode. Another estimator may get them.
_RESTING: WeakSet[nn.Module] = WeakSet()


def other_layout(one: Schema, other: Schema) -> str | None:
    """How two schemas differ, if a model of the one cannot read the other's rows."""
    aspects = {
        "state columns": (one.state, one.parts) != (other.state, other.parts),
        "categories": one.categories != other.categories,
        "actions": (one.actions, not one.controls) != (other.actions, not other.controls),
    }
    return next((name for name, differs in aspects.items() if differs), None)


class Adaptive(Model):
    """A model that sets itself up for a fit.

    Attributes:
        warm: Whether this fit goes on from the weights of an earlier one.
        batch_devices: The number of devices that the default batch is sized for: those that the run began on.
        batch_growth: The batch as a multiple of the one that a single device would take.
    """

    transient: ClassVar[tuple[str, ...]] = ("warm",)
    warm = False
    batch_devices, batch_growth = 1, 1.0

    # ---- What a method may define

    def own_schema(self, schema: Schema) -> Schema:
        """The schema to build for, given the data's."""
        return schema

    def plan(self, rows: Rows) -> Design:
        """Make the choices about its networks that depend on the training rows."""
        return Design()

    def prepare(self, rows: Rows) -> None:
        """Check the training rows, and size whatever depends on them."""

    @property
    def streams(self) -> bool:
        """Whether it can be set up on a sample, and meet the other rows piece by piece."""
        return False

    @property
    def convex(self) -> bool:
        """Whether its loss has one minimum, which no amount of training can overshoot."""
        return False

    # ---- Setting up

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter.numel()]

    def keep_columns(self, columns: list[int] | None) -> None:
        """Train on these state columns alone, if any are named, which lets more rows collapse into one."""
        if columns is not None and len(columns) < len(self.schema.state):
            self.data.train_on(columns)

    def meet(self, data: DecisionData, seed: int) -> None:
        """Get the networks ready for these data: the ones that it has, if they can read them."""
        self._check_kind(data)
        if not self.streams:
            data.load(type(self).__name__)
        data.start_fit(seed % 2**31)
        self.mass, self.mass_in_all = float(data.rows.weight.sum()), data.mass
        self.rescale = 1.0 if data.schema.weight_unit else max(self.mass, len(data.rows)) / self.mass
        self.cautions = []
        self.check_timing(data)
        self.warm = self._goes_on(data.schema)
        self.cpu()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if self.warm:
                kept = {name: getattr(self.schema, name) for name in ("mean", "std", "controls")}
                self.schema = replace(data.schema, **kept)
                self.keep_columns(self.design.kept)
            else:
                self.start_anew()
                self.schema = self.own_schema(data.schema)
                self.assemble(self.schema, self.plan(data.rows))
            self.prepare(data.train_rows)
        if isinstance(utility := getattr(self, "utility", None), Utility) and not data.settings().get(
            "actions"
        ):
            self.cautions += stray_actions(utility, data.rows)
        self.findings, self.history = {}, []
        self._set_modes()
        for name, argument in self.arguments.items():
            NetworkChoice(argument).warn_if_opaque(name)

    def check_timing(self, data: DecisionData) -> None:
        if self.discount and self.has_reward and not data.schema.is_timed and not self._knows_moves:
            raise ValueError(
                f"{type(self).__name__} learns where choices lead, and the data have no `time`. Name that "
                "column, and `id`; or use Logit, for choices that look no further."
            )

    def _check_kind(self, data: DecisionData) -> None:
        name = type(self).__name__
        if data.kind != self.data_kind:
            raise ValueError(f"{name} takes {KINDS[self.data_kind]}, and these data are {KINDS[data.kind]}.")
        if data.schema.controls and not self.takes_controls:
            raise ValueError(
                f"{name} takes discrete actions, and {data.schema.action!r} is continuous. Use "
                "BehaviorCloning, IQLearn, DeepPQR or GLADIUS; or group the values into a few choices."
            )
        if data.has_non_expert and not self.takes_non_expert:
            raise ValueError(
                f"{name} has no use for `non_expert` transitions. Leave them out, or use IQLearn."
            )

    @property
    def _knows_moves(self) -> bool:
        transitions = getattr(self, "transitions", None)
        return transitions is not None and are_given(transitions)

    def _goes_on(self, schema: Schema) -> bool:
        # A fit that never trained, as a search for a rate, leaves no findings. A clock is no weight.
        if not (self.findings or self.warm) or len(self.trainable()) <= (not self.descends):
            return False
        if aspect := other_layout(self.schema, schema):
            own = any(NetworkChoice(argument).is_users for argument in self.arguments.values())
            warnings.warn(
                f"These data have other {aspect} than this {type(self).__name__} was fitted on, so it starts "
                f"anew{', but for the weights of your own module' if own else ''}.",
                stacklevel=2,
            )
        return aspect is None

    def _set_modes(self) -> None:
        """Training mode, except for the parts that the user froze. A fit ends in evaluation mode."""
        parts = dict(self.named_modules())
        if not self.training:
            self.train()
            for name in self.design.evaluated:
                if name in parts:
                    parts[name].training = False
        for part in parts.values():
            part.training |= part in _RESTING
            _RESTING.discard(part)
            if isinstance(part, _BatchNorm) and part.affine and not part.weight.requires_grad:
                part.eval()
        self.design = replace(
            self.design, evaluated=[name for name, part in parts.items() if not part.training]
        )

    def on_fit_end(self) -> None:
        _RESTING.update(part for part in self.modules() if part.training)
        self.eval()

    def unfitted(self, **changes: Any) -> Self:
        if self.training or "design" not in vars(self):
            return super().unfitted(**changes)
        copy = self.frozen()
        copy._set_modes()
        return copy.unfitted(**changes)

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        """The batch on one device, or None for all the rows."""
        n_rows = data.n_train_rows
        if not (line_search or is_flat(self.schema)):
            least, most = RECIPE.tensor_batch_rows
            return min(max(least, n_rows // RECIPE.tensor_batches), most)
        if data.sampled or n_rows > (CONVEX_FULL_BATCH_ROWS if line_search else RECIPE.full_batch_rows):
            least, most = RECIPE.batch_rows
            batches = RECIPE.control_batches if self.schema.controls else RECIPE.batches
            return min(max(least, n_rows // batches), most)
        return None

    def size_batches(self, data: DecisionData, *, line_search: bool) -> None:
        """Choose the batch size, unless the user has, and how many passes over the rows make an epoch."""
        data.idle = not self.descends
        size, n_rows = self.default_batch_rows(data, line_search), data.n_train_rows
        self.batch_growth = 1.0
        if size is not None:
            data.default_batch_size = max(size, min(size * self.batch_devices, -(-n_rows // 2)))
            self.batch_growth = 1.0 if data.batch_size else data.default_batch_size / size
        if is_flat(self.schema) and data.batch_size is None and not line_search:
            data.passes = -(-RECIPE.steps_between_scores[0] // data.n_batches)
