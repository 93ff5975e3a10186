"""An estimator as a model: its settings, its predictions, its view of the data, and its checkpoint."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from irl_lightning.compat import format_1, format_2
from irl_lightning.compat.names import FormerNames
from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.dp import log_policy
from irl_lightning.estimators.common.arguments import (
    NetworkChoice,
    check_discount,
    check_positive,
    plain,
    recording,
    store,
)
from irl_lightning.estimators.common.devices import DeviceAware
from irl_lightning.estimators.common.file_format import CHECKPOINT_KEY, FORMAT, own_entry, reading_checkpoint
from irl_lightning.nets.constants import Constants
from irl_lightning.nets.design import Design

OBSERVED_ROWS, OBSERVED_CELLS = 20_000, 1_000_000


class Model(DeviceAware, Constants, FormerNames):
    """What an estimator is, apart from how it trains.

    Attributes:
        arguments: The constructor's arguments by name. They are recorded for every subclass, so that a
            checkpoint can make the estimator again.
        design: The choices about the networks that the training data decided.
        findings: The plain values that the summary and the audit rest on; empty until a fit begins.
        history: Each epoch's figures, and the "seconds" so far.
    """

    classes: ClassVar[dict[str, Any]] = {}  # every estimator that has been defined, by name
    has_reward: ClassVar[bool] = True  # false where log π only stands in for one
    takes_non_expert: ClassVar[bool] = False  # whether it learns from the transitions of others too
    undiscounted: ClassVar[bool] = False  # whether it takes a discount of 1 where every path ends
    data_kind: ClassVar[str] = "decisions"  # the `kind` of data that it trains on
    tabulates: ClassVar[bool] = True  # whether `forward` gives one Q of single agents, to draw and to check
    takes_controls: ClassVar[bool] = False  # whether its actions may be continuous
    # Attributes that serve one fit. A copy or a pickle leaves out those that any base class lists.
    transient: ClassVar[tuple[str, ...]] = ("rows", "watched")

    arguments: dict[str, Any]
    schema: Schema
    design: Design
    anchor: int | None = None  # the position of the action whose reward is known
    horizon: int | None = None
    tabular = False  # whether its basis has an indicator for each state
    observed: Rows | None = None  # what a model-free method keeps, for counterfactuals and intervals
    observed_share: float = 1.0  # of the training rows' weight
    seen_states: Tensor  # [n, D]: the most visited training states
    seen_counts: Tensor  # [n, A]

    rows: Rows  # this rank's part of the training rows in memory
    watched: Rows  # this rank's rows for `describe`: during a fit a sample, and at its end all
    mass: float  # the weight of the rows in memory, which for a stream are a sample
    mass_in_all: float
    cautions: list[str]  # what setting up found doubtful; they join the warnings
    rescale: float  # turns weights into counts: shares that sum to one still stand for a row each

    def __init_subclass__(cls) -> None:
        # A user's class may be defined again, as in a notebook, but never takes the place of one of ours.
        known = Model.classes.get(cls.__name__)
        if known is None or not known.__module__.startswith("irl_lightning."):
            Model.classes[cls.__name__] = cls
        if "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, discount: float, scale: float, horizon: int | None = None) -> None:
        super().__init__()
        self.discount = check_discount(discount, allow_one=horizon is not None or self.undiscounted)
        self.scale, self.horizon = check_positive("scale", scale), horizon
        self.findings: dict[str, Any] = {}
        self.history: list[dict[str, float]] = []
        self.hparams.update(self.settings())
        self.register_empty("seen_states", "seen_counts")

    # ---- What a method defines

    def build(self) -> None:
        """Make the modules, from the settings, `self.schema` and `self.design` alone."""
        raise NotImplementedError

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Q and the reward, each [n, A], at states [n, D] in the user's units."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """The method's own findings: `identification`, and any `warnings`, `params` and `details`."""
        raise NotImplementedError

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        """For continuous actions [n, K]: the "reward", "q", "value" and "log_policy", each [n]."""
        raise NotImplementedError

    def likeliest(self, states: Tensor) -> Tensor:
        """The most likely action at each state: its position [n], or a continuous one [n, K]."""
        return self.logits(states).argmax(1)

    def reward(self, states: Tensor) -> Tensor:
        """The reward alone, as ONNX export traces it; NaN where there is none."""
        return self(states)[1].masked_fill(~self.knows(states)[:, None], torch.nan)

    def encode(self, states: Tensor) -> Tensor:
        """The states as the method sees them."""
        return states

    def logits(self, states: Tensor) -> Tensor:
        """Q up to a function of the state, for a method that has it cheaper than Q."""
        return self(states)[0]

    def knows(self, states: Tensor) -> Tensor:
        """Whether the model has an answer at each state."""
        return torch.ones_like(states[:, 0], dtype=torch.bool)

    @property
    def descends(self) -> bool:
        """Whether, once built, it has weights that the Trainer's optimiser trains."""
        return False

    # ---- What a method may use

    @property
    def data(self) -> DecisionData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, DecisionData):
            raise ValueError(
                "An estimator trains on a PanelDataModule or a TransitionDataModule, which also takes a "
                "Dataset or a DataLoader: call fit(model, datamodule=data)."
            )
        return data

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain values."""
        return {name: plain(argument) for name, argument in self.arguments.items()}

    def unfitted(self, **changes: Any) -> Self:
        """A new estimator with these settings but for the changes. A user's module is copied as it is."""
        arguments = deepcopy(self.arguments)
        for argument in arguments.values():
            NetworkChoice(argument).forget()
        return type(self)(**(arguments | changes))

    def keep_observed(self, rows: Rows) -> None:
        """Keep the transitions, or an even sample of them that stays within some 20 MB."""
        most = max(min(OBSERVED_ROWS, OBSERVED_CELLS // rows.states.shape[1]), 1)
        kept = rows.at_most(most)
        self.observed = replace(kept, weight=kept.weight * self.rescale, first=kept.first * self.rescale)
        self.observed_share = 1.0
        if len(kept) < len(rows) or self.data.sampled:
            self.observed_share = float(kept.weight.sum()) / self.mass_in_all

    def log_likelihoods(self, rows: Rows) -> Tensor:
        """log π of each row's own action, [N]."""
        if self.schema.controls:
            pieces = zip(rows.index.split(PIECE_ROWS), rows.action.split(PIECE_ROWS), strict=True)
            return torch.cat([self.at_actions(rows.states[at], taken)["log_policy"] for at, taken in pieces])
        log_p = rows.at(
            rows.index, lambda states, available: log_policy(self.logits(states), available, self.scale)
        )
        return log_p.gather(1, rows.action[:, None])[:, 0]

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        """Of the choices in all the ranks' pieces."""
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for piece in pieces:
            rows = piece.to(self.device)
            fit = rows.weight @ self.log_likelihoods(rows).where(rows.weight > 0, 0.0)
            sums += torch.stack([fit, rows.weight.sum()])
        fit, mass = self.all_reduce(sums)
        return fit / mass

    def frozen(self) -> Self:
        """A copy in evaluation mode, without the Trainer, that stays as it is while this model trains on."""
        copy, state = type(self).__new__(type(self)), self.__getstate__()
        memo: dict[int, Any] = {}
        # Rows, grids and transitions may be large, and are replaced but never changed: they are shared.
        for name, item in state.items():
            changes = name in ("_modules", "_parameters", "_buffers", "_hparams", "history")
            if changes or isinstance(item, NetworkChoice):
                state[name] = deepcopy(item, memo)
        state["arguments"] = {name: memo.get(id(item), item) for name, item in self.arguments.items()}
        copy.__dict__.update(state)
        return copy.eval()

    def __getstate__(self) -> dict[str, Any]:
        dropped = {name for base in type(self).__mro__ for name in vars(base).get("transient", ())}
        return {name: item for name, item in super().__getstate__().items() if name not in dropped}

    # ---- The checkpoint

    def assemble(self, schema: Schema, design: Design) -> None:
        """Build for this schema and design."""
        self.schema, self.design = schema, design
        self.build()
        if not self.descends:
            # Lightning saves nothing until an optimiser has stepped, so a closed form steps this.
            self.clock = nn.Parameter(torch.zeros(()))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but the file chooses no code: it is unpickled only if `weights_only` is False."""
        # An instantiator that the file names would import any class that its hyper-parameters name.
        kwargs["_instantiator"] = None
        with reading_checkpoint():
            return super().load_from_checkpoint(
                checkpoint_path, map_location, hparams_file, strict, weights_only is not False, **kwargs
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = {name: store(name, item) for name, item in self.arguments.items()}
        checkpoint[CHECKPOINT_KEY] = {
            "format": FORMAT,
            "estimator": type(self).__name__,
            "schema": self.schema.to_plain(),
            "design": self.design.to_plain(),
            "findings": self.findings,
            "observed": None if self.observed is None else dict(vars(self.observed)),
            "observed_share": self.observed_share,
            "history": self.history,
        }

    @reading_checkpoint()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = own_entry(checkpoint)
        older = saved["format"] == 1
        schema = Schema.from_plain(saved["schema"])
        design = Design(**(format_1.design(checkpoint) if older else saved["design"]))
        if (vars(self).get("schema"), vars(self).get("design")) != (schema, design):
            self.start_anew()
            with torch.random.fork_rng(devices=[]):
                self.assemble(schema, design)
        if older:
            format_1.upgrade(checkpoint, saved, self.state_dict())
        elif saved["format"] == 2:
            format_2.upgrade(checkpoint, saved, self.state_dict())
        self.findings, self.history = saved["findings"], saved["history"]
        self.observed = saved["observed"] and Rows(**saved["observed"])
        self.observed_share = saved["observed_share"]
        # Tables take their sizes from the data, and a fit may have been in double precision.
        for name, tensor in self.state_dict(keep_vars=True).items():
            stored = checkpoint["state_dict"].get(name)
            if stored is not None and stored.is_floating_point() == tensor.is_floating_point():
                dtype = torch.promote_types(stored.dtype, tensor.dtype)
                if (stored.shape, dtype) != (tensor.shape, tensor.dtype):
                    tensor.data = tensor.new_empty(stored.shape, dtype=dtype)

    def start_anew(self) -> None:
        """Let any `MLP` or `CNN` among the arguments size itself again."""
        if "schema" in vars(self):
            for argument in self.arguments.values():
                NetworkChoice(argument).forget()
