from dataclasses import replace

import numpy as np
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data import (
    build_grid,
    transitions_from_config,
    transitions_from_plain,
    transitions_to_plain,
)
from irl_lightning.data.transitions.influence import influence
from irl_lightning.dp import Kronecker
from irl_lightning.settings.arguments import plain
from tests.data.test_grid import dense, grid_of, moves, through_a_file
from tests.estimators.problems import fit

MARKET = ["z1", "z2", "z3", "z4", "omega"]
RNG = np.random.default_rng(0)
X_MOVES, Y_MOVES = RNG.dirichlet(np.ones(3), (2, 3)), RNG.dirichlet(np.ones(2), 2)
JOINT = np.stack([np.kron(matrix, Y_MOVES) for matrix in X_MOVES])


def population(chances=JOINT):
    action, state, after = np.indices(chances.shape).reshape(3, -1)
    states = np.array([(x, y) for x in (0.5, 1.0, 4.0) for y in (-1.0, 1.0)])
    return irl.PanelDataModule.from_arrays(
        observations=states[state],
        actions=action,
        next_observations=states[after],
        terminals=np.zeros(len(state), dtype=bool),
        weights=chances.ravel(),
        state=["x", "y"],
    )


@pytest.mark.parametrize(
    "spec",
    [
        irl.Factors(),
        irl.Factors(exogenous="y"),
        irl.Factors(given={"x": X_MOVES, "y": Y_MOVES}),
        irl.Factors(given={"x": {1: X_MOVES[1], 0: X_MOVES[0]}}),
    ],
)
def test_factors_recover_the_joint_moves_also_from_a_checkpoint_or_a_config(spec):
    np.testing.assert_allclose(dense(grid_of(spec, population())), JOINT)
    assert transitions_from_plain(through_a_file(transitions_to_plain(spec))) == spec
    assert transitions_from_config(plain(spec)) == spec


def test_an_unseen_level_borrows_the_nearest_unless_pooling_fills_it():
    data = moves((0, "a", 1, 1), (1, "a", 5, 1), (5, "a", 5, 1), (0, "b", 0, 3), (5, "b", 1, 1))
    grid, pooled = grid_of(irl.Factors(), data), grid_of(irl.Factors(exogenous=["x"]), data)
    assert grid.unobserved.nonzero().tolist() == [[1, 1]] and dense(grid)[1, 1].tolist() == [1, 0, 0]
    assert not pooled.unobserved.any() and dense(pooled)[:, 0].tolist() == [[0.75, 0.25, 0]] * 2


def test_an_action_that_always_ends_the_process_needs_no_factor():
    grid = grid_of(irl.Factors(), moves((0, "go", 1, 1), (1, "go", 0, 1), (0, "stop", None, 1)))
    assert grid.transitions.row_sums().tolist() == [[1, 0], [1, 0]] and not grid.unobserved.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exogenous": ["xx"]}, "not a state column"),
        ({"given": {"x": np.eye(2)}}, "3 levels"),
        ({"given": {"x": {0: np.eye(3)}}}, "one for each"),
        ({"given": {"y": np.ones((2, 2))}}, "sum to one"),
        ({"given": {"y": np.eye(2)}, "exogenous": ["y"]}, "both"),
    ],
)
def test_bad_factors_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        grid_of(irl.Factors(**arguments), population())


def test_an_oversized_product_is_refused():
    states = np.random.default_rng(0).normal(size=(50, 8))
    data = irl.PanelDataModule.from_arrays(
        observations=states, actions=np.arange(50) % 2, next_observations=states, terminals=np.zeros(50, bool)
    )
    with pytest.raises(ValueError, match="Use `bins`"):
        grid_of(irl.Factors(), data)


@pytest.mark.parametrize(
    "spec",
    [
        "frequency",
        irl.Increments("x", 6, "b"),
        irl.Factors(),
        irl.Factors(["y"]),
        irl.Factors(given={"y": Y_MOVES}),
    ],
)
def test_influence_matches_finite_differences(spec):
    data = population(np.random.default_rng(1).uniform(1, 2, JOINT.shape))
    if isinstance(spec, irl.Increments):
        data = moves((0, "a", 0, 2), (0, "a", 2, 3), (2, "a", 3, 5), (3, "b", 1, 1), (2, "b", 0, 4))
    rows, grid, generator = data.rows, grid_of(spec, data), torch.Generator().manual_seed(0)
    weight, value = (torch.randn(shape, generator=generator).double() for shape in [(6, 2, 3), (6,)])

    def total(change):
        moved = build_grid(spec, data.schema, replace(rows, weight=rows.weight + change))
        return (weight * moved.transitions.expect(value)[..., None]).sum((0, 1))

    numeric = [(total(step) - total(-step)) / 2e-5 for step in 1e-5 * torch.eye(len(rows)).double()]
    np.testing.assert_allclose(influence(spec, grid, rows, weight, value), torch.stack(numeric), atol=1e-6)


def test_firm_entry_is_estimated_without_forming_its_transitions(monkeypatch):
    env = irl.envs.FirmEntry(points=3, width=1.5)
    data = irl.PanelDataModule(env.simulate(2000, 3, 0), **env.columns)
    monkeypatch.delattr(Kronecker, "matrices")
    grid, value = grid_of(env.mdp, data), torch.arange(env.mdp.n_states).double()
    assert isinstance(grid.transitions, Kronecker) and data.schema.actions == ("in", "out")
    np.testing.assert_allclose(grid.transitions.expect(value), env.mdp.transitions.expect(value).flip(1))
    model = irl.NFXP(
        discount=0.95,
        utility=env.utility,
        parameters=dict.fromkeys(env.parameters, 0.0),
        transitions=irl.Factors(exogenous=MARKET),
        errors="corrected",
    )
    result = fit(model, data)
    errors = np.sqrt(np.diag(model.findings["covariances"]["corrected"]))
    assert result.converged and (abs(result.params - list(env.parameters.values())) < 3.5 * errors).all()
