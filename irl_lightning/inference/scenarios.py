"""Chooses the dynamics and the planner that suit a fitted model and its states."""

import torch

from irl_lightning.data.base import DecisionData
from irl_lightning.dynamics.laws import Laws, find_laws
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import HasBasis, on_grid
from irl_lightning.inference.behaviour import learn_behaviour
from irl_lightning.inference.cells import ImageGroups, OwnStates
from irl_lightning.inference.counted import Counted
from irl_lightning.inference.exact import Exact
from irl_lightning.inference.kept_rows import counted
from irl_lightning.inference.scenario import Scenario
from irl_lightning.inference.simulated import Simulated, learn_dynamics
from irl_lightning.inference.states import has_images, refuse_images
from irl_lightning.inference.static import Static

# Moves are counted, and not modelled, between so few states if each has so many rows on average.
FEW_STATES, ROWS_A_STATE = 500, 5


@torch.no_grad()
def scenario_for(model: Estimator, data: DecisionData | None) -> Scenario:
    """Return the model with its dynamics. Learned ones are kept on the model, and so saved with it."""
    if on_grid(model):
        return Exact(model)
    if model.observed is None:
        raise ValueError(
            f"This {type(model).__name__} keeps neither a grid of states nor observed transitions, so it "
            "cannot answer a counterfactual. Fit NFXP, TDCCP or GLADIUS."
        )
    if not isinstance(model, HasBasis):
        return Static(model)
    if model.schema.controls:
        refuse_images(model, "A counterfactual of continuous actions", "Fit on features of the images.")
    schema, unknown = model.schema, tuple[int, ...]()
    if data is None:
        rows, share = model.observed.to("cpu"), model.observed_share
        if model.design.kept is not None:  # the kept rows lack the columns that were screened out
            unknown = tuple(sorted(set(range(len(schema.state))) - set(model.design.kept)))
    else:
        rows = counted(data)
        share = min(float(data.rows.at_most(len(rows)).weight.sum()) / data.mass, 1.0)
    if (stored := model.dynamics) is not None and (data is None or stored["complete"]):
        return Simulated(model, stored)
    if has_images(schema):
        behaviour, everything = learn_behaviour(model, rows, share), data is not None and data.sampled
        pieces = (panel.as_rows() for panel in data.panels()) if data is not None and everything else [rows]
        size = float(rows.weight.sum()) / (share if everything else 1.0)
        return Counted(behaviour, ImageGroups(behaviour, rows, pieces, size), Laws({}, schema), ())
    laws = find_laws(schema, rows) if model.laws is None or unknown else model.laws
    few = len(rows.states) <= min(FEW_STATES, float(rows.weight.sum()) / ROWS_A_STATE)
    if (model.tabular or few) and not schema.controls:
        behaviour, known = learn_behaviour(model, rows, share), Laws(laws, schema)
        return Counted(behaviour, OwnStates(behaviour, rows, known, unknown), known, unknown)
    model.dynamics = learn_dynamics(model, rows, share, laws, unknown) | {"complete": data is not None}
    return Simulated(model, model.dynamics)
