"""The account of a fit that people read."""

import math
from typing import Any

from irl_lightning import markup
from irl_lightning.data.counts import in_words
from irl_lightning.data.tensor_layout import Part
from irl_lightning.dynamics.laws import describe_laws
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.audit import audit
from irl_lightning.inference.errors import coefficients, criteria, has_errors
from irl_lightning.inference.states import has_images
from irl_lightning.markup import Table

HEADING = "Audit"
MOST_ACTIONS = 30  # that are listed
COLUMNS = {
    "estimate": "estimate",
    "std_error": "std err",
    "z": "z",
    "p": "P>|z|",
    "lower": "[0.025",
    "upper": "0.975]",
    "r_hat": "R-hat",
    "ess": "ESS",
}


class Summary:
    """Tables of a fit, then its audit. Prints as text in a terminal and as HTML in a notebook."""

    def __init__(self, model: Estimator, metrics: dict[str, float], errors: str | None = None) -> None:
        findings, inferred = model.findings, has_errors(model) or errors is not None
        parameters = (
            _parameters(model, errors) if inferred else _pairs("Parameters", findings.get("params", {}))
        )
        controls = model.schema.controls
        fit = {
            "state": ", ".join(
                map(_describe, model.schema.parts) if model.schema.parts else map(str, model.schema.state)
            ),
            "columns that matter": ", ".join(findings["columns"])
            if len(model.schema.state) > 1 and "columns" in findings and not has_images(model.schema)
            else None,
            "actions": controls.describe() if controls else _few(model.schema.actions),
            "discount": model.discount,
            "horizon": model.schema.life.horizon if model.schema.life else model.horizon,
            "scale": model.scale,
            "log-likelihood": findings.get("loglik"),
            **(criteria(model) if inferred else {}),
            "rows in the likelihood": findings.get("rows"),
            "held-out log-likelihood per row": findings.get("val_loglik"),
            "epochs": findings.get("epochs"),
            "converged": bool(findings.get("converged")),
            "standard errors": errors or findings.get("errors"),
        }
        counts = {in_words(key): n for key, n in findings.get("data", {}).items()}
        tables = [
            _pairs(type(model).__name__, fit),
            parameters,
            _pairs("Fixed parameters", findings.get("fixed", {})),
            _pairs("Details", findings.get("details", {}) | describe_laws(model.laws or {})),
            _pairs("Data", counts | {"time": model.schema.time or None}),
            _pairs("Exact dynamic programming", _pair_with_visited(metrics)),
        ]
        self._tables = [table for table in tables if table.rows]
        self._notes = [str(finding) for finding in audit(model)]

    def as_latex(self) -> str:
        """`tabular` environments that need no package."""
        return markup.as_latex(self._tables, self._notes, HEADING)

    def as_markdown(self) -> str:
        return markup.as_markdown(self._tables, self._notes, HEADING)

    def as_csv(self) -> str:
        return markup.as_csv(self._tables, self._notes)

    def __repr__(self) -> str:
        return markup.as_text(self._tables, self._notes, HEADING)

    def _repr_html_(self) -> str:
        return markup.as_html(self._tables, self._notes, HEADING)


def _few(actions: tuple[Any, ...]) -> str:
    shown = ", ".join(map(str, actions[:MOST_ACTIONS]))
    return shown if len(actions) <= MOST_ACTIONS else f"{shown} and {len(actions) - MOST_ACTIONS:,} more"


def _describe(part: Part) -> str:
    return f"{part.name or 'observations'} of shape {part.shape}{' in uint8' * part.uint8}"


def _pairs(title: str, values: dict[str, Any]) -> Table:
    return Table([title], [[str(label), value] for label, value in values.items() if value is not None])


def _parameters(model: Estimator, errors: str | None) -> Table:
    table = coefficients(model, errors).filter(list(COLUMNS)).round({"r_hat": 3, "ess": 0})
    # Too few ids or draws spoil one kind of errors. A parameter that is not identified has none of any kind.
    others = [coefficients(model, kind)["std_error"] for kind in model.findings["covariances"]]
    rows = []
    for name, figures in zip(table.index, table.to_numpy().tolist(), strict=True):
        if math.isnan(figures[1]):
            identified = any(math.isfinite(other[name]) for other in others)
            figures = [figures[0], "not available"] if identified else ["not identified"]
        rows.append([name, *figures])
    return Table(["Parameters", *(COLUMNS[name] for name in table.columns)], rows)


def _pair_with_visited(metrics: dict[str, float]) -> dict[str, str]:
    visited = {
        tag.removesuffix("_visited"): value for tag, value in metrics.items() if tag.endswith("_visited")
    }
    return {
        tag.removeprefix("dp/").replace("_", " "): f"{value:.3g} by visits"
        + (f", {metrics[tag]:.3g} over all states" if tag in metrics else "")
        for tag, value in visited.items()
    }
