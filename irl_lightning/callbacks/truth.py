"""A known MDP, lined up with the columns, labels and visits of the training data."""

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.labels import find_label
from irl_lightning.dp import FiniteMDP, solve


class Truth:
    """Tables here follow the MDP's order of actions; `estimate[:, order]` puts an estimator's in it."""

    def __init__(self, mdp: FiniteMDP, schema: Schema, rows: Rows) -> None:
        with torch.no_grad():
            self.mdp = mdp.replace(transitions=mdp.transitions.to("cpu"), reward=mdp.reward.detach().cpu())
            self.solution = solve(self.mdp)
        self.order = _order_of_actions(mdp, schema)
        frame = _state_table(mdp, schema)

        # A model has no code for a category that the training data lacks, so such states are skipped.
        self.encodable = torch.ones(mdp.n_states, dtype=torch.bool)
        for name, labels in schema.categories.items():
            seen = {label: find_label(label, labels) >= 0 for label in frame[name].unique()}
            self.encodable &= torch.tensor([seen[label] for label in frame[name]])
        self.states = torch.zeros(mdp.n_states, len(schema.state), dtype=torch.float64)
        self.states[self.encodable] = schema.encode(frame[self.encodable.numpy()])

        leading = [schema.state.index(name) for name in frame.columns if name in schema.state]
        self.counts = torch.zeros_like(self.mdp.reward)
        self.counts[self.encodable] = _visits(self.states[self.encodable], leading, rows)[:, self.order]
        if not self.counts.any():
            raise ValueError("No state in the data is a row of mdp.states. Check that their units agree.")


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
    frame = pd.DataFrame(mdp.states)
    if not isinstance(mdp.states, pd.DataFrame) and frame.shape[1] == len(schema.state):
        frame.columns = list(schema.state)
    missing = [name for name in schema.state if name not in frame.columns]
    if missing:
        raise ValueError(
            f"mdp.states lacks the state columns {missing}. Give FiniteMDP `states`: a DataFrame with a row "
            "per state and the data's state columns."
        )
    return frame


def _visits(states: Tensor, leading: list[int], rows: Rows) -> Tensor:
    """Counts [S, A], matched on the first columns that tell the states apart: later ones may be noise."""
    if not len(states):
        return torch.zeros(0, rows.available.shape[1], dtype=torch.float64)
    table, seen = pd.DataFrame(states.numpy()), pd.DataFrame(rows.states.numpy())
    width = next((n for n in range(1, len(leading)) if not table.duplicated(leading[:n]).any()), len(leading))
    columns = leading[:width]
    # Single precision forgives the last digits that a trip through a text file may change.
    both = pd.concat([table[columns], seen[columns]]).astype("float32")
    group = torch.tensor(both.groupby(columns, sort=False).ngroup().to_numpy())
    own, theirs = group[: len(table)], group[len(table) :]
    counts = rows.counts()
    totals = counts.new_zeros(len(group), counts.shape[1]).index_add(0, theirs, counts)
    # States that the data's columns cannot tell apart share their visits.
    return totals[own] / own.bincount()[own, None]
