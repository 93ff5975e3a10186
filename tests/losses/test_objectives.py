"""Each loss has the value and the gradient of its formula."""

from functools import partial
from math import log
from unittest.mock import Mock

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning import losses
from irl_lightning.losses.routes import excess, route_loss, trip_log_likelihoods
from tests.losses import by_hand
from tests.losses.by_hand import ANCHOR, BETA, ROWS, assert_agrees, batch

N = len(ROWS)
PAYS = torch.linspace(-1, 2, N, dtype=torch.float64)


def drawn(**shapes):
    generator = torch.Generator().manual_seed(0)
    return {
        name: torch.randn(N, *shape, generator=generator, dtype=torch.float64, requires_grad=True)
        for name, shape in shapes.items()
    }


def test_cloning_on_numbers_that_need_no_computer():
    rows = irl.Batch.of(
        observations=[0, 0], actions=[0, 1], next_observations=[0, 0], terminals=[0, 1], weights=[3, 1]
    )
    logits = torch.tensor([[1.0, 3.0], [1.0, 1.0]]).log()
    assert losses.cloning_loss(logits, rows)["choice"].item() == pytest.approx((3 * log(4) + log(2)) / 4)
    assert losses.next_value(logits, rows).tolist() == pytest.approx([log(4), 0])


def test_cloning():
    x = drawn(q=[3])
    assert_agrees(losses.cloning_loss(x["q"], batch()), by_hand.cloning, x)


def test_gladius():
    x, rows = drawn(q=[3], next_q=[3], ev=[3]), batch()
    settings = {"anchor_action": ANCHOR, "anchor_reward": PAYS, "bellman_weight": 0.7, "variance": 1.9}
    terms = losses.gladius_loss(
        x["q"], losses.next_value(x["next_q"], rows), x["ev"], rows, discount=BETA, **settings
    )
    assert_agrees(terms, partial(by_hand.gladius, pays=PAYS.tolist(), weight=0.7, variance=1.9), x)


def test_deep_pqr():
    x, rows = drawn(q=[3], next_q=[3], ev=[3]), batch()
    settings = {"anchor_action": ANCHOR, "anchor_reward": PAYS, "variance": 1.9}
    terms = losses.deep_pqr_loss(
        x["q"], losses.next_value(x["next_q"], rows), x["ev"], rows, discount=BETA, **settings
    )
    assert_agrees(terms, partial(by_hand.deep_pqr, pays=PAYS.tolist(), variance=1.9), x)


def test_iq_learn():
    x, rows = drawn(q=[3], next_q=[3]), batch()
    terms = losses.iq_learn_loss(x["q"], losses.next_value(x["next_q"], rows), rows, discount=BETA, alpha=0.6)
    assert_agrees(terms, partial(by_hand.iq_learn, alpha=0.6), x)


@pytest.mark.parametrize("shares", [None, (0.9, 0.3)])
def test_simple_iq_learn(shares):
    x, rows = drawn(q=[3], next_q=[3]), batch()
    later = losses.next_value(x["next_q"], rows)
    terms = losses.simple_iq_learn_loss(x["q"], later, rows, discount=BETA, shares=shares)
    assert_agrees(terms, partial(by_hand.simple_iq_learn, shares=shares), x)


def test_td_ccp():
    x = drawn(futures=[3, 2], next_futures=[3, 2], flows=[3, 2], policy=[3])
    terms = losses.td_ccp_loss(*x.values(), batch(), discount=BETA, spread=torch.tensor([0.5, 3.0]))
    assert_agrees(terms, partial(by_hand.td_ccp, spread=[0.5, 3.0]), x)


def test_rows_without_weight_give_zero_and_no_gradient():
    """As a rank's part of a batch may be, or a batch of held-out ids."""
    x = drawn(q=[3], next_q=[3], ev=[3])
    rows = batch([row._replace(weight=0.0, first=0.0) for row in ROWS])
    later = losses.next_value(x["next_q"], rows)
    terms = losses.gladius_loss(x["q"], later, x["ev"], rows, discount=BETA, anchor_action=ANCHOR)
    terms |= losses.simple_iq_learn_loss(x["q"], later, rows, discount=BETA)
    sum(terms.values()).backward()
    assert all(term == 0 for term in terms.values()) and all((each.grad == 0).all() for each in x.values())


def test_the_route_loss_is_the_weighted_mean_over_trips():
    fits, rows = torch.linspace(-3, -1, len(batch()), dtype=torch.float64, requires_grad=True), batch()
    excesses = fits.detach().square().requires_grad_()
    terms, shares = route_loss(fits, excesses, rows), rows.weights / rows.weights.sum()
    torch.testing.assert_close(terms, {"choice": -shares @ fits, "loops": shares @ excesses})
    gradients = torch.autograd.grad(sum(terms.values()), [fits, excesses])
    torch.testing.assert_close(gradients, (-shares, shares))


def test_only_the_positive_rewards_of_a_lowered_plan_are_an_excess():
    reward = torch.tensor([3.0, -7.0, 4.0], requires_grad=True)
    assert excess(reward, 0.0) == 0 and excess(reward, 0.05) == 5
    torch.testing.assert_close(
        torch.autograd.grad(excess(reward, 0.05), reward)[0], torch.tensor([0.6, 0, 0.8])
    )
    assert not torch.autograd.grad(excess(reward - 9, 0.05), reward)[0].any()


def test_a_trips_gradient_is_the_planners():
    reward, plan = torch.zeros(2, dtype=torch.float64, requires_grad=True), Mock()
    plan.log_likelihood.return_value, plan.gradient.return_value = np.array([-1.0]), np.array([2.0, -3.0])
    fit = trip_log_likelihoods(reward, plan, None)
    assert fit.tolist() == [-1] and torch.autograd.grad(fit.sum(), reward)[0].tolist() == [2, -3]


def test_gladius_takes_the_mean_gap_off_the_anchors_expected_value():
    x, rows, settings = drawn(q=[3], next_q=[3], ev=[3]), batch(), {"discount": BETA, "anchor_action": ANCHOR}
    later = losses.next_value(x["next_q"], rows)
    with_gap = losses.gladius_loss(x["q"], later, x["ev"], rows, mean_gap=0.4, **settings)
    torch.testing.assert_close(
        with_gap["bellman"], losses.gladius_loss(x["q"], later, x["ev"] - 0.4, rows, **settings)["bellman"]
    )
