"""Each estimator's `loss` is its formula, on its own network's outputs and with its own settings."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.neural.iq_learn import ALPHA_PER_ROW, Q_BOUND
from tests.losses import by_hand
from tests.losses.by_hand import ANCHOR, BETA, EVERY, ROWS, assert_agrees, batch

SCALE, VARIANCE, CENTRE, GAP, STATES, SIZE = 1.7, 2.3, 0.37, -0.21, 5, 120
MOVES = np.random.default_rng(0).dirichlet(np.ones(STATES), size=(3, STATES))
ANCHORED = {"anchor_action": ANCHOR, "anchor_reward": "0.5 * x0 - 1"}
PAYS = [(0.5 * row.state - 1) / SCALE for row in ROWS]
UTILITY = {"utility": {0: "0.3", 1: "a * x0", 2: "b + x0"}, "parameters": {"a": 0.0, "b": 0.0}}
SHARES = 5 / 6, 1 / 6  # of the training rows, those with a known outcome and those that open an episode
MODELS = {
    "cloning": ("BehaviorCloning", {}),
    "gladius": ("GLADIUS", ANCHORED | {"bellman_weight": 0.7}),
    "gladius, constant": ("GLADIUS", {"anchor_action": ANCHOR, "anchor_reward": 2.0, "bellman_weight": 0.7}),
    "gladius, linear": ("GLADIUS", ANCHORED | {"q": "linear"}),
    "pqr": ("DeepPQR", ANCHORED),
    "pqr, linear": ("DeepPQR", ANCHORED | {"q": "linear"}),
    "iq": ("IQLearn", {"alpha": 0.6}),
    "iq, anchored": ("IQLearn", ANCHORED | {"alpha": 0.6}),
    "iq, linear": ("IQLearn", {"q": "linear"}),
    "iq, simple": ("IQLearn", {"objective": "simple"}),
    "iq, known": ("IQLearn", {"q": "linear", "alpha": 0.6, "transitions": MOVES}),
    "iq, simple, known": ("IQLearn", {"q": "linear", "objective": "simple", "transitions": MOVES}),
    "td": ("TDCCP", UTILITY | {"method": "avi", "first_stage": "network"}),
    "td, frequency": ("TDCCP", UTILITY | {"method": "avi", "first_stage": "frequency"}),
    "td, first stage": ("TDCCP", UTILITY | {"first_stage": "network"}),
}


@cache
def _fitted(key):
    """An estimator that has met some data, in float64, with every weight moved off any special value."""
    rng, (name, settings) = np.random.default_rng(0), MODELS[key]
    episodes, steps = divmod(np.arange(SIZE), 6)
    table = {
        "id": episodes,
        "time": steps,
        "x0": rng.integers(STATES, size=SIZE),
        "a": rng.integers(3, size=SIZE),
    }
    frame = pd.DataFrame(table).assign(share=0.5 / SIZE)
    data = irl.PanelDataModule(frame, id="id", time="time", state="x0", action="a", weight="share")
    if name != "TDCCP":
        settings = {"q": irl.nets.MLP([4])} | settings
    model = getattr(irl, name)(discount=BETA, scale=SCALE, lr=1e-3, **settings)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        irl.fit(model, data, max_steps=1, precision="64-true", barebones=True)
        torch.manual_seed(0)
        for parameter in model.parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)
    return model


def fitted(key):
    model = _fitted(key).train()
    if hasattr(model, "head"):
        model.on_before_optimizer_step(None)  # which takes up the batches of any earlier test
        head = model.head
        head.variance, head.centre, head.gap = torch.tensor([VARIANCE, CENTRE, GAP], dtype=torch.float64)
    return model


def check(model, formula, inputs):
    def with_drift(live, held):
        return formula(live, held) | {"drift": (live["shift"][0] - held["shift"][0] - CENTRE) ** 2 / 2}

    assert_agrees(
        model.loss(batch()), with_drift if "shift" in inputs else formula, inputs, model.trainable()
    )


def values(model, pays):
    """Q, the next Q, and EV. Q differs between actions as the logits do, and is r* + β·level at a*."""

    def at(states):
        outputs = model.network(states)
        level, expected = model.head(outputs[:, 3:])
        anchor_q = pays(states[:, 0]) / SCALE + BETA * level
        return outputs[:, :3] - outputs[:, [ANCHOR]] + anchor_q[:, None], expected

    (q, ev), (next_q, _) = at(batch().observations), at(batch().next_observations)
    return {
        "q": q,
        "next_q": next_q - BETA * CENTRE * model.training,
        "ev": ev,
        "shift": model.head.shift[None],
    }


def logits(model):
    rows = batch()
    return {
        "q": model.network(rows.observations)[:, :3],
        "next_q": model.network(rows.next_observations)[:, :3],
    }


@pytest.mark.parametrize("key", ["cloning", "gladius, linear", "pqr, linear"])
def test_the_choices_alone(key):
    check(fitted(key), by_hand.cloning, logits(fitted(key)))


@pytest.mark.parametrize("training", [True, False])
def test_gladius(training):
    model = fitted("gladius").train(training)
    formula = partial(by_hand.gladius, pays=PAYS, weight=0.7, variance=VARIANCE, gap=GAP * training)
    check(model, formula, values(model, lambda x: 0.5 * x - 1))


def test_gladius_with_a_constant_anchor_reward():
    model = fitted("gladius, constant")
    formula = partial(by_hand.gladius, pays=[2 / SCALE] * len(ROWS), weight=0.7, variance=VARIANCE, gap=GAP)
    check(model, formula, values(model, lambda x: 2.0))


def test_the_centre_is_the_mean_deviation_of_the_next_levels_over_a_steps_batches():
    model, going_on = fitted("gladius"), [row for row in ROWS if row.outcome == "goes on"]
    model.loss(batch(ROWS[:3])), model.loss(batch(ROWS[3:]))
    model.on_before_optimizer_step(None)
    levels = model.head(model.network(batch(going_on).next_observations)[:, 3:])[0] - model.head.constant()
    assert model.head.centre.item() == pytest.approx(
        np.average(levels.tolist(), weights=[row.weight for row in going_on])
    )
    assert not model.head.centre.requires_grad


def test_the_gap_is_the_mean_of_ev_less_the_level_over_the_anchors_rows():
    model, rows = fitted("gladius"), [row for row in ROWS if by_hand.anchored(row)]
    model.loss(batch(ROWS[:3])), model.loss(batch(ROWS[3:]))
    model.on_before_optimizer_step(None)
    level, expected = model.head(model.network(batch(rows).observations)[:, 3:])
    gaps = (expected[:, ANCHOR] - level).tolist()
    assert model.head.gap.item() == pytest.approx(np.average(gaps, weights=[row.weight for row in rows]))


def test_deep_pqr():
    model = fitted("pqr")
    check(
        model, partial(by_hand.deep_pqr, pays=PAYS, variance=VARIANCE), values(model, lambda x: 0.5 * x - 1)
    )


@pytest.mark.parametrize("key", ["iq", "iq, simple"])
def test_iq_learn_without_an_anchor(key):
    model = fitted(key)
    inputs, objective = logits(model), partial(by_hand.iq_learn, alpha=0.6 / SCALE)
    if key == "iq, simple":
        inputs = {name: Q_BOUND * (q / Q_BOUND).tanh() for name, q in inputs.items()}
        objective = partial(by_hand.simple_iq_learn, shares=SHARES)
    inputs["ev"] = model.head(model.network(batch().observations)[:, 3:])[1]
    check(model, lambda *both: objective(*both) | by_hand.value(*both, VARIANCE), inputs)


def test_iq_learn_with_an_anchor():
    def formula(live, held):
        own = ({name: each[f"own {name}"] for name in ("q", "next_q")} for each in (live, held))
        return by_hand.deep_pqr(live, held, pays=PAYS, variance=VARIANCE) | by_hand.iq_learn(
            *own, alpha=0.6 / SCALE
        )

    model = fitted("iq, anchored")
    own = {f"own {name}": q for name, q in logits(model).items()}
    check(model, formula, values(model, lambda x: 0.5 * x - 1) | own)


def test_iq_learns_default_penalty_fades_with_the_rows():
    model = fitted("iq, linear")
    distinct_rows = len(model.data.rows)  # weights that sum to less still stand for a row each
    check(model, partial(by_hand.iq_learn, alpha=ALPHA_PER_ROW * distinct_rows), logits(model))


@pytest.mark.parametrize("key", ["iq, known", "iq, simple, known"])
def test_iq_learn_takes_expectations_with_known_transitions(key):
    def expected(inputs, i):
        row = ROWS[i]
        moves = zip(MOVES[row.action, row.state].tolist(), inputs["every q"], strict=True)
        return sum(chance * by_hand.soft_max(q, EVERY) for chance, q in moves) * (row.outcome != "ends")

    model = fitted(key)
    objective = partial(by_hand.iq_learn, alpha=0.6 / SCALE)
    if "simple" in key:
        objective = partial(by_hand.simple_iq_learn, shares=(1, SHARES[1]))
    inputs = logits(model) | {"every q": model.network(torch.arange(STATES).double()[:, None])}
    check(model, partial(objective, later=expected, known=lambda row: True), inputs)


@pytest.mark.parametrize("key", ["td", "td, frequency"])
def test_td_ccp(key):
    def formula(live, held):
        terms = by_hand.td_ccp(live, held, spread=model.future_unit.tolist())
        return terms | (by_hand.cloning(live, held) if first else {})

    def futures(states):
        return model.future_offset + model.future_unit * model.network(states).view(-1, 3, 3)

    model, rows = fitted(key), batch()
    first, x = model.first_stage.network, rows.next_observations
    odds = (first(x) if first else model.first_stage.fit(model.rows)(x, rows.next_available)).exp()
    policy = odds * rows.next_available / (odds * rows.next_available).sum(1, keepdim=True)
    shock = -SCALE * policy.clamp(min=1e-300).log()
    # For each action, what multiplies a, what multiplies b, and the rest.
    flows = torch.tensor([[[0, 0, 0.3], [s, 0, 0], [0, 1, s]] for s in x[:, 0].tolist()], dtype=torch.float64)
    flows = flows + shock[..., None] * torch.tensor([0, 0, 1])
    inputs = {
        "futures": futures(rows.observations),
        "next_futures": futures(x),
        "flows": flows,
        "policy": policy,
    }
    check(model, formula, inputs | ({"q": first(rows.observations)} if first else {}))


def test_td_ccp_with_only_a_first_stage_to_train():
    model = fitted("td, first stage")
    check(model, by_hand.cloning, {"q": model.first_stage.network(batch().observations)})
