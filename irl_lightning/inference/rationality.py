"""The test of whether agents' beliefs are right."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from irl_lightning.inference.errors import covariance


class Rationality(NamedTuple):
    """A Wald test that the beliefs' parameters are those that fit the observed moves.

    Attributes:
        parameters: A row for each: `believed`, `observed`, their `gap`, and its `std_error`.
    """

    statistic: float
    df: int
    p_value: float
    parameters: pd.DataFrame


def rationality(model: Any, errors: str | None = None) -> Rationality:
    if not (right := model.findings.get("rationality")):
        raise ValueError(
            f"This {type(model).__name__} has no free parameter of beliefs to test. Fit NFXP with `beliefs`."
        )
    names = right["names"]
    if "observed" not in right:
        raise ValueError(
            "No values of the parameters make these beliefs agree with all the observed moves, so they are "
            "wrong by their form, and there is nothing to test. Let the form include the real moves."
        )
    # A move's surprise is uncorrelated with the choice before it, so the two covariances add up.
    spread = covariance(model, errors).loc[names, names].to_numpy() + np.array(right["covariance"])
    if lacking := [
        name for name, variance in zip(names, spread.diagonal(), strict=True) if np.isnan(variance)
    ]:
        raise ValueError(
            f"The choices cannot tell {', '.join(lacking)} from the reward, so those beliefs cannot be "
            "tested. Set a parameter of the utility in `fixed`."
        )
    table = pd.DataFrame(
        {"believed": [model.findings["params"][name] for name in names], "observed": right["observed"]}, names
    )
    table = table.assign(gap=table["believed"] - table["observed"], std_error=spread.diagonal() ** 0.5)
    statistic = float(table["gap"] @ np.linalg.solve(spread, table["gap"]))
    return Rationality(statistic, len(names), float(chi2.sf(statistic, len(names))), table)
