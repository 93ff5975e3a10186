"""What happens period by period: the shares of the actions, the means of the state, and the cost."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import torch

from irl_lightning.data import Schema
from irl_lightning.inference.contrast import MASS
from irl_lightning.inference.delta import Figures
from irl_lightning.inference.scenario import Crowd, Outcome
from irl_lightning.inference.states import has_images
from irl_lightning.parametric.payoffs import Equation, expected_outcomes

SHOWN_LEVELS = 20  # a category with more has no rows among the means

Columns = dict[str, tuple[int, int | None]]


def averaged_columns(schema: Schema, unknown: Iterable[int]) -> Columns:
    """Name what a path averages: each number's position, and each label's position and code."""
    found, unknown = Columns(), set(unknown)
    for position, name in enumerate(() if has_images(schema) else schema.state):
        if position in unknown:
            continue
        if name not in schema.categories:
            found[name] = position, None
        elif len(labels := schema.categories[name]) <= SHOWN_LEVELS:
            found |= {f"{name}={label}": (position, code) for code, label in enumerate(labels)}
    return found


def path_figures(variants: list[Outcome], crowd: Crowd, periods: int, columns: Columns) -> Figures:
    """Return the "path" of the actions [V, T, A], the "means" [V, T, C] and the discounted "cost" [V, 1].

    The first two are sums over the agents who are still there, and come with their mass. The cost of the
    subsidies is for each agent who began.
    """
    answer = variants[0]
    if (key := (variants, crowd, periods, columns)) == answer.last_path[0]:
        return answer.last_path[1]
    scenario, change, parts = answer.scenario, answer.change, []
    positions = [position for position, _ in columns.values()]
    codes = torch.tensor([torch.nan if code is None else code for _, code in columns.values()]).double()
    for period, (states, weights, policy) in enumerate(islice(scenario.walk(variants, crowd), periods)):
        values, paid = states.values[:, positions], change.during(period).subsidy(states.values)
        actions = (weights[:, None] @ change.menu.average(states.values, policy))[:, 0]
        means = weights @ values.where(codes.isnan(), (values == codes).double())
        cost = change.discount**period * (weights * torch.einsum("vna,na->vn", policy, paid)).sum(1)
        parts.append((actions, means, cost[:, None], weights.sum(1, keepdim=True)))
    actions, means, cost, mass = (torch.stack(each, 1) for each in zip(*parts, strict=True))
    figures = {
        "path": actions,
        "means": means,
        "cost": cost.sum(1),
        "path" + MASS: mass,
        "means" + MASS: mass,
    }
    answer.last_path = key, figures
    return figures


def outcome_figures(variants: list[Any], crowd: Crowd, periods: int, equations: list[Equation]) -> Figures:
    """Return the sums [V, T, k] of the expected "outcomes", and the mass of the agents who have each."""
    sums, masses = [], []
    for period, (states, weights, policy) in enumerate(
        islice(variants[0].scenario.walk(variants, crowd), periods)
    ):
        now = variants[0].change.during(period)
        means = torch.stack(
            [
                expected_outcomes(equations, now.utility, states.values, now.theta(each.theta))
                for each in variants
            ]
        )
        mass = (weights[..., None] * policy)[..., None] * means.isfinite()
        sums.append((mass * means.nan_to_num(0.0, 0.0, 0.0)).sum((1, 2)))
        masses.append(mass.sum((1, 2)))
    return {"outcomes": torch.stack(sums, 1), "outcomes" + MASS: torch.stack(masses, 1)}
