"""Small, seeded versions of the accuracy benchmarks, with default settings."""

import numpy as np
import pandas as pd
import pytest
from benchmarks import shared
from benchmarks.papers import buses, firm_entry, noise, shapes
from benchmarks.papers.machines import Machines

import irl_lightning as irl
from irl_lightning.stats.exogenous import find_last_action
from irl_lightning.stats.screening import relevant_columns
from tests.estimators.problems import ANCHOR, bus_data, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
def test_buses_beat_a_table_and_if_taken_as_proportional_the_paper():
    free, proportional, _, tabular = np.mean([buses.measure(250, seed) for seed in range(2)], 0)
    assert free < tabular and proportional < buses.PAPER[250]


def test_noise_columns_cost_no_accuracy():
    error, _, kept = noise.measure(20, seed=0)
    assert error < 3 and kept <= 1


@pytest.mark.slow
@pytest.mark.parametrize("cost", shapes.COSTS)
def test_shrinkage_leaves_a_bent_cost_bent(cost):
    (small, _), (large, tabular) = (
        np.mean([shapes.measure(cost, size, seed) for seed in range(3)], 0) for size in (100, 5000)
    )
    assert large < small and large < 1.2 * tabular + 0.1


def test_a_constant_in_the_reward_is_kept():
    env = irl.envs.Bus(cost=lambda mileage: 0.7 + mileage)
    frame = env.simulate(500, 100, seed=0)
    reward = fit(irl.GLADIUS(**ANCHOR), bus_data(frame)).reward(frame)
    assert shared.percentage_error(reward, env.reward(frame), frame.action) < 3


@pytest.mark.slow
def test_an_interaction_of_continuous_columns_beats_a_table():
    ours, tabular = shapes.measure(shapes.INTERACTION, 50, seed=0)
    assert ours < tabular


def test_firm_entry_beats_the_paper():
    assert np.mean([firm_entry.measure("linear", seed)[0] for seed in range(3)]) < 0.0901


def wandering(n_agents=400, n_periods=20):
    """Choices follow a·b alone; `leader` moves a; `noise` is persistent and moves nothing."""
    rng, periods = np.random.default_rng(0), []
    state = pd.DataFrame(rng.normal(size=(n_agents, 4)), columns=["a", "b", "leader", "noise"])
    for t in range(n_periods):
        action = rng.logistic(size=n_agents) < state.a * state.b
        periods.append(state.assign(id=range(n_agents), t=t, action=action.astype(int)))
        state = 0.6 * state.assign(a=state.leader) + 0.8 * rng.normal(size=state.shape)
    return irl.PanelDataModule(pd.concat(periods), id="id", time="t", state=list(state), action="action")


def test_screening_keeps_a_pure_interaction_and_a_column_that_only_moves_another():
    data = wandering()
    assert relevant_columns(data.rows, data.schema, 1.0) == [0, 1, 2]
    assert relevant_columns(data.rows, data.schema, 1.0, needed=[3]) == [0, 1, 2, 3]


def test_screening_does_not_outlast_its_fit():
    env = Machines(cost=lambda wear, load: 2 * wear)
    data = irl.PanelDataModule(env.simulate(40, 60, seed=0), **env.columns)
    screened = fit(irl.BehaviorCloning(), data, max_epochs=1)
    assert screened.columns == ["wear"] and "columns that matter" in str(screened.summary())
    assert fit(irl.BehaviorCloning(screen=False), data, max_epochs=1).columns == ["wear", "load"]
    assert data.train_rows is data.rows


def test_a_market_that_actions_move_is_not_taken_for_exogenous():
    env = firm_entry.simulator()
    frame = env.simulate(3000, 2, seed=0)

    def found(frame):
        data = irl.PanelDataModule(frame, **env.columns)
        return find_last_action(data.rows, data.schema, 1.0)

    assert found(frame).columns.tolist() == [5]
    assert found(frame.assign(z3=frame.z3 + 0.5 * frame.last_action * frame.t)) is None
