"""Estimates a utility's named parameters, with standard errors and the bootstrap over ids.

An estimator holds an `Estimation`, and supplies the method itself as `estimate` and `infer`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.nets.utility import Utility
from irl_lightning.settings.arguments import UtilityArgument, check_option
from irl_lightning.stats.covariance import (
    FOR_COUNTS,
    KINDS,
    NOT_PINNED,
    PINNED,
    SANDWICH,
    Diagnosis,
    confounding,
    no_errors,
    separation,
)
from irl_lightning.stats.likelihood import Maximum, contrasts


@dataclass
class Inference:
    """What the data pin down, and the covariance of the estimate by each kind of standard error."""

    diagnosis: Diagnosis
    covariances: dict[str, Tensor]
    warnings: list[str] = field(default_factory=list)


class Tangent(NamedTuple):
    """Q/σ at each row's state [N, A], which is −∞ for a closed action, and its slopes in θ [N, A, K]."""

    logits: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, q: Tensor, slopes: Tensor, available: Tensor, scale: float) -> "Tangent":
        return cls((q / scale).masked_fill(~available, -torch.inf), contrasts(slopes) / scale)


@dataclass(frozen=True)
class UtilityForm:
    """A utility as the user gave it, before the data say what its names mean."""

    utility: UtilityArgument
    parameters: dict[str, float] | None
    fixed: dict[str, float] | None = None
    discount: float | None = None  # where its estimate starts, if it is estimated
    elsewhere: tuple[str, ...] = ()  # parameters that other parts of the likelihood read

    def make(self, schema: Schema) -> Utility:
        return Utility(self.utility, self.parameters, schema, self.fixed, self.discount, self.elsewhere)


class Method(Protocol):
    """What an `Estimation` asks of its estimator."""

    def estimate(self, times: Tensor | None = None) -> Maximum:
        """Return θ̂, starting at `theta`. In a bootstrap draw, `times` [N] multiplies this rank's panel."""

    def infer(self) -> Inference:
        """Bring the predictions in line with `theta`, and work out its covariances."""


class Estimation:
    """Gives an estimator its `utility` and `theta`, and turns its `Method` into findings.

    Args:
        errors: The kind of standard errors to report, which must be one of `kinds`.
        draws: How many times the bootstrap resamples the ids.
        linear_only: Refuse a utility that is not linear in its parameters.

    Attributes:
        details: What the summary should say of the fit.
    """

    maximum: Maximum | None = None
    inference: Inference | None = None

    def __init__(
        self,
        form: UtilityForm,
        errors: str | None,
        draws: int,
        *,
        kinds: tuple[str, ...] = KINDS,
        linear_only: bool = False,
    ) -> None:
        if errors is not None:
            check_option("errors", errors, kinds)
        if not isinstance(draws, int) or draws < 2:
            raise ValueError(f"draws must be a whole number of 2 or more, not {draws!r}.")
        self.form, self.errors, self.draws, self.linear_only = form, errors, draws, linear_only
        self.details: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"maximum": None, "inference": None}  # they may be on a device

    def build(self, model: Any, schema: Schema | None = None) -> None:
        """Make the estimator's utility, by default for its own schema."""
        model.utility = self.form.make(schema or model.schema)
        if not model.utility.names:
            raise ValueError(
                "The utility has no free parameter. Name at least one in parameters, and not in fixed."
            )
        if self.linear_only and not model.utility.linear:
            raise ValueError(
                f"{type(model).__name__} needs a utility that is linear in its parameters. Rewrite it, fix "
                "the parameters that enter nonlinearly, or use NFXP."
            )
        model.register_constant("theta", model.utility.start.clone())

    def reset(self, model: Any) -> None:
        """Forget any earlier fit."""
        model.theta, self.details = model.utility.start.clone(), {}
        self.maximum = self.inference = None

    def solve(self, model: Any, maximum: Maximum | None = None) -> None:
        """Estimate the parameters, unless their `maximum` is given, and then their standard errors."""
        self.adopt(model, maximum or model.estimate())
        if model.pooled:
            return
        self.inference = inference = model.infer()
        if self.errors == "bootstrap":
            self._bootstrap(model, inference)

    def adopt(self, model: Any, maximum: Maximum) -> None:
        self.maximum, model.theta = maximum, maximum.theta

    def _bootstrap(self, model: Any, inference: Inference) -> None:
        key, n_ids, draws = model.data.shard.panel.key, model.data.counts["ids"], []
        rng, details = np.random.default_rng(model.data.shuffle_seed), dict(self.details)

        def estimate(times: np.ndarray) -> list[float] | None:
            try:
                draw = model.estimate(torch.from_numpy(times)[key])
            # Such as a draw in which an action is never taken. These follow from sums, so all ranks meet
            # them alike; one that skipped a draw alone would leave the others waiting.
            except (ValueError, torch.linalg.LinAlgError, ConvergenceError):
                return None
            return draw.theta.tolist() if draw.converged else None

        remembered = model.open_journal().remembering("draws", estimate)
        for _ in range(self.draws):
            theta = remembered(np.bincount(rng.integers(n_ids, size=n_ids), minlength=n_ids))
            if theta is not None:
                draws.append(model.theta.new_tensor(theta))
        self.details = details | {"Bootstrap draws": len(draws)}
        unknown = model.theta.new_full((len(model.theta),) * 2, torch.nan)
        inference.covariances["bootstrap"] = (
            torch.stack(draws).T.cov().view_as(unknown) if draws[1:] else unknown
        )
        if len(draws) < self.draws:
            inference.warnings.append(
                f"{self.draws - len(draws)} of {self.draws} bootstrap draws failed and were left out, so the "
                "errors may be too small."
            )

    def describe(self, model: Any) -> dict[str, Any]:
        """Return the findings: the parameters, their covariances, and any that the data cannot identify."""
        names = model.utility.names
        findings: dict[str, Any] = {
            "identification": PINNED,
            "params": dict(zip(names, model.theta.tolist(), strict=True)),
            "fixed": dict(model.utility.fixed),
            "converged": False,
        }
        if self.maximum is None or self.inference is None:
            return findings
        diagnosis, warnings = self.inference.diagnosis, list(self.inference.warnings)
        if diagnosis.confounded.any():
            findings["identification"] = NOT_PINNED
            because = "other values fit as well, so they get no standard errors"
            warnings.append(confounding(names, diagnosis.confounded, because))
        if diagnosis.separated.any():
            warnings.append(separation(names, diagnosis.separated))
        # Under sampling weights the sandwich stands in for the kinds that would count them.
        unsuited = FOR_COUNTS if model.schema.weight_unit else (SANDWICH,)
        covariances = {
            kind: diagnosis.blank(each)
            for kind, each in self.inference.covariances.items()
            if kind not in unsuited
        }
        errors = self.errors or next(iter(self.inference.covariances))
        errors = SANDWICH if errors in unsuited else errors
        lacking = covariances[errors].diagonal().isnan() & ~diagnosis.confounded & ~diagnosis.separated
        if lacking.any():
            warnings.append(no_errors(names, lacking, errors, model.data.counts["ids"]))
        return findings | {
            "converged": self.maximum.converged and not bool(diagnosis.separated.any()),
            "covariances": {kind: matrix.tolist() for kind, matrix in covariances.items()},
            "errors": errors,
            "details": {"Iterations": self.maximum.iterations} | self.details,
            "warnings": warnings,
        }
