"""The columns that a report draws along, when there are too many to measure one by one."""

from types import SimpleNamespace

import torch

from irl_lightning.plots import seen as module
from irl_lightning.plots.seen import Seen


class Linear(Seen):
    """Two actions, with a policy and a reward that are linear in different columns. It counts its rows."""

    def __init__(self, width, rows=300):
        torch.manual_seed(0)
        names = [f"x{k}" for k in range(width)]
        schema = SimpleNamespace(
            state=names, parts=(), categories={}, std=[1.0] * width, actions=(0, 1), available=(None, None)
        )
        states, counts = torch.randn(rows, width).double(), torch.ones(rows, 2).double()
        super().__init__(
            SimpleNamespace(
                schema=schema,
                seen_states=states,
                seen_counts=counts,
                has_reward=True,
                horizon=None,
                findings={},
            )
        )
        self.weights, self.asked = 0.003 * torch.randn(width, 2).double(), 0
        self.weights[10:22, 0] = self.weights[-12:, 1] = torch.linspace(0.1, 0.5, 12).double()

    def knows(self, states):
        return torch.ones(len(states), dtype=torch.bool)

    def available(self, states):
        return None

    def answers(self, states, available):
        self.asked += len(states)
        odds, reward = (states @ self.weights).split(1, 1)
        return {"policy": torch.cat([odds, 0 * odds], 1).softmax(1), "reward": reward}


def test_the_shortlist_keeps_the_columns_that_matter_with_their_figures(monkeypatch):
    quick = Linear(300)
    found, columns = quick.importance, quick.columns
    monkeypatch.setattr(module, "MEASURED_COLUMNS", 300)
    whole = Linear(300)
    assert columns == whole.columns and quick.asked < whole.asked / 2
    for kind, moves in whole.importance.items():
        torch.testing.assert_close(tuple(found[kind].topk(12)), tuple(moves.topk(12)))


def test_distances_count_standard_deviations_and_other_categories():
    seen = Linear(30, rows=3)
    seen.used, seen.schema.categories, seen.schema.std[0] = [0, 1], {"x1": "abc"}, 2.0
    seen.states[:, :2] = torch.tensor([[0, 0], [6, 0], [4, 2]])
    assert seen.distances(seen.states[:1]).square().round(decimals=6).tolist() == [[0, 9, 5]]
