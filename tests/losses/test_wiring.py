"""Each estimator's `loss` is its formula, on its own network's outputs and with its own settings."""

import warnings
from copy import deepcopy
from functools import cache, partial
from math import exp, log

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.estimators.neural.iq_learn import ALPHA_PER_ROW, Q_BOUND
from irl_lightning.objectives.backup import LEAST_VARIANCE, MEMORY, SLACK
from irl_lightning.recipe import RECIPE
from tests.losses import by_hand
from tests.losses.by_hand import ANCHOR, BETA, EVERY, ROWS, assert_agrees, batch

SCALE, SQUARE, CONSTANT, UNIT, STATES, SIZE = 1.7, 2.3, 0.37, 1.4, 5, 120
VARIANCE = SQUARE + LEAST_VARIANCE * UNIT**2
MOVES = np.random.default_rng(0).dirichlet(np.ones(STATES), size=(3, STATES))
ANCHORED = {"anchor_action": ANCHOR, "anchor_reward": "0.5 * x0 - 1"}
UTILITY = {"utility": {0: "0.3", 1: "a * x0", 2: "b + x0"}, "parameters": {"a": 0.0, "b": 0.0}}
SHARES = 5 / 6, 1 / 6  # of the training rows, those with a known outcome and those that open an episode
MODELS = {
    "cloning": ("BehaviorCloning", {}),
    "gladius": ("GLADIUS", ANCHORED | {"bellman_weight": 0.7}),
    "gladius, constant": ("GLADIUS", {"anchor_action": ANCHOR, "anchor_reward": 2.0, "bellman_weight": 0.7}),
    "gladius, ends": ("GLADIUS", ANCHORED | {"bellman_weight": 0.7}),
    "gladius, linear": ("GLADIUS", ANCHORED | {"q": "linear"}),
    "pqr": ("DeepPQR", ANCHORED),
    "pqr, ends": ("DeepPQR", ANCHORED),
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
    frame["end"] = (steps == 5) & ("ends" in key)
    roles = {"id": "id", "time": "time", "state": "x0", "action": "a", "weight": "share", "terminal": "end"}
    data = irl.PanelDataModule(frame, **roles)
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
    if getattr(model, "reward_model", None) and model.reward_model.values:
        backup = model.objective.backup
        backup.sums, backup._noted = (
            torch.tensor([2, 0.5 * CONSTANT, 0.5, 2 * SQUARE], dtype=torch.float64),
            None,
        )
        model.reward_model.values.unit = backup.target.copy.unit = torch.tensor(UNIT, dtype=torch.float64)
    return model


def check(model, formula, inputs):
    assert_agrees(model.loss(batch()), formula, inputs, model.trainable())


def outlook(network, states):
    """The level [N], EV if the episode goes on [N, A], and the logits that it does, from the raw outputs."""
    outputs = network.body(states)
    level, ev = outputs[:, 2].detach() + outputs[:, 0], outputs[:, [2]] + outputs[:, 3:6]
    return UNIT * level, UNIT * ev, outputs[:, 6:7] + outputs[:, 7:] if outputs.shape[1] > 6 else None


def values(model):
    rows, target = batch(), model.objective.backup.target.copy
    level, ev, going_on = outlook(model.reward_model.values, rows.observations)
    target_level, _, next_going_on = outlook(target, rows.next_observations)
    inputs = {
        "level": level,
        "ev": ev,
        "next_level": outlook(model.reward_model.values, rows.next_observations)[0],
    }
    ends = {} if going_on is None else {"going_on": going_on, "next_going_on": next_going_on}
    return logits(model) | inputs | {"target_level": target_level} | ends


def anchored_value(live, held, i, pays, share):
    """V(s′) less the constant. Only the live share of the next level has a gradient."""
    row, logits = ROWS[i], held["next_q"][i]
    if row.outcome != "goes on":
        return -CONSTANT
    chance = 1 / (1 + exp(-held["next_going_on"][i][ANCHOR])) if "going_on" in held else 1
    level = share * live["next_level"][i] + (1 - share) * held["target_level"][i]
    flow = pays(row.next_state) / SCALE - logits[ANCHOR] + by_hand.soft_max(logits, row.next_open)
    return flow + BETA * chance * (CONSTANT + level) - CONSTANT


def value_terms(live, held, later, name=None, weight=0.5):
    """`value`, any `ending`, and the term of this name on the anchor's rows."""

    def counts(row):
        return row.outcome == "goes on" if "going_on" in held else by_hand.known(row)

    def on_anchor(i, row):
        target = later(live if name == "bellman" else held, held, i)
        surprise = target - held["ev"][i][ANCHOR] if name == "bellman" else 0.0
        return BETA**2 * ((target - live["level"][i]) ** 2 - surprise**2)

    def ending(i, row):
        return log(1 + exp(live["going_on"][i][row.action] * (-1 if row.outcome == "goes on" else 1)))

    square = by_hand.average(lambda i, row: (live["ev"][i][row.action] - later(held, held, i)) ** 2, counts)
    terms = {"value": square / 2 / VARIANCE}
    if name:
        terms[name] = (
            weight * by_hand.average(on_anchor, lambda row: counts(row) and row.action == ANCHOR) / VARIANCE
        )
    return terms | ({"ending": by_hand.average(ending, by_hand.known)} if "going_on" in held else {})


def pqr_terms(live, held):
    return value_terms(live, held, partial(anchored_value, pays=lambda x: 0.5 * x - 1, share=0), "anchor_q")


def logits(model):
    rows = batch()
    return {
        "q": model.network(rows.observations)[:, :3],
        "next_q": model.network(rows.next_observations)[:, :3],
    }


@pytest.mark.parametrize("key", ["cloning", "gladius, linear", "pqr, linear"])
def test_the_choices_alone(key):
    check(fitted(key), by_hand.cloning, logits(fitted(key)))


@pytest.mark.parametrize("key", ["gladius", "gladius, constant", "gladius, ends"])
def test_gladius(key):
    def formula(live, held):
        pays = (lambda x: 2.0) if "constant" in key else (lambda x: 0.5 * x - 1)
        later = partial(anchored_value, pays=pays, share=RECIPE.live_share)
        return by_hand.cloning(live, held) | value_terms(live, held, later, "bellman", 0.7)

    check(fitted(key), formula, values(fitted(key)))


@pytest.mark.parametrize("key", ["pqr", "pqr, ends"])
def test_deep_pqr(key):
    check(fitted(key), lambda *both: by_hand.cloning(*both) | pqr_terms(*both), values(fitted(key)))


@pytest.mark.parametrize("key", ["pqr", "pqr, ends"])
def test_the_constant_centres_the_targets_of_a_steps_batches(key):
    model = fitted(key)
    backup, before = model.objective.backup, model.objective.backup.sums
    model.loss(batch(ROWS[:3])), model.loss(batch(ROWS[3:]))
    step = backup.eval()(model.reward_model, batch())
    backup.update(model.reward_model.values, 0.0, lambda sums: sums)
    backup.sums, weights = backup.sums - MEMORY * before, batch().weights * step.rows.has_next
    squares = (step.next_value - step.outlook.at_actions).square()
    assert backup.squared_error.item() == pytest.approx((weights @ squares / weights.sum()).item())
    assert abs((weights @ step.next_value).item()) > 0.1 and not backup.sums.requires_grad
    assert (weights @ backup(model.reward_model, batch()).next_value).item() == pytest.approx(0, abs=1e-9)


def test_the_target_network_moves_by_one_backup_in_so_many_steps():
    model = deepcopy(fitted("pqr"))
    backup, live = model.objective.backup, model.reward_model.values.body.bias
    gap = (live - backup.target.copy.body.bias).detach()
    model.loss(batch())
    backup.update(model.reward_model.values, 0.25, lambda sums: sums)
    torch.testing.assert_close(live - backup.target.copy.body.bias, 0.75 * gap)


@pytest.mark.parametrize("key", ["iq", "iq, simple"])
def test_iq_learn_without_an_anchor(key):
    def formula(live, held):
        return objective(live, held) | value_terms(
            live, held, lambda _, held, i: by_hand.later(held, i) - CONSTANT
        )

    model = fitted(key)
    inputs, objective = logits(model), partial(by_hand.iq_learn, alpha=0.6 / SCALE)
    if key == "iq, simple":
        inputs = {name: Q_BOUND * (q / Q_BOUND).tanh() for name, q in inputs.items()}
        objective = partial(by_hand.simple_iq_learn, shares=SHARES)
    check(model, formula, inputs | {"ev": values(model)["ev"]})


def test_iq_learn_with_an_anchor():
    model = fitted("iq, anchored")
    check(model, lambda *both: by_hand.iq_learn(*both, alpha=0.6 / SCALE) | pqr_terms(*both), values(model))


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


@pytest.mark.parametrize("side", [-1, 1])
def test_a_target_never_exceeds_the_largest_flow_kept_up_for_ever(side):
    model, rows = deepcopy(fitted("pqr")), batch()
    network, backup = model.reward_model, model.objective.backup
    backup.target.copy.body.bias.data += side * 1e6
    flow = network.flow(rows.next_observations, rows.next_available).detach()
    most = (flow.abs().max() + SLACK * UNIT) / (1 - BETA)
    expected = rows.continues * (flow + BETA * side * most) - CONSTANT
    torch.testing.assert_close(backup(network, rows).next_value, expected)


@pytest.mark.parametrize("cancels", [False, True])
def test_the_bound_is_on_the_value_with_its_constant(cancels):
    model, rows = deepcopy(fitted("pqr")), batch()
    network, backup = model.reward_model, model.objective.backup
    backup.sums[1] = -1e6 * backup.sums[2]
    backup.target.copy.body.start[0, 0] += (1e6 if cancels else 1e3) / UNIT
    flow = network.flow(rows.next_observations, rows.next_available).detach()
    level = backup.target.copy.after_anchor(rows.next_observations)[0]
    later = level - 1e6 if cancels else -(flow.abs().max() + SLACK * UNIT) / (1 - BETA)
    expected = rows.continues * (flow + BETA * later)
    torch.testing.assert_close(backup(network, rows).next_value - 1e6, expected, atol=1e-6, rtol=0)
