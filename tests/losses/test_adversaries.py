"""The objectives of GAIL, AIRL and guided cost learning have the values and gradients of their formulas."""

from unittest import mock

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning.models.adversarial import AdversarialModel
from irl_lightning.nets.design import design_inputs
from irl_lightning.objectives.adversarial import FreeDiscriminator, SampledPartition, ShapedDiscriminator
from tests.losses.test_densities import assert_same

BETA, SCALE, N, EXPERT = 0.95, 0.7, 12, 5


def problem(kind, continuous):
    """A model, its objective and the mixed rows, of which the first are the expert's. Weights are random."""
    rng = np.random.default_rng(0)
    arrays = {
        "observations": rng.normal(size=(N, 2)),
        "actions": rng.normal(size=(N, 2)) if continuous else np.arange(N) % 3,
        "next_observations": rng.normal(size=(N, 2)),
        "terminals": np.arange(N) % 4 == 1,
    }
    schema = irl.TransitionDataModule(arrays).schema
    rows = irl.Batch.of(**arrays, weights=rng.uniform(1, 2, N))
    rows = rows.map(lambda each: each.double() if each.is_floating_point() else each)
    rows.has_next = torch.arange(N) != 6
    rows.continues = rows.continues & rows.has_next
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        networks, design = (irl.nets.MLP([4]), irl.nets.MLP([4])), design_inputs("neural", schema)
        model = AdversarialModel(schema, *networks, design, discount=BETA, scale=SCALE, state_only=False)
        objective = kind(model.double(), BETA).double()
        for parameter in (*model.parameters(), *objective.parameters()):
            parameter.data += 0.3 * torch.randn_like(parameter)
        model.policy.bias.data[0] += 5  # some actions are then rare enough for the limit on log π
        model.ending.data.fill_(-0.05)
    return model, objective, rows


def expected_loss(model, objective, rows, drawn):
    states, ends = rows.observations, rows.has_next & ~rows.continues
    score, absorbing = model.scores(states, rows.actions), 1.25 * (10 * model.ending / 1.25).tanh()
    usual = model.actions.log_policy(model.outputs(states[::4]), drawn).mean().detach()
    log_policy = model.log_policy(rows)
    surprise = (log_policy - usual).detach().clamp(-3, 3)
    assert 0 < (surprise.abs() == 3).sum() < N

    def over(side, of_rows, of_absorbing):
        """The mean over one side's rows, each of which is followed by the absorbing state if it ends."""
        weights = (rows.weights * rows.has_next)[side]
        return weights @ (of_rows + ends * of_absorbing)[side] / weights.sum()

    expert, generator = slice(EXPERT), slice(EXPERT, None)
    if isinstance(objective, SampledPartition):
        ratios, ones = ((score - surprise).exp(), absorbing.exp()), (torch.ones_like(score), 1.0)
        partition = (over(expert, *ratios) + over(generator, *ratios)) / (
            over(expert, *ones) + over(generator, *ones)
        )
        reward = partition.log() - over(expert, score, absorbing) / over(expert, *ones)
    else:
        logit = score
        if isinstance(objective, ShapedDiscriminator):
            here, there = (objective.potential(each)[:, 0] for each in (states, rows.next_observations))
            logit = score + BETA * there * rows.continues - here - surprise
        d, d_absorbing = logit.sigmoid(), absorbing.sigmoid()
        reward = -over(expert, d.log(), d_absorbing.log()) - over(
            generator, (1 - d).log(), (1 - d_absorbing).log()
        )
    size = sum(over(side, score**2, (0.1 * absorbing) ** 2) for side in (expert, generator)) / 2
    roughness = sum(w.square().sum() for w in (model.scorer.last, next(model.scorer.encoder.parameters())))

    # In the terms of the reported reward, nothing follows an end.
    level = (2 * absorbing / (1 - BETA)).detach()
    later = (2 * objective.target.copy(rows.next_observations)[:, 0] - level) * rows.continues
    q = 2 * model.soft_value(states)[:, 0] - level + log_policy - usual
    gap = (q - (2 * (score - absorbing) + BETA * later).detach()).abs()
    assert (gap < 1).any() and (gap > 1).any()
    bellman = (
        rows.weights @ (torch.where(gap < 1, gap**2 / 2, gap - 0.5) * rows.has_next) / rows.weights.sum()
    )
    cloning = -rows.weights[expert] @ log_policy[expert] / rows.weights[expert].sum()
    return reward + size + 0.003 * roughness + bellman + 10 * cloning


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("kind", [FreeDiscriminator, ShapedDiscriminator, SampledPartition])
def test_each_objective_is_its_formula(kind, continuous):
    model, objective, rows = problem(kind, continuous)
    drawn = model.actions.likeliest(model.outputs(rows.observations[::4])).detach()
    with mock.patch.object(model.actions, "sample", return_value=drawn):
        terms = objective(model, rows.map(lambda each: each[:EXPERT]), rows)
    weights = [each for each in (*model.parameters(), *objective.parameters()) if each.requires_grad]
    assert_same(terms, expected_loss(model, objective, rows, drawn), weights)


@pytest.mark.parametrize("continuous", [False, True])
def test_predictions_are_measured_from_the_absorbing_state(continuous):
    model, _, rows = problem(FreeDiscriminator, continuous)
    states, actions = rows.observations, rows.actions
    reward = 2 * (model.scores(states, actions) - model.absorbing)
    q = model.value(states) - 2 * model.absorbing / (1 - BETA) + model.log_policy(rows)
    if continuous:
        found = [model.at_actions(states, actions)[name] for name in ("q", "reward")]
    else:
        found = [each[torch.arange(N), actions] for each in model(states)]
    torch.testing.assert_close(found, [SCALE * q, SCALE * reward])


def test_cloning_fades_and_the_target_follows():
    model, objective, _ = problem(FreeDiscriminator, continuous=False)
    for progress, weight in ((0, 10), (0.25, 30**0.5), (0.5, 3), (1, 3)):
        objective.fade(progress)
        assert float(objective.cloning) == pytest.approx(weight)
    before = objective.target.copy.bias.clone()
    objective.update(model)
    torch.testing.assert_close(objective.target.copy.bias, 0.95 * before + 0.05 * model.soft_value.bias)
