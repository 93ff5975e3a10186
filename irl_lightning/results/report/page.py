"""Sections as HTML. The templates escape every value."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.audit import Finding, audit
from irl_lightning.inference.counterfactual import Counterfactual
from irl_lightning.markup import Table
from irl_lightning.places import locate, replacing
from irl_lightning.plots.curves import overlays
from irl_lightning.plots.plot import Chart, house_style, svg
from irl_lightning.plots.seen import Seen
from irl_lightning.results.files import check_file
from irl_lightning.results.report.sections import NO_COLUMNS, Section, counterfactual, sections, typical_state
from irl_lightning.results.summary import Summary
from irl_lightning.version import __version__

LEVELS = ["warning", "note", "ok"]


class NamedFigures(dict[str, Figure]):
    """Figures by name. A notebook shows them all, with their captions."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        super().__init__((chart.name, chart.figure) for chart in charts)
        self.captions = {chart.name: chart.caption for chart in charts}

    def _repr_html_(self) -> str:
        charts = [Chart(name, figure, self.captions.get(name, name)) for name, figure in self.items()]
        return _templates().get_template("notebook.html").render(charts=charts)


def figures(model: Estimator) -> NamedFigures:
    return NamedFigures([chart for section in sections(model, []) for chart in section.charts])


def write_report(
    path: str | PathLike[str],
    model: Estimator,
    summary: Summary,
    overwrite: bool = False,
    what_if: Sequence[tuple[Counterfactual, Figure | None]] = (),
) -> None:
    """Write a run's page. `what_if` are counterfactuals, each with the figure of its path."""
    file = locate(path)
    check_file(file, overwrite)
    counted = "trips" if model.data_kind == "routes" else "choices"
    _write(
        file,
        title=f"{type(model).__name__} fit",
        subject=f"{model.findings['rows']:,} {counted}, from the column “{model.schema.action}”",
        audits={"": _findings(model)},
        lead=[],
        sections=[
            *sections(model, summary._tables),
            *(counterfactual(k, *each) for k, each in enumerate(what_if, 1)),
        ],
    )


def write_comparison_report(
    path: str | PathLike[str],
    table: pd.DataFrame,
    models: Mapping[str, Estimator],
    notes: Sequence[str],
    distances: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """`table` has a row per estimator, with the cause of a failure under "error". `models` lacks those."""
    file = locate(path)
    check_file(file, overwrite)
    errors = table["error"].fillna("").astype(str)
    failed = errors != ""
    scores = table[~failed].drop(columns="error").rename(columns=lambda name: name.replace("_", " "))
    worked = [] if failed.all() else [_table("Estimator", scores)]
    lead = [Section("Results", list(notes), worked)]
    if failed.any():
        lead.append(Section("Failures", [f"{name}: {error}" for name, error in errors[failed].items()]))
    rest = [_overlays({str(name): Seen(model) for name, model in models.items()})] if models else []
    if distances is not None and len(distances) > 1:
        note = "Between each pair of rewards, after removing shaping. At 0 they differ by shaping alone."
        rest.append(Section("Distances", [note], [_table("Estimator", distances)]))
    _write(
        file,
        title="Comparison",
        subject=f"{len(table) - failed.sum()} of {len(table)} estimators gave a result",
        audits={
            str(name): [finding for finding in _findings(model) if finding.level == "warning"]
            for name, model in models.items()
        },
        lead=lead,
        sections=rest,
    )


def _overlays(runs: dict[str, Seen]) -> Section:
    # The run with the most columns has states that the others can read.
    name, guide = max(runs.items(), key=lambda run: (len(run[1].schema.state), len(run[1].used)))
    if guide.images:
        return Section("Rewards and policies", [NO_COLUMNS])
    notes, tables = typical_state(guide)
    notes.append(
        "Rewards are drawn as fitted. Those that are pinned down in different ways can lie far apart and "
        f"still give one policy. The columns and the grey for thin data follow {name}."
    )
    if any(seen.horizon for seen in runs.values()):
        notes.append("With a finite horizon, the policy is that of the first period.")
    with house_style():
        return Section("Rewards and policies", notes, tables, overlays(runs, guide))


def _findings(model: Estimator) -> list[Finding]:
    """The gravest first."""
    return sorted(audit(model), key=lambda finding: LEVELS.index(finding.level))


def _table(title: str, frame: pd.DataFrame) -> Table:
    def cell(value: Any) -> Any:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return "–"
        if pd.api.types.is_bool(value):
            return bool(value)
        if isinstance(value, Real):
            return float(value) if abs(float(value)) >= 1e3 else f"{float(value):.4g}"
        return str(value)

    rows = [[str(name), *map(cell, row)] for name, *row in frame.itertuples(name=None)]
    return Table([title, *map(str, frame.columns)], rows)


def _write(file: Path, **content: Any) -> None:
    page = _templates().get_template("page.html").render(version=__version__, **content)
    with replacing(file) as scratch:
        scratch.write_text(page, encoding="utf-8")


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    # As an image, a figure can run no script, and its ids cannot clash with another's.
    templates.filters["as_url"] = lambda figure: (
        "data:image/svg+xml;base64," + b64encode(svg(figure)).decode()
    )
    return templates
