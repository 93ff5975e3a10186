"""How far to trust a fitted reward, in plain words."""

import textwrap
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from irl_lightning.data.labels import listing
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import (
    HasParameters,
    has_anchor,
)
from irl_lightning.inference.halves import HALVES, disagree, needs_halves
from irl_lightning.inference.intervals import CROSS_FIT
from irl_lightning.inference.kept_rows import require_rows
from irl_lightning.inference.states import has_images, named_states, refuse_images
from irl_lightning.inference.support import number, outside
from irl_lightning.refine.value_checks import leads_out
from irl_lightning.stats.markov import LEVEL, MIN_PAIRS
from irl_lightning.stats.rare_anchor import FEW_IN_ALL

WIDTH = 88
MAX_REASONS = 5
VALUES_DOMINATE = 1.5  # the reward's error, over that of the log-odds
LABELS = {"ok": "OK", "note": "Note", "warning": "Warning"}
# How an estimator's own warnings begin, where a finding of that topic takes them in.
OPENINGS: dict[str, str | tuple[str, ...]] = {
    "identification": ("The data cannot identify", "The posterior of", "The data say little of the discount"),
    "anchor": "The anchor ",
    "convergence": "The fit stopped before it converged",
}
UNCHECKED = "not checked: the run is unfinished, or older than this check. Fit again to check it."
NO_COLUMNS = "not checked: that takes a table's rows or vectors, and these observations have several axes."


class Finding(NamedTuple):
    topic: (
        str  # "identification", "anchor", "values", "error", "states", "markov", "convergence" or "estimator"
    )
    level: str  # "ok", "note" or "warning"
    text: str

    def __str__(self) -> str:
        return f"{LABELS[self.level]}: {self.text}"


class Audit(tuple[Finding, ...]):
    """The findings. Prints as text in a terminal and as HTML in a notebook.

    Attributes:
        outside: Whether each queried state lies outside the data, on their index; None without states.
    """

    outside: pd.Series | None

    def __new__(cls, findings: Iterable[Finding], outside: pd.Series | None = None) -> Self:
        self = super().__new__(cls, findings)
        self.outside = outside
        return self

    def __repr__(self) -> str:
        wrap = textwrap.TextWrapper(
            WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
        )
        return "\n".join(["Audit", *(wrap.fill(str(finding)) for finding in self)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(str(finding))}</li>" for finding in self)
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>Audit</b><ul>{items}</ul></div>'


def audit(model: Estimator, states: Any = None) -> Audit:
    own, types = _own_warnings(model), dict(enumerate(getattr(model, "members", ()), 1))
    findings, flags = [_identification(model, what_pins(model), own["identification"])], None
    findings += _anchor_and_values(model)
    for k, member in types.items():
        findings += [each._replace(text=f"Type {k}: {each.text}") for each in _anchor_and_values(member)]
    taken_in = tuple(f"Type {k}: {OPENINGS['anchor']}" for k in types)
    own["estimator"] = [text for text in own["estimator"] if not text.startswith(taken_in)]
    findings += _error(model)
    if states is not None:
        if model.data_kind != "decisions":
            raise ValueError(
                "An audit of given states does not apply to routes or games. Call audit() without them."
            )
        refuse_images(model, "An audit of given states", "Call audit() without them.")
        require_rows(model, "An audit of given states")
        finding, flags = _states(model, named_states(model, states))
        findings.append(finding)
    findings += [_markov(model)] if model.data_kind == "decisions" else []
    findings.append(_convergence(model, own["convergence"]))
    return Audit([*findings, *(Finding("estimator", "warning", text) for text in own["estimator"])], flags)


def _own_warnings(model: Estimator) -> dict[str, list[str]]:
    """Sort the estimator's warnings by the topic that takes them in."""
    own: dict[str, list[str]] = {topic: [] for topic in [*OPENINGS, "estimator"]}
    for text in dict.fromkeys(model.findings.get("warnings", [])):
        own[next((t for t, start in OPENINGS.items() if text.startswith(start)), "estimator")].append(text)
    return own


def _anchor_and_values(model: Estimator) -> list[Finding]:
    warnings = _own_warnings(model)["anchor"]
    anchored = (what_pins(model) == "anchor" and model.tabulates) or warnings
    return ([_anchor(model, warnings)] if anchored else []) + _values(model)


def what_pins(model: Estimator) -> str:
    """What pins its reward down: "utility", "anchor", "state", "columns", "comparisons" or "nothing"."""
    if "pinned_by" in model.findings:
        return model.findings["pinned_by"]
    if isinstance(model, HasParameters):
        return "utility"
    return "anchor" if has_anchor(model) else "nothing"


def _identification(model: Estimator, pinned_by: str, unidentified: list[str]) -> Finding:
    said = model.findings.get("identification", "")
    if unidentified:
        return Finding("identification", "warning", " ".join([said, *unidentified]))
    chosen = "discount" in model.arguments and not model.arguments.get("estimate_discount")
    given = "that form and the discount" if model.discount and chosen else "that form"
    level, advice = {
        "utility": ("ok", f"The estimates are only as good as {given}, which you chose."),
        "anchor": ("ok", "All other rewards are measured against that, which the choices cannot test."),
        "state": ("note", "If actions have costs of their own, use a utility or an anchor instead."),
        "columns": ("note", "If other columns matter to the reward itself, add them to `columns`."),
        "comparisons": (
            "note",
            "Segments of one length leave a constant open, which matters where episodes end.",
        ),
        "nothing": ("warning", "Use the fit to predict choices, and do not read its reward as preferences."),
    }[pinned_by]
    return Finding("identification", level, f"{said} {advice}".strip())


def _anchor(model: Estimator, warnings: list[str]) -> Finding:
    found, name = model.findings.get("anchor"), f"The anchor {model.arguments.get('anchor_action')!r}"
    if (column := model.arguments.get("anchor_column")) is not None:
        name = f"The anchor that {column!r} names"
    values = model.findings.get("values", {})
    advice = "Use a more common anchor, more data, or a utility with named parameters."
    if model.schema.controls and found:
        if not warnings:
            text = f"{name} has {found['near']:,} actions near it, and is seldom far in the policy's tail."
            return Finding("anchor", "ok", text)
        text, advice = " ".join(warnings), "Use an anchor nearer to the usual actions."
    elif found and found["regions"]:
        places = "; and ".join(
            f"{_region(region)} ({region['share']:.0%} of the rows, taken {_times(region['taken'])})"
            for region in found["regions"]
        )
        text = f"{name} is too rarely taken where {places}. The reward there rests on extrapolation."
    elif found and found["taken"] < FEW_IN_ALL:
        text = f"{name} is taken only {_times(found['taken'])} in all, so the reward is rough everywhere."
    elif warnings:
        text = " ".join(warnings)
    elif leads_out(values):
        text = (
            f"{name} leads where it is seldom taken: the value of taking it again and again rests on about "
            f"{values['effective_rows']:.0f} of its rows. The reward depends on that value everywhere."
        )
    elif not found and "effective_rows" in values:
        text = f"{name} is taken often enough, and the value of repeating it rests on many rows."
        return Finding("anchor", "ok", text)
    elif found:
        text = f"{name} is taken {_times(found['taken'])}, and no large part of the data lacks it."
        return Finding("anchor", "ok", text)
    else:
        why = _why_unchecked(model)
        if model.anchor is None and column is None and not has_images(model.schema):
            why = "not checked: the `anchor_action` is not one of the actions' labels."
        return Finding("anchor", "note", f"Where the anchor is rare was {why}")
    return Finding("anchor", "warning", f"{text} {advice}")


def _values(model: Estimator) -> list[Finding]:
    """What the Bellman errors of the final fit showed."""
    found = model.findings.get("values")
    if found is None:
        return []
    error, future, gap = (model.scale * found[name] for name in ("error", "future", "terminal_gap"))
    rows = "held-out" if found["held_out"] else "training"
    text = f"On {rows} rows, the Bellman error is {error:.2g}, beside a future term of {future:.2g}."
    if found["runs_away"]:
        text = (
            "The values have run away: they exceed anything that the rewards and shocks could add up to. The "
            "anchor leads to states where the data do not show it. Use another anchor, or a utility."
        )
        findings = [Finding("values", "warning", text)]
    elif found["fails"]:
        advice = (
            "Train for longer, or try another weight_decay or network, and compare the fits by val/selection."
        )
        findings = [Finding("values", "warning", f"{text} The reward is off by at least that. {advice}")]
    else:
        findings = [Finding("values", "ok", f"{text} That is small, or within chance.")]
    if found["fails_at_ends"]:
        text = (
            f"On {rows} terminal rows Q should equal the reward, and is off by {gap:.2g} beyond what chance "
            "ends explain. The fit has not learned where episodes end: add what ends them to the state."
        )
        findings.append(Finding("values", "warning", text))
    return findings


def _error(model: Estimator) -> list[Finding]:
    """What the fits on two halves of the ids showed."""
    found = model.findings.get(HALVES)
    if found is None:
        unmeasured = Finding("error", "note", f"The reward's error has not been measured. {CROSS_FIT}")
        return [unmeasured] if needs_halves(model) else []
    error, spread = found["reward_error"], found["spread"]
    text = (
        f"The reward's error is about {error:.2g}, beside its spread of {spread:.2g} within an action, going "
        f"by fits on two halves of the ids ({found['rows']:,} rows)."
    )
    if not disagree(found):
        findings = [Finding("error", "ok", text)]
    else:
        text += " The halves disagree so much that the reward of a single state says little."
        if error > VALUES_DOMINATE * found["choice_error"]:
            text += (
                " Most of that error is in the future values, not in the choices: the anchor is seldom "
                "taken, or leads to states that the data hardly visit. A more common anchor may help."
            )
        findings = [Finding("error", "warning", f"{text} Use mean_reward over groups of rows, or more data.")]
    if "lead" in found and found["lead"] < -2 * found["lead_error"]:
        text = (
            f"A linear logit predicts the other half's choices better, by {-found['lead']:.2g} nats a row, "
            "so the network overfits or has not trained well. Use fewer columns, q='linear', or more data."
        )
        findings.append(Finding("error", "warning", text))
    return findings


def _why_unchecked(model: Estimator) -> str:
    if model.schema.controls:
        return "not checked: that takes discrete actions."
    return NO_COLUMNS if has_images(model.schema) else UNCHECKED


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _region(region: dict[str, Any]) -> str:
    name, low, high = region["column"], region.get("low"), region.get("high")
    if "categories" in region:
        return f"{name} is {'one of ' * (len(region['categories']) > 1)}{listing(region['categories'], 5)}"
    bounds = [f"{word} {number(at)}" for word, at in (("at least", low), ("below", high)) if at is not None]
    return f"{name} is {' and '.join(bounds)}"


def _states(model: Estimator, states: pd.DataFrame) -> tuple[Finding, pd.Series]:
    reasons = outside(model, states)
    flags = pd.Series(False, index=states.index, name="outside")
    if not reasons:
        return Finding("states", "ok", "No queried state lies outside the data."), flags
    flags[:] = np.any([rows for _, rows in reasons], axis=0)
    count = int(flags.sum())
    parts = [
        f"{count:,} of {len(flags):,} queried states {'lies' if count == 1 else 'lie'} outside the data."
    ]
    for reason, rows in reasons[:MAX_REASONS]:
        labels = [str(label) for label in states.index[rows][:5]]
        more = f" and {rows.sum() - 5:,} more" if rows.sum() > 5 else ""
        parts.append(f"In row{'s' * (len(labels) > 1)} {', '.join(labels)}{more}, {reason}.")
    if len(reasons) > MAX_REASONS:
        parts.append(f"There are {len(reasons) - MAX_REASONS} more such reasons.")
    parts.append(
        "Any answer there comes from the model's form alone: drop those rows, or treat it as a guess."
    )
    if "ranges" not in model.findings:
        parts.append("This run stores no ranges, so they are those of its most visited states.")
    return Finding("states", "warning", " ".join(parts)), flags


def _markov(model: Estimator) -> Finding:
    test = model.findings.get("markov")
    if test is None:
        return Finding("markov", "note", f"The Markov assumption was {_why_unchecked(model)}")
    kind = test.get("type")  # of a mixture: the one whose test says most
    if "fails" not in test:
        text = (
            f"The Markov assumption was not checked: that takes {MIN_PAIRS} choices that follow another "
            f"of the same id, and {f'type {kind} has' if kind else 'the data have'} {test['pairs']}."
        )
        return Finding("markov", "note", text)
    if not test["fails"]:
        verdict = "has a negligible effect" if test["p"] < LEVEL else "shows no effect"
        text = (
            f"The Markov assumption passes: given the state{' and the type' if kind else ''}, the last "
            f"period {verdict} on the choice ({test['pairs']:,} pairs of rows tested"
            f"{f' in type {kind}, the nearest to failing' if kind else ''})."
        )
        return Finding("markov", "ok", text)
    if "last_action" in test:
        cause, fix = f"after {test['last_action']!r}", "the last action"
    else:
        fix = f"last period's {test['column']}"
        cause = f"where {fix} was {test['category']!r}" if "category" in test else f"per unit of {fix}"
    p = "p < 0.001" if test["p"] < 0.001 else f"p = {test['p']:.3f}"
    within, hidden = (
        (f" within type {kind}", "try more types") if kind else ("", "irl.Mixture finds types of ids")
    )
    text = (
        f"The Markov assumption fails{within}: in the same state, the action {test['action']!r} is "
        f"{100 * abs(test['slope']):.3g} percentage points {'more' if test['slope'] > 0 else 'less'} likely "
        f"{cause} ({p}). The state omits something that agents act on, which biases the reward. Add {fix} "
        f"to the state, as a longer `history` does, or a column for lasting differences between ids. If "
        f"those are hidden, {hidden}."
    )
    if has_images(model.schema):
        text += " With images, the network may also have failed to read what the present one shows."
    return Finding("markov", "warning", text)


def _convergence(model: Estimator, warnings: list[str]) -> Finding:
    if model.findings.get("converged"):
        return Finding("convergence", "ok", "The fit converged.")
    said = warnings[0] if warnings else "The fit has not converged; treat the result as rough."
    advice = "Lift any limit on epochs, steps or time"
    if "params" in model.findings:
        advice += ", or try other start values or a simpler utility"
    return Finding("convergence", "warning", f"{said} {advice}.")
