"""The objectives of online IQ-Learn have the values and gradients of their formulas."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning.models.critic import ActorCritic, DiscreteCritic
from irl_lightning.nets.design import design_inputs
from irl_lightning.objectives.online import OnlineActorCritic, OnlineInverseSoftQ
from tests.losses.test_densities import assert_same

BETA, ALPHA, UNIT, N, EXPERT = 0.8, 0.6, 3.0, 12, 5
BOUND = 4 * ALPHA / (1 - BETA)


@cache
def problem(continuous):
    """A model, its objective, the mixed rows and the expert's among them. All weights are random."""
    rng = np.random.default_rng(0)
    arrays = {
        "observations": rng.normal(size=(N, 2)),
        "actions": rng.normal(size=(N, 2)) if continuous else np.arange(N) % 2,
        "next_observations": rng.normal(size=(N, 2)),
        "terminals": np.arange(N) % 4 == 1,
    }
    schema, q = irl.TransitionDataModule(arrays).schema, irl.nets.MLP([4])
    rows = irl.Batch.of(**arrays, weights=rng.uniform(1, 2, N))
    rows = rows.map(lambda each: each.double() if each.is_floating_point() else each)
    rows.has_next = torch.arange(N) != 5
    rows.continues = rows.continues & rows.has_next
    if not continuous:
        rows.available, rows.next_available = torch.ones(2, N, 2, dtype=torch.bool)
        rows.available[0, 1] = rows.next_available[2, 0] = False
    kinds = (ActorCritic, OnlineActorCritic) if continuous else (DiscreteCritic, OnlineInverseSoftQ)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = kinds[0](schema, q, design_inputs(q, schema), 1.0, UNIT, ALPHA).double()
        objective = kinds[1](model, BETA, ALPHA).double()
        for parameter in (*model.parameters(), *objective.parameters()):
            parameter.data += (0.4 if continuous else 1.5) * torch.randn_like(parameter)
    return model, objective, rows, rows.map(lambda each: each[:EXPERT])


def average(values, weights):
    return values @ weights / weights.sum()


def shared_terms(q, value, later, fitted, rows):
    """The paper's objective and the regression of the reward head."""
    later, known = later.detach().clamp(-BOUND, BOUND), rows.weights * rows.has_next
    assert (later.abs() == BOUND).any() and ((later.abs() < BOUND) & rows.continues).any()
    reward, ends = q - BETA * later, torch.where(rows.continues, 1.0, 1 - BETA)
    paper = average(value - BETA * later + ends * reward**2 / (4 * ALPHA), known)
    misfit = rows.has_next * (fitted - reward.detach() / ALPHA) ** 2 / 2
    return paper - average(reward[:EXPERT], known[:EXPERT]) + average(misfit, rows.weights)


def test_the_discrete_critic():
    model, objective, rows, expert = problem(continuous=False)
    outputs, features = model.policy.with_hidden(rows.observations)
    at = torch.arange(N), rows.actions
    q, value = UNIT * outputs[at], ((UNIT * outputs).exp() * rows.available).sum(1).log()
    odds = (UNIT * objective.target.copy(rows.next_observations)).exp() * rows.next_available
    total = shared_terms(q, value, odds.sum(1).log() * rows.continues, model.reward_head(features)[at], rows)
    total = total + 10 * ALPHA * average((value - q)[:EXPERT], expert.weights)
    assert_same(objective(model, expert, rows), total, list(model.parameters()))
    torch.testing.assert_close(objective(model, rows), objective(model, rows, rows))


@pytest.mark.parametrize("state_only", [False, True])
@mock.patch.object(torch, "rand_like", lambda like: torch.full_like(like, 0.3))
def test_the_actor_and_its_critic(state_only):
    model, objective, rows, expert = problem(continuous=True)
    objective.state_only, density, slow = state_only, model.actions.density, objective.target.copy
    outputs, read = model.policy(rows.observations), model.critic.read(rows.observations)
    drawn, log_drawn = density.draw(outputs.detach())
    next_drawn, log_next = density.draw(model.policy(rows.next_observations))
    own = density.standardise(rows.actions)
    q, value = UNIT * model.critic(read, own), UNIT * model.critic(read, drawn) - log_drawn
    later = (UNIT * slow(slow.read(rows.next_observations), next_drawn) - log_next) * rows.continues
    total = shared_terms(q, value, later, model.reward_head(read[1], own)[:, 0], rows)
    total = total - 0.1 * ALPHA * average(density.log_prob(outputs, rows.actions)[:EXPERT], expert.weights)

    points, log_points, shares = density.draw_each(outputs[::4])
    states = slow.read(rows.observations[::4])
    gains = torch.stack([UNIT * slow(states, each) for each in points.unbind(1)], 1) - log_points
    total = total - average((shares * gains).sum(1) - gains.detach().mean(1), rows.weights[::4])
    if state_only:
        gap = model.state_head(read[1]) - model.reward_head(read[1], drawn).detach()
        total = total + average(rows.has_next * gap[:, 0] ** 2 / 2, rows.weights)
    assert_same(objective(model, expert, rows), total, list(model.parameters()))
