"""The LightningModule that every estimator is.

The Trainer owns backward, stepping, clipping, accumulation, precision and DDP. An estimator gives it one loss
and one optimiser. The callbacks in `fitting` average the weights, move through the stages, log the curves,
and call `solve` once after the last step. A method that has only closed forms has no optimiser.
"""

import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from irl_lightning.checkpoints.entry import read_entry, write_entry
from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, reading_checkpoint
from irl_lightning.checkpoints.journal import Journal
from irl_lightning.checkpoints.snapshots import CLASSES
from irl_lightning.checkpoints.start_weights import StartWeights, note_start
from irl_lightning.compat import names as former
from irl_lightning.data import Rows, Schema
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.batches import Batches, Cursor
from irl_lightning.dp import log_policy
from irl_lightning.fitting import batch_norms, devices, optimization, preparation, trainer_options
from irl_lightning.fitting.anchors import with_anchors
from irl_lightning.fitting.averaging import Averaging
from irl_lightning.fitting.conclusion import Conclusion
from irl_lightning.fitting.curves import Curves, DivergenceError
from irl_lightning.fitting.evaluation import Means, batch_from_mapping, observations_in
from irl_lightning.fitting.schedule import DONE, Position, Schedule
from irl_lightning.fitting.sharding import FullySharded
from irl_lightning.fitting.stages import Stages
from irl_lightning.losses.terms import choice_term
from irl_lightning.nets import constants
from irl_lightning.nets.design import Design
from irl_lightning.nets.modes import running_statistics, without_autocast
from irl_lightning.recipe import RECIPE
from irl_lightning.settings import optimizers
from irl_lightning.settings.arguments import (
    NetworkChoice,
    check_discount,
    check_positive,
    forget_sizes,
    plain,
    recording,
)
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument

__all__ = ["DivergenceError", "Estimator"]

MONITOR_ROWS, MONITOR_CELLS = 4096, 250_000
FIT_CALLBACKS = (Averaging, Stages, Curves, Conclusion)
# Lightning puts compiled copies of these on a model. Only the training step gains from that.
COMPILED = ("forward", "validation_step", "test_step", "predict_step")


class Estimator(LightningModule):
    """An estimator of the reward behind a table of decisions.

    A subclass writes `build`, `forward` and `describe`. One that `uses_gradients` adds a `loss`, and one with
    closed forms adds `solve`.

    Attributes:
        arguments: The constructor's arguments by name, from which a checkpoint makes the estimator again.
        design: The choices about the networks that the training data decided.
        findings: The plain values that the summary and the audit rest on; empty until a fit begins.
        history: Each epoch's figures, and the "seconds" so far.
    """

    classes: ClassVar[dict[str, Any]] = CLASSES
    data_kind: ClassVar[str] = "decisions"  # the `kind` of data that it trains on
    distributes: ClassVar[bool] = True  # whether it trains on several processes
    shards: ClassVar[bool] = False  # whether those may divide its weights among them
    has_reward: ClassVar[bool] = True  # false where log π only stands in for one
    tabulates: ClassVar[bool] = True  # whether `forward` gives one Q of single agents, to draw and to check
    instead: ClassVar[str]  # if it does not: what it is, and what to ask of it instead
    still_applies: ClassVar[tuple[str, ...]] = ()  # and the methods of a result that it answers all the same
    has_policy = True  # false for a reward that was not fitted to anyone's choices
    takes_non_expert: ClassVar[bool] = False  # whether it learns from the transitions of others too
    takes_candidates: ClassVar[bool] = False  # whether one network of it can score actions by their features
    undiscounted = False  # whether it takes a discount of 1 where every path ends
    # The attributes that serve one fit. A copy or a pickle leaves out those that any class lists.
    transient: ClassVar[tuple[str, ...]] = (
        *(
            "rows",
            "monitor_rows",
            "held_batches",
            "schedule",
            "warm",
            "open_journal",
            "training_step",
            *COMPILED,
        ),
        *("_source", "_norms", "_hands_back", "_random_state", "_means", "_compiler_ctx"),
    )

    arguments: dict[str, Any]
    schema: Schema
    design: Design
    utility: Any  # of an estimator that has one, with its parameters in `theta`
    theta: Tensor
    estimation: Any = None  # the part that finds those parameters
    anchor: int | None = None  # the position of the action whose reward is known
    tabular = False  # whether its basis has an indicator for each state
    lifetime: int | None = None  # the user's `horizon`, which by default makes the time a state column
    pooled = False  # the fit only starts a `Mixture`, which works out its own errors
    has_prior = False  # whether its `penalty` has a strength that the held-out ids are to choose
    observed: Rows | None = None  # what a model-free method keeps, for counterfactuals and intervals
    observed_share: float = 1.0  # of the training rows' weight
    dynamics: dict[str, Any] | None = None  # what a counterfactual has learned of the moves, as plain values
    laws: dict[str, Any] | None = None  # formulas of the columns that move deterministically
    seen_states: Tensor  # [n, D]: the training states, or a fair sample of them
    seen_counts: Tensor  # [n, A]

    # The user's choices, where an estimator offers them. None leaves one to `default_rates`.
    lr: float | None = None
    weight_decay: float | None = None
    optimizer: OptimizerArgument | None = None
    lr_scheduler: SchedulerArgument | None = None

    schedule: Schedule
    rows: Rows  # this rank's part of the training rows in memory
    monitor_rows: Rows  # this rank's rows for `describe`: during a fit a sample, and at its end all
    held_batches: Batches | None  # the rows of the ids that are held out to choose when to stop
    mass: float  # the weight of the rows in memory, which for a stream are a sample
    mass_in_all: float
    rescale: float  # turns weights into counts: shares that sum to one still stand for a row each
    cautions: list[str]  # what setting up found doubtful; they join the warnings
    batch_devices = (
        1  # the number of devices that the default batch is sized for: those that the run began on
    )
    warm = False  # this fit goes on from the weights of an earlier one
    concluded = False  # training has ended, and the closed forms are solved
    placement: devices.Placement | None = None  # where this process trained it
    start_weights: StartWeights | None = None  # of the user's modules; None in a run that did not store them
    # Gives a long `solve` the place for its progress. Whoever saves the fit replaces it.
    open_journal: Callable[[], Journal] = staticmethod(Journal)
    _norms: Mapping[str, nn.Module] = {}  # the user's BatchNorm layers, before any strategy replaced them
    _hands_back = False  # a spawned worker is about to return its `state_dict`
    _random_state: Tensor | None = None
    _compiler_ctx = None

    register_constant, register_empty = constants.register, constants.register_empty
    given, total = former.given, former.total

    def __init_subclass__(cls) -> None:
        # A user's class may be defined again, as in a notebook, but never takes the place of one of ours.
        known = CLASSES.get(cls.__name__)
        if known is None or not known.__module__.startswith("irl_lightning."):
            CLASSES[cls.__name__] = cls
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

    def set_optimization(self, *choices: Any) -> None:
        """Store `lr`, `weight_decay`, `optimizer` and `lr_scheduler`. None keeps a subclass's own."""
        for name, choice in zip(optimizers.SETTINGS, choices, strict=True):
            setattr(self, name, getattr(type(self), name) if choice is None else choice)
        self.lr = optimizers.check_rate("lr", self.lr)
        self.weight_decay = optimizers.check_rate("weight_decay", self.weight_decay)
        optimizers.check_factories(
            self.optimizer, self.lr_scheduler, lr=self.lr, weight_decay=self.weight_decay
        )

    # ---- What kind of method it is

    @property
    def uses_gradients(self) -> bool:
        """Whether, once built, it has weights that the Trainer's optimiser trains."""
        return False

    @property
    def accelerates(self) -> bool:
        """Whether it trains off the CPU."""
        return self.distributes

    @property
    def convex(self) -> bool:
        """Whether its loss has one minimum, which no amount of training can overshoot."""
        return False

    @property
    def streams(self) -> bool:
        """Whether it can be set up on a sample, and meet the other rows piece by piece."""
        return False

    @property
    def extrapolates(self) -> bool:
        """Whether it can value the periods of a life that the data do not reach."""
        return False

    @property
    def takes_controls(self) -> bool:
        """Whether its actions may be continuous."""
        return False

    @property
    def looks_ahead(self) -> bool:
        """Whether it needs to know where choices lead."""
        return bool(self.discount) and self.has_reward

    # ---- What a method defines, in the order in which a fit calls it

    def own_data(self, data: DecisionData) -> DecisionData:
        """Return the data in the form that the method trains on. `irl.fit` asks for it."""
        if self.lifetime is not None and self.ages(data):
            data = data.with_horizon(self.lifetime, extrapolates=self.extrapolates)
        return with_anchors(self, data)

    def ages(self, data: DecisionData) -> bool:
        """Say whether a horizon makes the time a state column of these data."""
        return True

    def check_data(self, data: DecisionData) -> None:
        """Refuse data that do not go with the settings."""

    def own_schema(self, schema: Schema) -> Schema:
        """Return the schema to build for, given the data's."""
        return schema

    def plan(self, rows: Rows) -> Design:
        """Make the choices about the networks that depend on the training rows."""
        return Design()

    def build(self) -> None:
        """Make the modules, from the settings, `self.schema` and `self.design` alone."""
        raise NotImplementedError

    def prepare(self, rows: Rows) -> None:
        """Check the training rows, and size whatever depends on them."""

    def make_schedule(self) -> Schedule:
        """Size the batches, and plan how long the fit lasts."""
        own_optimizer = type(self).configure_optimizers is not Estimator.configure_optimizers
        return optimization.make_schedule(self, own_optimizer=own_optimizer)

    def default_batch_rows(self, data: DecisionData, line_search: bool) -> int | None:
        """Return the rows of a batch on one device, or None for all the rows."""
        return optimization.default_batch_rows(data, line_search)

    def default_rates(self) -> tuple[float, float]:
        """Return the learning rate and the weight decay."""
        return (RECIPE.full_batch_rate if self.data.n_batches == 1 else RECIPE.rate), 0.01

    def start_training(self) -> None:
        """Get ready for the first step. `self.rows` is on the device by now."""

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Return named terms, each a mean over the batch. Their sum is minimised."""
        raise NotImplementedError

    def penalty(self) -> Tensor | None:
        """Return the negative log of a prior on the weights, in nats."""
        return None

    def score(self, terms: dict[str, Tensor]) -> Tensor:
        """Return the figure that training should lower on held-out rows, from the loss's terms on them."""
        return torch.stack(list(terms.values())).sum()

    def refresh_predictions(self) -> None:
        """Bring the predictions in line with the weights, after an epoch and before a validation."""

    def on_search_end(self) -> None:
        """Take note of the weights that the held-out ids chose, before those ids train too."""

    def solve(self) -> None:
        """Solve the closed forms that end a fit."""

    def describe(self) -> dict[str, Any]:
        """Return the method's own findings: `identification`, and any `warnings`, `params` and `details`."""
        raise NotImplementedError

    # ---- Prediction, at states [n, D] in the user's units

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and the reward, each [n, A]."""
        raise NotImplementedError

    def at_actions(self, states: Tensor, actions: Tensor) -> dict[str, Tensor]:
        """Return the "reward", "q", "value" and "log_policy" [n] of continuous actions [n, K]."""
        raise NotImplementedError

    def likeliest(self, states: Tensor) -> Tensor:
        """Return the most likely action at each state: its position [n], or a continuous one [n, K]."""
        return self.logits(states).argmax(1)

    def reward(self, states: Tensor) -> Tensor:
        """Return the reward alone, as export traces it. It is NaN where the model has none."""
        return self(states)[1].masked_fill(~self.knows(states)[:, None], torch.nan)

    def encode(self, states: Tensor) -> Tensor:
        """Return the states as the method sees them."""
        return states

    def logits(self, states: Tensor) -> Tensor:
        """Return Q up to a function of the state, for a method that has it cheaper than Q."""
        return self(states)[0]

    def knows(self, states: Tensor) -> Tensor:
        """Say whether the model has an answer at each state."""
        return torch.ones_like(states[:, 0], dtype=torch.bool)

    def log_likelihoods(self, rows: Rows) -> Tensor:
        """Return log π of each row's own action, [N]."""
        log_p = rows.at(rows.index, lambda states, open_: log_policy(self.logits(states), open_, self.scale))
        return log_p.gather(1, rows.action[:, None])[:, 0]

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        """Return the mean log-likelihood of the choices in all the ranks' pieces."""
        sums = torch.zeros(2, dtype=torch.float64, device=self.device)
        for piece in pieces:
            rows = piece.to(self.device)
            fit = rows.weight @ self.log_likelihoods(rows).where(rows.weight > 0, 0.0)
            sums += torch.stack([fit, rows.weight.sum()])
        fit, mass = self.all_reduce(sums)
        return fit / mass

    def batch_log_likelihood(self, batch: Batch) -> Tensor:
        """Return the mean log-likelihood of a batch's choices."""
        return -choice_term(self.logits(self.schema.flatten(batch.observations)) / self.scale, batch)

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

    @property
    def finished(self) -> bool:
        """Whether the fit was ended by its own schedule, and not by one of the Trainer's limits."""
        return self.schedule.position.stage == DONE

    @property
    def stage_name(self) -> str:
        """What the fit is doing, in a word or two."""
        return self.schedule.position.stage if self.uses_gradients or self.finished else "solving"

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Return the sum of a tensor over the ranks."""
        return devices.all_reduce(self.trainer, tensor)

    def gather(self, tensor: Tensor) -> Tensor:
        """Return the ranks' tensors end to end."""
        return devices.gather(self.trainer, tensor)

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter.numel()]

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain values."""
        return {name: plain(argument) for name, argument in self.arguments.items()}

    def unfitted(self, **changes: Any) -> Self:
        """Make a new estimator with these settings but for the changes. A user's module is copied."""
        source = self
        if not self.training and "design" in vars(self):
            preparation.start_training_mode(source := self.frozen())
        forget_sizes(arguments := deepcopy(source.arguments))
        return type(self)(**(arguments | changes))

    def frozen(self) -> Self:
        """Make a copy in evaluation mode, without the Trainer, that stays as it is if this one trains on."""
        frozen, state = type(self).__new__(type(self)), self.__getstate__()
        memo: dict[int, Any] = {}
        # Rows, grids and transitions may be large, and are replaced but never changed: they are shared.
        for name, item in state.items():
            changes = name in ("_modules", "_parameters", "_buffers", "_hparams", "history")
            if changes or isinstance(item, NetworkChoice):
                state[name] = deepcopy(item, memo)
        state["arguments"] = {name: memo.get(id(item), item) for name, item in self.arguments.items()}
        frozen.__dict__.update(state, estimation=copy(self.estimation))
        return frozen.eval()

    # ---- Lightning's hooks: before training

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # A fit ends by itself. Lightning would put 1000 epochs in place of no limit, as if the user had.
        if trainer is not None and trainer.max_epochs is None:
            trainer.fit_loop.max_epochs = -1
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def configure_callbacks(self) -> list[Callback]:
        curves = Curves()
        return [Averaging(), Stages(), curves, Conclusion(curves)] if self.trainer.state.fn == "fit" else []

    def adapt(self, data: DecisionData) -> None:
        """Set up for a fit. The DataModule calls this, before any callback copies the module."""
        trainer, self._source, self.concluded = self.trainer, data, False
        devices.check_devices(self, trainer)
        self.placement = devices.place(trainer)
        if trainer.world_size > 1:
            devices.leave_group_at_exit()
        if devices.has_workers(trainer) and type(multiprocessing.current_process()).__name__ == "ForkProcess":
            torch.set_num_threads(1)  # a fork inherits OpenMP's pool without its threads, and would wait
        optimization.record_settings(self)
        optimizers.warn_if_lost(optimizer=self.optimizer, lr_scheduler=self.lr_scheduler)
        if self.findings:  # a refusal must leave a fitted model as it is
            trainer_options.check_options(trainer, self)
        preparation.prepare_estimator(self, data, trainer.strategy.broadcast(torch.initial_seed()))
        trainer_options.check_options(trainer, self)
        trainer_options.check_frozen(trainer, self)
        self.batch_devices = trainer.world_size
        self.schedule = self.make_schedule()
        trainer_options.put_first(trainer, FIT_CALLBACKS)
        for name in (*COMPILED, "open_journal"):
            vars(self).pop(name, None)

    def setup(self, stage: str) -> None:
        self._norms = batch_norms.find_norms(self)
        # Lightning warns of the first whenever there is a DataModule, and of the others for a closed form.
        for advice in ("You have overridden `transfer_batch_to_device`", ".*` returned `None`"):
            warnings.filterwarnings("ignore", advice)
        if stage == "fit":
            self.data  # noqa: B018  (refuses any other source of batches)
            if self.trainer.world_size > 1 and not self.trainable():
                self._for_ddp = nn.Parameter(torch.zeros(()))  # DDP refuses to wrap a module without weights

    def configure_optimizers(self) -> Any:
        return optimization.configure_optimizers(self) if self.uses_gradients else None

    def on_train_start(self) -> None:
        trainer, data, shard, schedule = self.trainer, self.data, self.data.keep_shard(), self.schedule
        self._parameters.pop("_for_ddp", None)
        note_start(self)
        self.rows, self.concluded = shard.rows.to(self.device), False
        few = max(min(MONITOR_ROWS, MONITOR_CELLS // len(self.schema.state)), 1)
        self.monitor_rows = shard.at_most(few).to(self.device)
        # Dividing by an average batch's weight keeps the gradient unbiased, and needs no word between ranks.
        self._ranks = trainer.world_size
        self._batch_mass = self.mass_in_all / data.n_batches / self._ranks
        self._line_search = isinstance(trainer.optimizers[0], torch.optim.LBFGS)
        self.held_batches = (
            data.ordered_batches("held") if schedule.holds_out and self.uses_gradients else None
        )
        epoch_steps = -(-int(trainer.num_training_batches) // trainer.accumulate_grad_batches)
        taken = data.cursor.batch // trainer.accumulate_grad_batches
        least, limit = (
            trainer_options.steps_left(trainer, epoch_steps, taken) if self.uses_gradients else (0, None)
        )
        schedule.parameters = self.trainable()
        schedule.begin(
            epoch_steps, least=least, limit=limit, unchecked=not (self.held_batches or self.convex)
        )
        with devices.between_steps(self):
            self.start_training()
            for conclusion in trainer_options.callbacks_of(trainer, Conclusion):  # a tuner's trial has none
                conclusion.start(self)
        if self._random_state is not None:
            torch.set_rng_state(self._random_state)
            self._random_state = None

    # ---- Lightning's hooks: a step

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, Mapping) and "actions" in batch:
            batch = batch_from_mapping(self.schema, batch)
        if isinstance(batch, Batch):
            here = batch.actions.device == self.device
            return batch if here else batch.to(self.device, non_blocking=self.device.type != "cpu")
        return super().transfer_batch_to_device(batch, self.device, dataloader_idx)

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        """Return the loss, with the terms for `Curves`. Nothing here changes by step, so that it compiles."""
        if not self.uses_gradients:  # Lightning takes None from one process only
            return None if self._ranks == 1 else torch.zeros((), device=self.device, requires_grad=True)
        mass = self._batch_mass
        if self.schedule.holds_out_now:
            batch = replace(batch, weights=batch.weights - batch.held)
            mass *= 1 - self.schedule.held_share
        with running_statistics(self) if len(batch) == 1 else nullcontext():
            terms = self.loss(batch)
        share = batch.weights.sum() / mass
        loss = share * sum(terms.values())
        if (penalty := self.penalty()) is not None:
            loss = loss + penalty / self.schedule.size
        if self._ranks > 1 and not isinstance(self.trainer.strategy, FullySharded):
            # DDP waits for a gradient of every parameter, and a stage or a user's module may leave some
            # unused.
            loss = loss + 0 * sum(
                each.flatten()[:1].sum() for each in self.parameters() if each.requires_grad
            )
            if self._line_search:  # it must see one value on every rank
                loss = self.all_reduce(loss) / self._ranks + (loss - loss.detach())
        return {"loss": loss, "share": share, "terms": {name: term.detach() for name, term in terms.items()}}

    # ---- Lightning's hooks: validation, tests and prediction

    def _start_evaluation(self) -> None:
        name, data = type(self).__name__, getattr(self.trainer, "datamodule", None)
        if not self.findings and self.trainer.state.fn != "fit":
            raise ValueError(f"This {name} has not been fitted. Fit it first, or give a ckpt_path.")
        if isinstance(data, DecisionData) and (aspect := preparation.other_layout(self.schema, data.schema)):
            raise ValueError(f"These data have other {aspect} than this {name} was fitted on.")
        self._means: dict[int, Means] = defaultdict(Means)  # for each loader

    on_validation_start = on_test_start = on_predict_start = _start_evaluation

    def figures(self, batch: Batch) -> dict[str, Tensor]:
        """Return the means over a batch that are logged as `val/…` and `test/…`."""
        figures = {"log_likelihood": self.batch_log_likelihood(batch)}
        if self.uses_gradients and "schedule" in vars(self):
            figures["loss"] = torch.stack(list(self.loss(batch).values())).sum()
        return figures

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not hasattr(batch, "weights"):
            raise ValueError(
                f"A loader must yield dicts with `observations` and `actions`, not a {type(batch).__name__}."
            )
        if not self.trainer.sanity_checking:  # that comes before a fit has anything to predict with
            with without_autocast(self.device):
                self._means[dataloader_idx].add(self.figures(batch), batch)

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def on_validation_epoch_start(self) -> None:
        for conclusion in trainer_options.callbacks_of(self.trainer, Conclusion):
            conclusion.before_validation(self)

    def on_validation_epoch_end(self) -> None:
        figures = self._report("val")
        if self.history and self.trainer.state.fn == "fit":
            self.history[-1] |= figures

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, split: str) -> dict[str, float]:
        figures = {
            f"{split}/{name}" + f"/dataloader_idx_{loader}" * (len(self._means) > 1): mean
            for loader, means in self._means.items()
            for name, mean in means.compute(self.all_reduce).items()
        }
        if not self.trainer.barebones:
            values = {name: mean.float() for name, mean in figures.items()}
            self.log_dict(values, sync_dist=True, add_dataloader_idx=False)
        return {name: float(mean) for name, mean in figures.items()}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the reward [N, A] of a batch of transitions, or of observations alone; NaN if closed."""
        with without_autocast(self.device):
            reward = self.reward(self.schema.flatten(observations_in(batch)))
        available = (
            batch.get("available") if isinstance(batch, Mapping) else getattr(batch, "available", None)
        )
        return reward if available is None else reward.masked_fill(~available.bool(), torch.nan)

    # ---- Lightning's hooks: after training

    def on_train_end(self) -> None:
        # Something else may have ended the fit. This hook follows those of the callbacks that average
        # weights.
        for conclusion in trainer_options.callbacks_of(self.trainer, Conclusion) * (not self.concluded):
            self.schedule.averages &= not trainer_options.averages_weights(self.trainer)
            with devices.between_steps(self):
                conclusion.conclude(self)

    def on_fit_end(self) -> None:
        batch_norms.swap_norms(self, self._norms)
        self._norms = {}
        preparation.end_training_mode(self)
        if not self.findings:
            raise ValueError(
                "The Trainer took no step: it has reached its max_epochs or max_steps. Use a new one."
            )

    def teardown(self, stage: str) -> None:
        trainer: Any = self.trainer
        trainer.callbacks = [each for each in trainer.callbacks if not isinstance(each, FIT_CALLBACKS)]
        self._hands_back = stage == "fit" and devices.has_workers(trainer)
        if trainer.strategy.root_device.type != "cpu":
            self.leave_device()

    def leave_device(self) -> None:
        """Move to the CPU whatever a fit put on the device. Lightning moves only the weights."""
        for name, item in vars(self).items():
            if not name.startswith("_") and not isinstance(item, Mapping) and hasattr(item, "to"):
                vars(self)[name] = move_data_to_device(item, "cpu")
        if "schedule" in vars(self):
            position = vars(self.schedule.position)
            position.update(move_data_to_device(position, "cpu"))

    # ---- Saving, loading and moving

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
        """Load as Lightning does, but let the file choose no code unless `weights_only` is False."""
        # An instantiator that the file names would import any class that its hyper-parameters name.
        kwargs["_instantiator"] = None
        with reading_checkpoint():
            return super().load_from_checkpoint(
                checkpoint_path, map_location, hparams_file, strict, weights_only is not False, **kwargs
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        optimization.record_settings(self)
        with batch_norms.with_norms(self, self._norms):
            write_entry(self, checkpoint)
        if "schedule" not in vars(self) or "loops" not in checkpoint:  # a copy does not train on
            return
        # A callback that averages the weights saves its own copy, which has not followed the closed forms.
        checkpoint["state_dict"].update(
            self.state_dict() if self.concluded else constants.named_constants(self)
        )
        checkpoint[CHECKPOINT_KEY]["fit"] = {
            "position": dict(vars(self.schedule.position)),
            "cursor": dict(vars(self._source.cursor)),
            "shuffle_seed": self._source.shuffle_seed,
            "random_state": torch.get_rng_state(),
            "batch_devices": self.batch_devices,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resumes = "schedule" in vars(self) and self._trainer is not None and self.trainer.state.fn == "fit"
        if resumes and "loops" in checkpoint:
            trainer_options.check_requeued(self.trainer, self, checkpoint)
        read_entry(self, checkpoint)
        if "_for_ddp" in self._parameters:
            checkpoint["state_dict"]["_for_ddp"] = self._for_ddp.detach()
        if resumes and (saved := checkpoint[CHECKPOINT_KEY].get("fit")):
            self.batch_devices = saved.get("batch_devices", 1)  # the cursor counts batches of that size
            self.schedule = self.make_schedule()
            self.schedule.position, self._random_state = Position(**saved["position"]), saved["random_state"]
            self.data.cursor, self.data.shuffle_seed = Cursor(**saved["cursor"]), saved["shuffle_seed"]

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        state = super().state_dict(*args, **kwargs)
        if self._hands_back:  # the worker returns nothing else, so the findings must ride in it
            self._hands_back, state[CHECKPOINT_KEY] = False, {}
            self.on_save_checkpoint(state[CHECKPOINT_KEY])
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if CHECKPOINT_KEY in state_dict:
            state_dict = dict(state_dict)
            self.on_load_checkpoint(state_dict.pop(CHECKPOINT_KEY) | {"state_dict": state_dict})
            self.on_fit_end()
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(constants.saved(self, prefix))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *reports: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(
            constants.load(self, state, prefix, missing=reports[2]), prefix, *reports
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        constants.move(self, fn)
        return super()._apply(fn, recurse)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        places = (each for each in (*args, kwargs.get("device")) if isinstance(each, str | torch.device))
        if any(torch.device(place).type == "mps" for place in places):
            warnings.warn(devices.NO_FLOAT64, stacklevel=2)
            return self
        return super().to(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        dropped = {name for base in type(self).__mro__ for name in vars(base).get("transient", ())}
        return {name: item for name, item in super().__getstate__().items() if name not in dropped}
