"""Newton's step in a game whose Jacobian is too large to factorise."""

import pytest
import torch

from irl_lightning.dp import games
from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.games import Game


def step_and_error(players, actions, discount):
    torch.manual_seed(0)
    game = Game(torch.eye(3).double().lerp(torch.ones(3, 3).double() / 3, 0.01), players, actions, discount)
    flows, values = torch.randn(*game.shape, players).double(), torch.randn(game.shape).double()
    assert values.numel() > games.DENSE_VALUES
    step = game.divide(flows, values, torch.stack([values, 0 * values], 3))
    moved = torch.autograd.functional.jvp(lambda v: game.respond(flows, v), values, step[..., 0])[1]
    assert not step[..., 1].any()
    return (step[..., 0] - moved - values).abs().max()


@pytest.mark.parametrize(("players", "actions", "discount"), [(6, 2, 0.95), (5, 2, 0.9999), (4, 3, 0.0)])
def test_it_has_the_true_jacobian_without_forming_it(players, actions, discount, monkeypatch):
    monkeypatch.delattr(Game, "_divide_densely")
    assert step_and_error(players, actions, discount) < 1e-7


def test_the_jacobian_is_factorised_if_the_iteration_stalls(monkeypatch):
    def stall(*_, **__):
        raise ConvergenceError

    monkeypatch.setattr(games, "solve_deflated", stall)
    assert step_and_error(5, 2, 0.95) < 1e-7
