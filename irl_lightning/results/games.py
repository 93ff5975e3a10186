"""A fitted dynamic game."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.games.dynamic_game import DynamicGame
from irl_lightning.inference.change import Change
from irl_lightning.inference.equilibria import GameCounterfactual
from irl_lightning.places import locate
from irl_lightning.results.export import choose_format
from irl_lightning.results.result import Result


class GameResult(Result):
    """What `fit` returns for a `DynamicGame`.

    `states` has a row for every player of each market and period, with the `previous` column. A reward is the
    one that the player expects, given the rivals' policies. BBL solves for no equilibrium: its policies are
    its first stage, and its Q and values are NaN.
    """

    model: DynamicGame

    @staticmethod
    def _serves(model: Estimator) -> bool:
        return isinstance(model, DynamicGame)

    def counterfactual(  # type: ignore[override]
        self,
        *,
        parameters: Mapping[str, float] | None = None,
        subsidy: Mapping[Any, float | str] | None = None,
        ban: Any = None,
        remove: Any = None,
        alpha: float = 0.05,
    ) -> GameCounterfactual:
        """Solve for the equilibrium after a change, and compare it with the fitted one.

        Args:
            parameters: New values of free or fixed parameters.
            subsidy: By action, a number or an expression to add to its reward, such as "0.5 * (was == 0)".
            ban: An action, or a list of them, to rule out for all.
            remove: A player, or a list of them, who from now on takes the action that has no formula.
            alpha: 0.05 gives 95% intervals.
        """
        return GameCounterfactual(self.model, Change(self.model, parameters, subsidy, ban), remove, alpha)

    def export(
        self, path: str | PathLike[str], format: str | None = None, states: Any = None, **options: Any
    ) -> None:  # type: ignore[override]
        """As for any result, but not to ONNX."""
        if choose_format(locate(path), format) == "onnx":
            raise ValueError(
                "ONNX does not apply to a game, whose reward rests on the rivals' policies. Use CSV."
            )
        super().export(path, format, states, **options)

    def _evaluate(self, states: Any, period: int | str | None = None) -> dict[str, Tensor]:
        found = super()._evaluate(states, period)
        unknown = ("q", "value") if self.model.method == "bbl" else ()
        return found | {name: found[name] * float("nan") for name in unknown}
