"""The losses of continuous actions and of mixed rows have the values and gradients of their formulas."""

import warnings
from dataclasses import replace
from functools import cache

import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.batches import batch_of
from irl_lightning.losses.iq_learn import density_iq_learn_loss, mixed_iq_learn_loss
from irl_lightning.objectives.backup import LEAST_VARIANCE
from irl_lightning.recipe import RECIPE

BETA, W = 0.8, torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
KNOWN = torch.tensor([1.0, 1, 0, 1], dtype=torch.float64)  # the last row is terminal


def four_rows():
    zeros = torch.zeros(4, 2)
    batch = irl.Batch.of(
        observations=zeros, actions=zeros, next_observations=zeros, terminals=[0, 0, 1, 1], weights=W
    )
    batch.has_next = KNOWN.bool()
    return batch


def numbers():
    return torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()


def assert_same(terms, expected, x):
    total = sum(terms.values())
    torch.testing.assert_close(total, expected)
    torch.testing.assert_close(
        *(
            torch.autograd.grad(each, x, retain_graph=True, materialize_grads=True)
            for each in (total, expected)
        )
    )


@cache
def fitted(name, **settings):
    """An estimator after three steps, and its rows."""
    env = irl.envs.LinearQuadratic(n_states=2)
    model = getattr(irl, name)(discount=BETA, q=irl.nets.MLP([4]), lr=0.1, **settings)
    data = irl.PanelDataModule(env.simulate(40, 4), **env.columns)
    with warnings.catch_warnings(action="ignore"):
        irl.fit(model, data, max_steps=3, precision="64-true", barebones=True)
    return model, batch_of(data.rows)


def test_iq_learn_with_a_reward_of_the_state_alone():
    model, rows = fitted("IQLearn", state_only=True, scale=1.3, alpha=0.6)
    rows = replace(rows, continues=rows.continues & (torch.arange(len(rows)) % 3 > 0))
    network, objective = model.reward_model, model.objective
    now, then = (network.policy(each) for each in (rows.observations, rows.next_observations))
    log_p = network.actions.density.log_prob(now, rows.actions)
    reward = now[:, -1] + log_p - BETA * then[:, -1] * rows.continues
    answers = network.at_actions(rows.observations, rows.actions)
    misfit = (answers["state_reward"] - answers["reward"].detach()) / 1.3
    errors = reward**2 / (4 * 0.6 / 1.3) + misfit**2 / 2
    value = objective.expectation_terms(objective.backup(network, rows), rows)["value"]
    assert_same(model.loss(rows), (rows.has_next * errors - log_p).mean() + value, model.trainable())


@pytest.mark.parametrize("name", ["GLADIUS", "DeepPQR"])
def test_the_anchored_objectives(name):
    anchor = torch.tensor([[0.3, -0.2]], dtype=torch.float64)
    model, rows = fitted(name, anchor_action=(0.3, -0.2), anchor_reward=0.4)
    backup, density = model.objective.backup, model.reward_model.actions.density

    def read(network, states):
        """The level, EV at the anchor, and EV at the actions taken."""
        outputs, features = network.body.with_hidden(states)
        gap = (away * (outputs[:, 4:] + network.head.bend(features, away))).sum(1)
        ev = outputs[:, 2] + outputs[:, 3]
        return (network.unit * each for each in (outputs[:, 2].detach() + outputs[:, 0], ev, ev + gap))

    away, share = (rows.actions - anchor) / density.std, RECIPE.live_share * (name == "GLADIUS")
    level, at_anchor, ev = read(model.reward_model.values, rows.observations)
    own, slow = (
        next(read(each, rows.next_observations)) for each in (model.reward_model.values, backup.target.copy)
    )
    flow = 0.4 - density.log_prob(model.network(rows.next_observations), anchor).detach()
    later = flow + BETA * (backup.constant + share * own + (1 - share) * slow) - backup.constant
    moved = later + (at_anchor - ev).detach()
    squares = (moved - level) ** 2 - (name == "GLADIUS") * (moved - at_anchor.detach()) ** 2
    errors = BETA**2 * (-0.5 * away.square().mean(1)).exp() * squares + (ev - later.detach()) ** 2
    variance = backup.squared_error + LEAST_VARIANCE * model.reward_model.values.unit**2
    choices = -density.log_prob(model.network(rows.observations), rows.actions)
    expected = (choices + rows.has_next * errors / 2 / variance).mean()
    assert_same(model.loss(rows), expected, model.trainable())


def test_iq_learn():
    rows, x = four_rows(), numbers()
    log_p, value, later = x[:3]
    expected = W @ (-log_p + KNOWN * (value + log_p - BETA * later) ** 2 / (4 * 0.6)) / 10
    assert_same(density_iq_learn_loss(*x[:3], rows, discount=BETA, alpha=0.6), expected, x)


def test_iq_learn_on_mixed_rows():
    rows, x = four_rows(), numbers()
    q, value, later = x[:3]
    r, start = q - BETA * later, value - BETA * later
    squares = r[0] ** 2 + 2 * r[1] ** 2 + 4 * (1 - BETA) * r[3] ** 2
    expected = -(r[0] + 2 * r[1]) / 3 + (W * KNOWN) @ start / 7 + squares / 7 / (4 * 0.6)
    expert = torch.tensor([True, True, True, False])
    assert_same(mixed_iq_learn_loss(*x[:3], rows, expert=expert, discount=BETA, alpha=0.6), expected, x)
