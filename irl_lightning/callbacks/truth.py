"""A known MDP, lined up with the columns, labels and visits of the training data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.callbacks.views import list_views, nearest_visits
from irl_lightning.data import Rows, Schema
from irl_lightning.data.batch import Batch
from irl_lightning.data.columns import require_columns
from irl_lightning.data.labels import find_label, listing
from irl_lightning.dp import FiniteMDP, solve
from irl_lightning.dp.transitions import float64_device
from irl_lightning.inference.states import compact_states, has_images


class Truth:
    """Tables here follow the MDP's order of actions; `estimate[:, order]` puts an estimator's in it.

    They live on `device`, or on the CPU if it has no float64.

    Args:
        observations: As for `ExactDP`.
        batches: Shuffled training batches, matched to `observations` in place of `rows`.

    Attributes:
        views: What the model sees of each state, encoded, [S, K, D]. Images keep a small dtype.
        states: The first view of each state, [S, D].
    """

    @torch.no_grad()
    def __init__(
        self,
        mdp: FiniteMDP,
        schema: Schema,
        rows: Rows,
        device: torch.device | str = "cpu",
        observations: Any = None,
        batches: Iterable[Batch] | None = None,
    ) -> None:
        self.order = _order_of_actions(mdp, schema)
        if observations is None:
            frame = _state_table(mdp, schema)
            views, encodable = _encode(frame, schema, mdp.n_states)
            leading = [schema.state.index(name) for name in frame.columns if name in schema.state]
            counts = _visits(views[:, 0], leading, rows)
        else:
            try:
                views, encodable = _encode(
                    list_views(observations, mdp.n_states, schema), schema, mdp.n_states
                )
            except ValueError as error:
                raise ValueError(f"ExactDP cannot use its observations. {error}") from error
            if not len(views):
                raise ValueError("Every state in ExactDP's observations has a category that the data lack.")
            counts = nearest_visits(views, schema, rows if batches is None else batches)
        if not counts.any():
            raise ValueError(
                "No state in the data is a row of mdp.states. Check that their units agree. If the data are "
                "noisy readings of the states, give ExactDP examples of them as observations."
            )

        device = float64_device(device)
        self.views = _spread(views, encodable).to(device)
        self.states = self.views[:, 0]
        self.counts = _spread(counts[:, self.order], encodable).to(device)
        self.encodable = encodable.to(device)
        self.mdp = mdp.replace(transitions=mdp.transitions.to(device), reward=mdp.reward.detach().to(device))
        self.solution = solve(self.mdp)
        # What the last measurement solved for, by name. The next one starts from there.
        self.starts: dict[str, Tensor] = {}


def _encode(listed: Any, schema: Schema, n_states: int) -> tuple[Tensor, Tensor]:
    """The views [S′, K, D] of the states that can be encoded, from S·K rows, and which those are [S]."""
    encodable = torch.ones(n_states, dtype=torch.bool)
    if schema.categories:
        # A model has no code for a category that the training data lacks, so such states are skipped.
        listed = schema.as_frame(listed)
        require_columns(listed, schema.state, "state")
        for name, labels in schema.categories.items():
            codes, found = pd.factorize(listed[name], use_na_sentinel=False)
            known = torch.tensor([find_label(label, labels) >= 0 for label in found])[codes]
            encodable &= known.view(n_states, -1).all(1)
        if not encodable.all():
            listed = listed[encodable.numpy().repeat(len(listed) // n_states)]
    encoded, kept = compact_states(schema, listed), int(encodable.sum())
    return encoded.view(kept, len(encoded) // kept if kept else 1, len(schema.state)), encodable


def _spread(table: Tensor, present: Tensor) -> Tensor:
    """`table` with a row of zeros for each state that is not present."""
    if present.all():
        return table
    spread = table.new_zeros(len(present), *table.shape[1:])
    spread[present] = table
    return spread


def _order_of_actions(mdp: FiniteMDP, schema: Schema) -> list[int]:
    if mdp.actions is None and mdp.n_actions == len(schema.actions):
        return list(range(mdp.n_actions))
    order = [find_label(label, schema.actions) for label in mdp.actions or ()]
    if sorted(order) != list(range(len(schema.actions))):
        raise ValueError(
            f"The mdp's actions ({mdp.actions or mdp.n_actions}) are not those taken in column "
            f"{schema.action!r} ({list(schema.actions)}). Give FiniteMDP the same labels as `actions`."
        )
    return order


def _state_table(mdp: FiniteMDP, schema: Schema) -> pd.DataFrame:
    if has_images(schema):
        raise ValueError(
            "The model sees images, so ExactDP must be told what each state looks like. Pass "
            "ExactDP(mdp, observations=...), with an image or several for each state."
        )
    frame = pd.DataFrame(mdp.states)
    if not isinstance(mdp.states, pd.DataFrame) and frame.shape[1] == len(schema.state):
        frame.columns = list(schema.state)
    missing = [name for name in schema.own_state if name not in frame.columns]
    if missing:
        raise ValueError(
            f"mdp.states lacks the state columns [{listing(missing)}]. Give FiniteMDP `states`: a DataFrame "
            "with a row per state and the data's state columns. Or give ExactDP `observations`."
        )
    return frame


def _visits(states: Tensor, leading: list[int], rows: Rows) -> Tensor:
    """Counts [S, A], matched on the first columns that tell the states apart: later ones may be noise."""
    if not len(states):
        return torch.zeros(0, rows.available.shape[1], dtype=torch.float64)
    # Each column splits the groups of those before it.
    group, n = np.zeros(len(states) + len(rows.states), dtype=np.int64), len(states)
    for column in leading:
        # Single precision forgives the last digits that a trip through a text file may change.
        values = torch.cat([states[:, column].float(), rows.states[:, column].cpu().float()]).numpy()
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        group = pd.factorize(group * len(distinct) + codes)[0]
        # Groups are numbered as they first appear.
        if group[n - 1] == n - 1:
            break
    own, theirs = torch.from_numpy(group[:n]), torch.from_numpy(group[n:])
    counts = rows.counts().cpu()
    totals = counts.new_zeros(len(group), counts.shape[1]).index_add(0, theirs, counts)
    # States that the data's columns cannot tell apart share their visits.
    return totals[own] / own.bincount()[own, None]
