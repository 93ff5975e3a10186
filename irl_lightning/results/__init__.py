"""A fitted model in the user's own terms, and its forms on disk."""

from irl_lightning.results.controls import ControlResult
from irl_lightning.results.games import GameResult
from irl_lightning.results.language import LanguageResult
from irl_lightning.results.mixture import MixtureResult
from irl_lightning.results.result import Result, load
from irl_lightning.results.routes import RouteResult

__all__ = ["ControlResult", "GameResult", "LanguageResult", "MixtureResult", "Result", "RouteResult", "load"]
