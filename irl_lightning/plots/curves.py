"""The reward, the value and the policy along slices: of one run with bands, or of several overlaid."""

import numpy as np
import torch
from torch import Tensor

from irl_lightning.inference.intervals import Band, Intervals
from irl_lightning.plots.plot import Chart, Plot, color, dodge
from irl_lightning.plots.seen import Seen
from irl_lightning.plots.slices import Slice, cut

ALPHA = 0.05
FLAT_SHARE = 0.1
OVERLAID_COLUMNS = 2
OVERLAID_ACTIONS = 3
AXIS = {"reward": "reward", "value": "value", "policy": "probability"}


def curves(seen: Seen) -> tuple[list[Chart], list[str]]:
    """The charts, and notes on what they lack."""
    lines = [cut(seen, column) for column in seen.columns]
    states = torch.cat([line.states for line in lines])
    available = seen.available(states)
    answers = seen.answers(states, available)
    bands, notes = _bands(seen, states, available)
    charts = []
    for line, rows in zip(lines, torch.arange(len(states)).split([len(s.x) for s in lines]), strict=True):
        for kind in AXIS if seen.has_reward else ["policy"]:
            # [3 or 1, B, A or 1]: the estimate, then the ends of its band
            table = torch.stack([answers[kind], *bands.get(kind, ())])[:, rows]
            table = table[..., None] if kind == "value" else table.masked_fill(~available[rows], torch.nan)
            values = table.where(table.isfinite(), torch.nan).numpy()
            drawn = {"reward": seen.actions, "value": [0], "policy": seen.telling_actions}[kind]
            charts.append(_curve(seen, line, kind, values, drawn))
            if kind == "reward":
                charts += [_curve(seen, line, kind, values, [a]) for a in _flattened(values[0], drawn)]
    if seen.horizon:
        notes.append("The horizon is finite: the value and the policy are those of the first period.")
    return charts, notes


def _bands(seen: Seen, states: Tensor, available: Tensor) -> tuple[dict[str, Band], list[str]]:
    if not seen.has_reward:
        return {}, ["Behaviour cloning fits the policy alone, so there is no reward, value or band to draw."]
    intervals, bands = Intervals(seen.model), {}
    if reason := intervals.obstacle or intervals.doubt:
        return {}, [reason]
    try:
        bands["reward"] = intervals.reward(states, ALPHA)
        bands |= intervals.behaviour(states, available, ALPHA)
    except ValueError as error:
        return bands, [f"Bands are missing. {error}"]
    return bands, [] if "policy" in bands else ["This estimator has bands for the reward alone."]


def _flattened(reward: np.ndarray, drawn: list[int]) -> list[int]:
    """The action whose reward varies most, if the gaps between the actions leave even that looking flat."""
    spans = np.ma.masked_invalid(reward[:, drawn]).ptp(0).filled(0.0)
    whole = np.ma.masked_invalid(reward[:, drawn]).ptp()
    return [drawn[spans.argmax()]] if 1e-6 * whole < spans.max() < FLAT_SHARE * whole else []


def _curve(seen: Seen, line: Slice, kind: str, table: np.ndarray, drawn: list[int]) -> Chart:
    banded, close_up = len(table) > 1, kind == "reward" and len(drawn) == 1
    plot = Plot(kind.capitalize() + ", close up" * close_up, line.name, AXIS[kind])
    apart = line.ticks is not None or len(line.x) <= 2
    for place, action in enumerate(drawn):
        estimate, *band = table[..., action]
        pen, label = (-1, None) if kind == "value" else (seen.actions.index(action), seen.action(action))
        x = line.x.numpy() if line.ticks is None else dodge(line.x, place, len(drawn))
        plot.line(x, estimate, label, pen, linestyle="-" if line.ticks is None else "")
        if banded and apart:
            plot.whiskers(x, band[0], band[1], pen)
        elif banded:
            plot.axes.fill_between(x, band[0], band[1], color=color(pen), alpha=0.2, linewidth=0)
    clipped = banded and _frame(plot, table[..., drawn])
    some = seen.action(drawn[0]) if len(drawn) == 1 else f"the {len(drawn)} commonest actions"
    if len(drawn) == len(seen.schema.actions):
        some = "each action"
    subject = {
        "reward": f"The reward of {some}",
        "value": "The value of the state",
        "policy": f"The probability of {some}",
    }[kind]
    return plot.finish(
        f"{kind}{' close up' * close_up} by {line.name}",
        f"{subject} {line.where}.",
        f"{'Bars' if apart else 'Bands'}: {1 - ALPHA:.0%} intervals, point by point." if banded else "",
        "Some run past the frame." if clipped else "",
        "An action is left out where it is not available." if np.isnan(table[0][:, drawn]).any() else "",
        plot.along(line),
    )


def _frame(plot: Plot, table: np.ndarray) -> bool:
    """Keep a few very wide intervals from flattening the curves. Returns whether any is cut off."""
    estimate, lower, upper = table
    if np.isnan(upper - lower).all():
        return False
    low, high = np.nanmin(estimate), np.nanmax(estimate)
    room = 2 * max(high - low, np.nanmedian(upper - lower))
    if not room or (np.nanmin(lower) >= low - room and np.nanmax(upper) <= high + room):
        return False
    bottom, top = plot.axes.get_ylim()
    plot.axes.set_ylim(max(bottom, low - room), min(top, high + room))
    return True


def overlays(runs: dict[str, Seen], guide: Seen) -> list[Chart]:
    """Every run along the slices of `guide`, with a chart for each action."""
    charts = []
    for column in guide.columns[:OVERLAID_COLUMNS]:
        line = cut(guide, column)
        answers = {name: _answers_on(line, guide, seen) for name, seen in runs.items()}
        for kind, actions in (("reward", guide.actions), ("policy", guide.telling_actions)):
            for action in actions[:OVERLAID_ACTIONS]:
                label = guide.schema.actions[action]
                title = f"{AXIS[kind].capitalize()} of {guide.action(action)}"
                plot, missing = Plot(title, line.name, AXIS[kind]), []
                for pen, (name, own) in enumerate(answers.items()):
                    if (kind, label) not in own:
                        missing.append(name)
                    elif line.ticks is None:
                        plot.line(line.x, own[kind, label], name, pen)
                    else:
                        look = {"linestyle": "", "marker": "os^x"[pen // 7 % 4]}
                        plot.line(dodge(line.x, pen, len(runs)), own[kind, label], name, pen, **look)
                if len(missing) < len(runs):
                    absent = f"Without an answer here: {', '.join(missing)}." if missing else ""
                    name = f"{kind} of {label} by {line.name}"
                    charts.append(plot.finish(name, f"{title} {line.where}.", absent, plot.along(line)))
    return charts


def _answers_on(line: Slice, guide: Seen, seen: Seen) -> dict[tuple[str, object], Tensor]:
    """A curve [B] by kind and action label; runs may order their columns, categories and actions apart."""
    try:
        states = seen.schema.encode(guide.schema.decode(line.states))
    except ValueError:  # it has a column that the guide lacks, or lacks a category
        return {}
    known = seen.knows(states)
    if not known.any():
        return {}
    available = seen.available(states[known])
    answers = seen.answers(states[known], available)
    found: dict[tuple[str, object], Tensor] = {}
    for kind in ("reward", "policy") if seen.has_reward else ("policy",):
        table = torch.full((len(states), available.shape[1]), torch.nan, dtype=torch.float64)
        table[known] = answers[kind].masked_fill(~available, torch.nan)
        found |= {(kind, label): table[:, action] for action, label in enumerate(seen.schema.actions)}
    return found
