"""What the page of a run says, section by section."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.mixture import Mixture
from irl_lightning.estimators.routes.route_choice import RouteChoice
from irl_lightning.inference.counterfactual import Counterfactual
from irl_lightning.markup import Table
from irl_lightning.plots.controls import Decided
from irl_lightning.plots.curves import curves
from irl_lightning.plots.examples import examples
from irl_lightning.plots.history import training_curves
from irl_lightning.plots.importance import importance
from irl_lightning.plots.maps import reward_map, traffic_map
from irl_lightning.plots.plot import Chart, house_style
from irl_lightning.plots.profile import profile_curve
from irl_lightning.plots.seen import Seen
from irl_lightning.plots.shares import calibration, histogram, shares_along

NO_COLUMNS = "The observations are images, so there is no state column to draw along."


@dataclass
class Section:
    title: str
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)


def sections(model: Estimator, summary: list[Table]) -> list[Section]:
    """`summary` holds the tables of `Result.summary`."""
    about_data = [table for table in summary if table.header == ["Data"]]
    estimates = Section("Estimates", tables=[table for table in summary if table not in about_data])
    with house_style():
        if isinstance(model, RouteChoice):
            found = [
                Section("Data", [], about_data, [traffic_map(model)]),
                estimates,
                Section("Reward", charts=[reward_map(model)]),
            ]
        elif isinstance(model, Mixture):
            found = [Section("Data", tables=about_data), estimates, *_types(model)]
        elif model.schema.players:
            found = [Section("Data", tables=about_data), estimates]
        elif model.schema.controls:
            found = [
                Section("Data", tables=[*about_data, _columns(Seen(model))]),
                estimates,
                *_controls(Decided(model)),
            ]
        else:
            seen = Seen(model)
            found = [_data(seen, about_data), estimates, _curves(seen), _shares(seen), _importance(seen)]
        estimates.charts += profile_curve(model.findings["profile"]) if "profile" in model.findings else []
        found.append(training(model.history))
    return [section for section in found if section.notes or section.tables or section.charts]


def _types(model: Mixture) -> list[Section]:
    found = []
    for k, member in enumerate(model.members, 1):
        for section in (_curves(seen := Seen(member)), _shares(seen)):
            charts = [chart._replace(name=f"type{k}/{chart.name}") for chart in section.charts]
            found.append(
                Section(
                    f"Type {k} {section.title.lower().replace(',', '')}",
                    section.notes,
                    section.tables,
                    charts,
                )
            )
    return found


def _controls(rows: Decided) -> list[Section]:
    note = f"These figures are of a sample of {len(rows.actions):,} training rows."
    match = "A close match shows that the policy fits, not that a reward is right."
    return [
        Section(
            "Reward, value and policy" if rows.model.has_reward else "Policy", [note], charts=rows.curves()
        ),
        Section("Observed and predicted actions", [match], charts=rows.matches()),
    ]


def typical_state(seen: Seen) -> tuple[list[str], list[Table]]:
    """A note on the slices, and the table that it points to; neither if only one column is used."""
    if len(seen.used) < 2:
        return [], []
    note = (
        "Each curve is a slice, not an average: one column varies, and the others are held at the typical "
        "state, the visited state nearest the columns' medians. Where columns move together in the data, a "
        "slice passes through states that never occur."
    )
    rows = [[seen.schema.state[c], seen.show(c, float(seen.typical[c]))] for c in seen.used]
    return [note], [Table(["The typical state"], rows)]


def _columns(seen: Seen) -> Table:
    if seen.images:
        parts = [
            [part.name or "observations", " × ".join(map(str, part.shape))] for part in seen.schema.parts
        ]
        return Table(["Observation", "shape"], parts)
    rows = []
    for column, (name, values) in enumerate(zip(seen.schema.state, seen.states.T, strict=True)):
        low, centre, high = (
            seen.show(column, float(value)) for value in (values.min(), seen.centre[column], values.max())
        )
        span = ["", f"{centre} (commonest)", ""] if seen.labels(column) else [low, centre, high]
        rows.append([name, *span, len(values.unique())])
    return Table(["State column", "min", "median", "max", "distinct"], rows)


def _data(seen: Seen, tables: list[Table]) -> Section:
    notes, kept = [], float(seen.visits.sum())
    if seen.partial:
        notes.append(
            f"The checkpoint keeps {len(seen.states):,} of the states, with {kept:,.0f} rows. "
            "The columns' ranges, the shares and the figures describe those."
        )
    elif round(kept) != seen.model.findings.get("rows"):
        notes.append(f"Rows count by their weights, or come from a sample: {kept:,.0f} in all on this page.")
    charts = [histogram(seen, column) for column in seen.columns]
    return Section("Data", notes, [*tables, _columns(seen)], charts)


def _curves(seen: Seen) -> Section:
    title = "Reward, value and policy" if seen.has_reward else "Policy"
    if seen.images:
        return Section(title, [NO_COLUMNS], charts=examples(seen))
    charts, lacking = curves(seen)
    notes, tables = typical_state(seen)
    if len(seen.columns) < len(seen.schema.state):
        notes.append(
            f"Drawn along {len(seen.columns)} of the {len(seen.schema.state)} state columns, those that "
            "matter most."
        )
    return Section(title, notes + lacking, tables, charts)


def _shares(seen: Seen) -> Section:
    _, counts, policy, caveat = seen.choices
    observed, predicted = counts.sum(0) / counts.sum(), counts.sum(1) @ policy / counts.sum()
    rows = [
        [str(label), round(float(counts[:, a].sum())), f"{observed[a]:.2%}", f"{predicted[a]:.2%}"]
        for a, label in enumerate(seen.schema.actions)
    ]
    notes = [
        "These are training rows, unless marked as held out. A close match shows that the policy fits, not "
        "that a reward is right."
    ]
    if len(seen.actions) < len(rows):
        notes.append(f"The figures show the {len(seen.actions)} commonest actions.")
    return Section(
        "Observed and predicted shares",
        [*notes, caveat] if caveat else notes,
        [Table(["Action", "rows", "observed", "predicted"], rows)],
        [*(shares_along(seen, column) for column in seen.columns), *calibration(seen)],
    )


def _importance(seen: Seen) -> Section:
    section, names = Section("Which columns matter"), seen.schema.state
    if len(names) == 1 or seen.images:
        return section
    section.notes.append(
        "This is what the fitted model leans on, not a test. Columns that move together share the credit."
    )
    if unused := [names[column] for column in sorted(set(range(len(names))) - set(seen.used))]:
        section.notes.append(f"The fit screened out {len(unused)} of {len(names)}: {', '.join(unused)}.")
    section.charts = importance(seen)
    return section


def counterfactual(number: int, answer: Counterfactual, path: Figure | None) -> Section:
    """Show a counterfactual's headline figures and, if it has one, its path."""
    caption = "Each action period by period, with its interval. Any dots are the data."
    charts = [] if path is None else [Chart(f"path of counterfactual {number}", path, caption)]
    tables = answer._tables()[: 1 + len(charts)]
    return Section(f"Counterfactual {number}", [f"{answer._title()}.", *answer._notes], tables, charts)


def training(history: list[dict[str, float]]) -> Section:
    if not history:
        return Section("Training", ["This checkpoint holds no training history."])
    took = f"{history[-1]['seconds']:,.2f} seconds"
    if len(history) == 1:
        return Section("Training", [f"The fit took one epoch and {took}, so there is no curve to draw."])
    note = f"The fit took {len(history)} epochs and {took}."
    return Section("Training", [note], charts=training_curves(history))
