import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

from irl_lightning.data import (
    Grid,
    Increments,
    PanelDataModule,
    build_grid,
    transitions_from_plain,
    transitions_to_plain,
)
from irl_lightning.dp import FiniteMDP

STAY, SHIFT = np.eye(4), np.roll(np.eye(4), 1, axis=1)


def moves(*rows):
    """Data from (state, action, next state or None if terminal, weight) tuples."""
    state, action, successor, weight = zip(*rows, strict=True)
    return PanelDataModule.from_arrays(
        observations=state,
        actions=action,
        next_observations=[np.nan if s is None else s for s in successor],
        terminals=[s is None for s in successor],
        weights=weight,
        state="x",
    )


def grid_of(spec, data):
    return build_grid(spec, data.schema, data.rows)


def dense(grid):
    return np.stack([matrix.toarray() for matrix in grid.transitions.matrices()])


def through_a_file(plain):
    file = io.BytesIO()
    torch.save(plain, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.fixture
def data():
    return moves((0, "a", 1, 3), (1, "a", 3, 1), (3, "b", 0, 2))


def test_frequencies_with_terminal_and_unobserved_pairs():
    data = moves((0, "a", 1, 3), (0, "a", None, 1), (5, "a", 5, 1), (5, "b", 0, 2))
    grid = grid_of("frequency", data)
    assert grid.states.flatten().tolist() == [0, 1, 5]
    np.testing.assert_allclose(dense(grid), [[[0, 0.75, 0], [0, 0.75, 0], [0, 0, 1]], [[1, 0, 0]] * 3])
    assert grid.unobserved.tolist() == [[False, True], [True, True], [False, False]]
    assert grid.counts(data.rows).tolist() == [[4, 0], [0, 0], [1, 2]]


def test_a_large_grid_borrows_from_the_nearest_state_in_standard_units():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(2400, 2)) * [1, 1000], np.arange(2400) % 2
    data = PanelDataModule.from_arrays(
        observations=states, actions=actions, next_observations=states, terminals=np.zeros(2400)
    )
    grid = grid_of("frequency", data)
    position = grid.locate(torch.from_numpy(states)).numpy()
    nearest = 2 * np.square((states[::2] - states[1]) / states.std(0)).sum(1).argmin()
    assert grid.transitions.matrices()[0][position[1], position[nearest]] == 1


def test_too_many_states_name_the_way_out(data, monkeypatch):
    monkeypatch.setattr("irl_lightning.data.transitions.grid.MAX_STATES", 2)
    with pytest.raises(ValueError, match="Bin the state columns"):
        grid_of("frequency", data)


def test_locate(data):
    grid = grid_of("frequency", data)
    states = torch.tensor([[3.0], [2.0], [-0.0], [9.0]])
    assert grid.locate(states, strict=False).tolist() == [2, -1, 0, -1]
    with pytest.raises(ValueError, match="x=2 is not one of the 3 states"):
        grid.locate(states)
    fractions = grid_of("frequency", moves((0.1, "a", 0.7, 1), (0.7, "b", 0.1, 1)))
    assert fractions.locate(torch.tensor([[0.7], [0.1]], dtype=torch.float32)).tolist() == [1, 0]


def test_increments_allow_for_the_absorbing_top_state():
    odds = [0.2, 0.5, 0.3]
    rows = [(s, "keep", min(s + k, 3), p) for s in range(4) for k, p in enumerate(odds)]
    rows += [(2, "replace", k, p) for k, p in enumerate(odds)]
    grid = grid_of(Increments("x", 4, reset_on="replace"), moves(*rows))
    keep = [[0.2, 0.5, 0.3, 0], [0, 0.2, 0.5, 0.3], [0, 0, 0.2, 0.8], [0, 0, 0, 1]]
    np.testing.assert_allclose(dense(grid), [keep, [keep[0]] * 4])


def test_an_action_that_always_ends_the_process_does_so_in_unseen_states():
    data = moves((0, "keep", 1, 1), (1, "scrap", None, 1))
    grid = grid_of(Increments("x", 3, probabilities=[0.5, 0.5]), data)
    assert grid.transitions.row_sums().tolist() == [[1, 0]] * 3


def test_madison_increments(real_data):
    frame = pd.read_csv(real_data / "bus" / "madison_groups_1_4.csv")
    data = PanelDataModule(frame, id="bus", time="month", state=["mileage"], action="decision")
    rise = frame.groupby("bus").mileage.shift(-1) - frame.mileage * (frame.decision == "keep")
    grid = grid_of(Increments("mileage", 90, "replace"), data)
    np.testing.assert_allclose(grid.increments, rise.value_counts(normalize=True).sort_index())


@pytest.mark.parametrize("spec", [np.stack([SHIFT, STAY]), [sp.csr_array(SHIFT), sp.csr_array(STAY)]])
def test_given_matrices_number_the_states(data, spec):
    grid = grid_of(spec, data)
    assert grid.states.flatten().tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(dense(grid), [SHIFT, STAY])


def test_given_matrices_may_follow_the_sorted_states():
    grid = grid_of(np.stack([SHIFT, STAY]), moves((40, "a", 10, 1), (20, "b", 30, 1)))
    assert grid.states.flatten().tolist() == [10, 20, 30, 40]


def an_mdp(**changes):
    options = {"states": pd.DataFrame({"x": [3, 2, 1, 0]}), "actions": ["b", "a"], "terminal": [0, 1, 0, 0]}
    return FiniteMDP(np.stack([STAY, SHIFT]), np.ones((4, 2)), 0.9, **options | changes)


def test_an_mdp_keeps_its_states_and_has_its_actions_sorted(data):
    grid = grid_of(an_mdp(available=[[1, 0], [1, 1], [1, 1], [1, 1]]), data)
    assert grid.locate(torch.tensor([[0.0], [3.0]])).tolist() == [3, 0]
    assert grid.available[0].tolist() == [False, True]
    np.testing.assert_array_equal(dense(grid), np.stack([SHIFT, STAY]) * np.array([[1], [0], [1], [1]]))


def test_availability_that_the_state_does_not_explain_is_reported():
    frame = pd.DataFrame(
        {"i": 0, "t": range(5), "x": [0, 0, 0, 1, 0], "a": list("abaaa"), "ok": [0, 1, 1, 0, 1]}
    )
    data = PanelDataModule(frame, id="i", time="t", state="x", action="a", available={"b": "ok"})
    with pytest.warns(UserWarning, match="Add the column 'ok' to `state`"):
        assert grid_of("frequency", data).available.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("frequncy", "Did you mean 'frequency'"),
        (np.stack([SHIFT, 0.9 * STAY]), "state 0, action 'b' sums to 0.9"),
        (np.stack([STAY] * 3), "3 actions, but the data has 2"),
        (np.stack([np.eye(2)] * 2), "2 states, but the data has 3"),
        (Increments("xx", 4), "Did you mean 'x'"),
        (Increments("x", 3, "b"), "the value 3"),
        (Increments("x", 4), "falls from 3 to 0 after the action 'b'"),
        (Increments("x", 4, "c"), "`reset_on` names the action 'c'"),
        (an_mdp(states=pd.DataFrame({"x": [0, 1, 2, 4]})), "x=3 is not one of"),
        (an_mdp(states=pd.DataFrame({"x": [0, 1, 3, 3]})), "do not tell"),
        (an_mdp(available=[[0, 1]] * 4), "'b' at x=3"),
    ],
)
def test_bad_transitions(data, spec, message):
    with pytest.raises(ValueError, match=message):
        grid_of(spec, data)


@pytest.mark.parametrize(
    "spec", ["frequency", Increments("x", 300, "b"), np.stack([SHIFT, STAY]), [sp.eye_array(4)] * 2, an_mdp()]
)
def test_grids_and_arguments_survive_a_checkpoint(data, spec):
    grid = grid_of(spec, data)
    from_spec = grid_of(transitions_from_plain(through_a_file(transitions_to_plain(spec))), data)
    for other in (from_spec, Grid.from_plain(through_a_file(grid.to_plain()))):
        assert torch.equal(other.states, grid.states)
        np.testing.assert_array_equal(dense(other), dense(grid))
