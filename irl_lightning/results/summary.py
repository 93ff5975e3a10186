"""The account of a fit that people read, as text and as HTML."""

import textwrap
from html import escape
from typing import Any

from irl_lightning.estimators.base import Estimator

WIDTH = 88


class Summary:
    """Tables of a fit, then its notes. Prints as text in a terminal and as HTML in a notebook."""

    def __init__(self, model: Estimator, metrics: dict[str, float]) -> None:
        findings = model.findings
        fit = {
            "state": ", ".join(map(str, model.schema.state)),
            "actions": ", ".join(map(str, model.schema.actions)),
            "discount": model.discount,
            "scale": model.scale,
            "log-likelihood": findings.get("loglik"),
            "rows in the likelihood": findings.get("rows"),
            "held-out log-likelihood per row": findings.get("val_loglik"),
            "epochs": findings.get("epochs"),
            "converged": bool(findings.get("converged")),
        }
        tables = {
            type(model).__name__: fit,
            "Parameters": findings.get("params", {}),
            "Details": findings.get("details", {}),
            "Data": {name.replace("_", " "): count for name, count in findings.get("data", {}).items()},
            "Exact dynamic programming": _pair_with_visited(metrics),
        }
        self._tables = {
            title: {str(label): _show(value) for label, value in rows.items() if value is not None}
            for title, rows in tables.items()
            if rows
        }
        self._notes = [f"Warning: {warning}" for warning in findings.get("warnings", [])]
        if findings.get("identification"):
            self._notes.insert(0, findings["identification"])

    def __repr__(self) -> str:
        width = max(len(label) for rows in self._tables.values() for label in rows)
        blocks = [
            "\n".join([title, *(f"  {label:<{width}}  {value}" for label, value in rows.items())])
            for title, rows in self._tables.items()
        ]
        return "\n\n".join(blocks + [textwrap.fill(note, WIDTH) for note in self._notes])

    def _repr_html_(self) -> str:
        # tex2jax_ignore keeps a notebook from reading "$" in a label as mathematics.
        parts = ['<div class="tex2jax_ignore mathjax_ignore"><table>']
        for title, rows in self._tables.items():
            parts.append(f'<tr><th colspan="2" style="text-align:left">{escape(title)}</th></tr>')
            parts += [f"<tr><td>{escape(key)}</td><td>{escape(text)}</td></tr>" for key, text in rows.items()]
        return "".join([*parts, "</table>", *(f"<p>{escape(note)}</p>" for note in self._notes), "</div>"])


def _pair_with_visited(metrics: dict[str, float]) -> dict[str, str]:
    return {
        tag.removeprefix("dp/").replace("_", " "): (
            f"{metrics[f'{tag}_visited']:.3g} by visits, {value:.3g} over all states"
        )
        for tag, value in metrics.items()
        if f"{tag}_visited" in metrics
    }


def _show(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15):
        return f"{int(value):,}"
    if isinstance(value, float):
        return f"{value:,.2f}" if 1e3 <= abs(value) < 1e15 else f"{value:.6g}"
    return str(value)
