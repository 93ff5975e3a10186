"""What a weight means: how often a row occurs, or how many in a population it stands for."""

import warnings
from dataclasses import replace

import numpy as np

from irl_lightning.data.panel import Panel

KINDS = ("frequency", "sampling")
LARGE_COUNT = 100  # a survey's weights are often all above this, and counts hardly ever


def warn_unless_counts(name: str, weights: np.ndarray) -> None:
    positive = weights[weights > 0]
    if (positive % 1).any() or positive.min(initial=np.inf) >= LARGE_COUNT:
        warnings.warn(
            f"The weights in column {name!r} ({positive.min():g} to {positive.max():g}) do not look like "
            "counts, but are taken for how often each row occurs, so standard errors may be far off. For a "
            "survey's weights set "
            'weight_kind="sampling"; if they are counts, weight_kind="frequency".',
            stacklevel=2,
        )


def as_sample(panel: Panel) -> Panel:
    """Weights that sum to Kish's effective sample size, which is what priors should be weighed against."""
    unit = float(panel.weight.square().sum() / panel.weight.sum()) if panel.weight.any() else 1.0
    schema = replace(panel.schema, weight_unit=unit)
    return replace(panel, schema=schema, weight=panel.weight / unit, first=panel.first / unit)
