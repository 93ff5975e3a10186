"""In a plain PyTorch loop, each loss finds the answer of a problem that was solved without it."""

from itertools import product

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning import losses

BETA = 0.5
REWARD = np.array([[0.0, 1.0], [0.0, -0.5]])  # [state, action]
MOVES = np.array([[[0.8, 0.2], [0.3, 0.7]], [[0.5, 0.5], [0.1, 0.9]]])  # [state, action, next state]
Q = np.zeros((2, 2))
for _ in range(60):
    Q = REWARD + BETA * MOVES @ np.log(np.exp(Q).sum(1))
POLICY = np.exp(Q) / np.exp(Q).sum(1, keepdims=True)

STATE, ACTION, NEXT = np.array(list(product(range(2), repeat=3))).T
BATCH = irl.Batch.of(
    observations=STATE,
    actions=ACTION,
    next_observations=NEXT,
    terminals=np.zeros(8),
    weights=POLICY[STATE, ACTION] * MOVES[STATE, ACTION, NEXT],
)


def trained(loss, *shape):
    """A table [state, action, ...] at the end of gradient descent."""
    table = torch.zeros(2, 2, *shape, requires_grad=True)
    optimizer = torch.optim.SGD([table], lr=1.0, momentum=0.7)
    for _ in range(200):
        optimizer.zero_grad()
        sum(loss(table[BATCH.observations], table[BATCH.next_observations]).values()).backward()
        optimizer.step()
    return table.detach()


def test_cloning_finds_the_policy():
    logits = trained(lambda now, _: losses.cloning_loss(now, BATCH))
    assert logits.softmax(1).numpy() == pytest.approx(POLICY, abs=1e-3)


@pytest.mark.parametrize("loss", [losses.gladius_loss, losses.deep_pqr_loss])
def test_an_anchor_gives_the_reward(loss):
    def terms(now, then):
        later = losses.next_value(then[..., 0], BATCH)
        return loss(now[..., 0], later, now[..., 1], BATCH, discount=BETA, anchor_action=0)

    q, expected_value = trained(terms, 2).unbind(2)
    assert (q - BETA * expected_value).numpy() == pytest.approx(REWARD, abs=1e-2)


def test_iq_learn_finds_the_policy_as_its_penalty_fades():
    def policy(alpha):
        def terms(now, then):
            return losses.iq_learn_loss(
                now, losses.next_value(then, BATCH), BATCH, discount=BETA, alpha=alpha
            )

        return trained(terms).softmax(1).numpy()

    assert policy(1000) == pytest.approx(POLICY, abs=1e-2)
    assert policy(0.5) != pytest.approx(POLICY, abs=3e-2)


def test_simple_iq_learn_finds_the_policy_where_the_rows_are_stationary():
    chain = np.einsum("sa,san->sn", POLICY, MOVES)
    visits = np.linalg.matrix_power(chain, 100)[0]
    weights = BATCH.weights.numpy() * visits[STATE]
    rows = irl.Batch.of(
        observations=STATE, actions=ACTION, next_observations=NEXT, terminals=0 * STATE, weights=weights
    )
    q = trained(
        lambda now, then: losses.simple_iq_learn_loss(now, losses.next_value(then, rows), rows, discount=BETA)
    )
    assert q.softmax(1).numpy() == pytest.approx(POLICY, abs=1e-2)


def test_td_ccp_finds_the_futures_that_add_up_to_q():
    policy = torch.tensor(POLICY).float()
    flows = torch.stack([torch.tensor(REWARD).float(), -policy.log()], 2)
    futures = trained(
        lambda now, then: losses.td_ccp_loss(now, then, flows[NEXT], policy[NEXT], BATCH, discount=BETA), 2
    )
    assert REWARD + BETA * futures.sum(2).numpy() == pytest.approx(Q, abs=1e-2)
