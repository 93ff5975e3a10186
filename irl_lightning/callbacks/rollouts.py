"""Score a policy by its returns in a Gymnasium environment."""

import warnings
from collections.abc import Callable
from contextlib import closing
from importlib.util import find_spec
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from irl_lightning.callbacks.ranks import on_first_rank
from irl_lightning.callbacks.reading import watching
from irl_lightning.callbacks.views import stack
from irl_lightning.data import Schema
from irl_lightning.estimators.base import Estimator


def returns(env: str | Callable[[], Any], act: Callable[[Any], Any], episodes: int, seed: int) -> np.ndarray:
    """The return of each episode. They run side by side, so that `act` gets a batch of observations."""
    worlds = [_make(env) for _ in range(episodes)]
    try:
        running = {i: world.reset(seed=seed + i)[0] for i, world in enumerate(worlds)}
        totals = np.zeros(episodes)
        while running:
            observations = stack(list(running.values()))
            for i, action in zip(list(running), act(observations), strict=True):
                running[i], reward, terminated, truncated, _ = worlds[i].step(_held_within(worlds[i], action))
                totals[i] += float(reward)
                if terminated or truncated:
                    del running[i]
        return totals
    finally:
        for world in worlds:
            world.close()


def _make(env: str | Callable[[], Any]) -> Any:
    import gymnasium

    try:
        return gymnasium.make(env) if isinstance(env, str) else env()
    except gymnasium.error.Error as error:
        raise ValueError(f"Rollouts cannot make env={env!r}: {error}") from None


def _encode(schema: Schema, observations: Any) -> Tensor:
    if not schema.parts and isinstance(observations, np.ndarray):
        observations = observations.reshape(len(observations), -1)
    return schema.encode(observations)


def _held_within(world: Any, action: Any) -> Any:
    """A continuous action in the shape, the type and the bounds of the environment's."""
    if not isinstance(action, np.ndarray):
        return action
    space = world.action_space
    if not hasattr(space, "high") or space.high.size != action.size:
        raise ValueError(
            f"The model's actions are {action.size} number(s), and the environment takes {space}."
        )
    return action.reshape(space.shape).clip(space.low, space.high).astype(space.dtype)


class Rollouts(Callback):
    """Log `val/return`, the mean return of the most likely actions. It never changes the fit.

    An environment that cannot be made, or does not suit the data, is refused before training. A later failure
    is only a warning.

    Args:
        env: A Gymnasium id, or a function that makes the environment. Its episodes must end.
        episodes: How many to run each time.
        every_n_epochs: How often; by default only the final model is scored.
        seed: Of the first episode.

    Attributes:
        returns: Those of the latest episodes.
    """

    def __init__(
        self,
        env: str | Callable[[], Any],
        *,
        episodes: int = 10,
        every_n_epochs: int | None = None,
        seed: int = 0,
    ) -> None:
        if not find_spec("gymnasium"):
            raise ModuleNotFoundError('Rollouts needs the gym extra. Run: pip install "irl-lightning[gym]"')
        if episodes < 1 or (every_n_epochs is not None and every_n_epochs < 1):
            raise ValueError("episodes and every_n_epochs must be 1 or more.")
        if not (isinstance(env, str) or callable(env)):
            raise ValueError(
                f"env must be a Gymnasium id or a function that makes an environment; got {env!r}."
            )
        self.env, self.episodes, self.every_n_epochs, self.seed = env, episodes, every_n_epochs, seed
        self.returns = np.zeros(0)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, Estimator):
            on_first_rank(trainer, lambda: self._check(pl_module.schema))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._score(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._score(trainer, pl_module)
        for logger in trainer.loggers:
            logger.finalize("success")

    def _check(self, schema: Schema) -> None:
        with isolate_rng(include_cuda=False), closing(_make(self.env)) as world:
            observation = world.reset(seed=self.seed)[0]
            try:
                _encode(schema, stack([observation]))
            except ValueError as error:
                raise ValueError(
                    f"The observations of Rollouts' env are not like the data's. {error}"
                ) from None
            if schema.controls:
                _held_within(world, np.zeros(len(schema.controls)))

    def _score(self, trainer: Trainer, model: LightningModule) -> None:
        if not isinstance(model, Estimator):
            return
        try:
            self.returns = on_first_rank(trainer, lambda: self._play(model))
        except Exception as error:  # the environment's code may fail in any way, and the fit is worth more
            self.returns = np.zeros(0)
            if trainer.is_global_zero:
                warnings.warn(
                    f"Rollouts failed, so val/return is not logged; the fit is unharmed. "
                    f"{type(error).__name__}: {error}",
                    stacklevel=2,
                )
            return
        for logger in trainer.loggers:
            logger.log_metrics({"val/return": float(self.returns.mean())}, trainer.global_step)

    def _play(self, model: Estimator) -> np.ndarray:
        schema = model.schema

        def act(observations: Any) -> list[Any]:
            best = model.likeliest(_encode(schema, observations).to(model.device)).cpu()
            return list(best.numpy()) if schema.controls else [schema.actions[a] for a in best.tolist()]

        # An environment may draw on the global random state, which the training also uses.
        with isolate_rng(include_cuda=False), watching(model):
            return returns(self.env, act, self.episodes, self.seed)
