"""Standard errors, intervals and information criteria, from the findings of a fit."""

import math
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data.labels import listing, suggest
from irl_lightning.estimators.base import Estimator


def has_errors(model: Estimator) -> bool:
    return bool(model.findings.get("covariances"))


def posterior_of(model: Any) -> Any:
    """Return the draws [n, K] of the parameters' posterior, or None if the model has none."""
    return model.posterior if "mixing" in model.findings else None


def require_errors(model: Estimator, wanted: str) -> None:
    if not has_errors(model):
        raise ValueError(
            f"This {type(model).__name__} has no {wanted}. That takes a finished fit of named parameters "
            "by their likelihood, such as one by NFXP, TDCCP or Logit."
        )


def covariance(model: Estimator, errors: str | None = None) -> pd.DataFrame:
    require_errors(model, "standard errors")
    computed, names = model.findings["covariances"], list(model.findings["params"])
    kind = model.findings["errors"] if errors is None else errors
    if not isinstance(kind, str) or kind not in computed:
        refit = kind == "bootstrap" and "errors" in model.arguments
        hint = " Fit with errors='bootstrap' to get them." if refit else suggest(kind, computed)
        raise ValueError(f"This fit has no {kind!r} errors; it has {listing(computed)}.{hint}")
    return pd.DataFrame(computed[kind], index=names, columns=names, dtype=float)


def critical_value(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does for 95% intervals; got {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def coefficients(model: Estimator, errors: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
    """A row per free parameter: estimate, std_error, z, p, lower and upper.

    A posterior has no z or p. Its interval lies between quantiles, and r_hat and ess follow it.
    """
    error = np.sqrt(np.diag(covariance(model, errors)))
    estimate = pd.Series(model.findings["params"], dtype=float)
    z, reach = estimate / error, critical_value(alpha) * error
    if (draws := posterior_of(model)) is not None:
        lower, upper = np.quantile(draws.cpu().numpy(), [alpha / 2, 1 - alpha / 2], axis=0)
        table = pd.DataFrame({"estimate": estimate, "std_error": error, "lower": lower, "upper": upper})
        return table.join(pd.DataFrame(model.findings["mixing"], dtype=float))
    p = z.map(lambda score: math.erfc(abs(score) / math.sqrt(2)))
    interval = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "std_error": error, "z": z, "p": p, **interval})


def criteria(model: Estimator) -> dict[str, float]:
    require_errors(model, "AIC or BIC")
    # The units of sampling weights are arbitrary, so here they average one.
    size, deviance = (
        len(model.findings["params"]),
        -2 * model.findings["loglik"] / model.findings.get("mean_weight", 1.0),
    )
    observations = model.findings.get("observations", model.findings["rows"])  # a mixture's are its ids
    return {"AIC": deviance + 2 * size, "BIC": deviance + math.log(observations) * size}
