"""Episodes' ends are held against ids, next observations and lengths, in every form of data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import Dataset

import irl_lightning as irl
from irl_lightning.data.tensors import disk

LIMIT = 10
WORLDS = ["line", "one-hot", "plane"]
slow = pytest.mark.slow
EACH_WORLD = pytest.mark.parametrize("world", [WORLDS[0], *(pytest.param(w, marks=slow) for w in WORLDS[1:])])


def record(world="line", *, envs=1, steps=1200, reset="kept", goal=None, seed=0):
    """Arrays [steps, envs, ...] of a walk that a time limit cuts, and what is true of each row.

    `reset` is "kept" if the last observation is stored, "same step" or "next step".
    `goal` is "ends" if reaching it ends the episode, or "flag" if it only sets the flag.
    """
    rng = np.random.default_rng(seed)

    def start():
        return rng.normal(0, 0.3, 2) if world == "plane" else np.zeros(1)

    def move(x, action):
        if world == "plane":
            return x + rng.normal([0.7 * action - 0.1, 0], 0.15)
        return np.clip(x + 2 * action - 1, 0, 7)

    def shown(x):
        return np.eye(8)[int(x[0])] if world == "one-hot" else x

    rows = []
    for _ in range(envs):
        x, age, waits = start(), 0, False
        for _ in range(steps):
            action = int(rng.random() < 0.65)
            if waits:
                rows.append((shown(x), action, shown(x := start()), False, False, True))
                waits = False
                continue
            y, age = move(x, action), age + 1
            reached = bool(goal) and y[0] >= 4
            ends = reached and goal == "ends"
            cut = age == LIMIT and not ends
            last, waits = y, (ends or cut) and reset == "next step"
            if ends or cut:
                y, age = y if waits else start(), 0
            rows.append((shown(x), action, shown(y if reset == "same step" else last), reached, cut, False))
            x = y
    names = ("observations", "actions", "next_observations", "terminals", "timeouts", "is_reset")
    arrays = {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=False)}
    return {name: each.reshape(envs, steps, *each.shape[1:]).swapaxes(0, 1) for name, each in arrays.items()}


def flat(arrays, without=()):
    return {name: each.reshape(-1, *each.shape[2:]) for name, each in arrays.items() if name not in without}


def read(given, kind=irl.TransitionDataModule, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*not read: 'is_reset'")  # what is true of each row comes along
        data = kind(given, **options)
    return data, " ".join(str(each.message) for each in caught)


def moves(data):
    """Every row that has a Bellman term, with its weight."""
    rows = data.rows
    columns = (
        rows.states[rows.index],
        rows.action,
        rows.states[rows.next_index],
        rows.continues,
        rows.weight,
    )
    return sorted(map(tuple, np.column_stack(columns)[rows.has_next.numpy()].tolist()))


def true_moves(arrays, rows=slice(None)):
    """The same from the arrays, each row taken at its word."""
    now, after, ends = (arrays[name][rows] for name in ("observations", "next_observations", "terminals"))
    table = np.column_stack([now, arrays["actions"][rows], np.where(ends[:, None], now, after), ~ends])
    return sorted(map(tuple, np.column_stack(np.unique(table, axis=0, return_counts=True)).tolist()))


def table(arrays, ends, **more):
    ids = np.cumsum(ends) - ends
    frame = pd.DataFrame(arrays["observations"]).add_prefix("x")
    columns = {"id": "id", "time": "t", "state": list(frame), "action": "a", "terminal": "end"}
    frame = frame.assign(id=ids, a=arrays["actions"], end=arrays["terminals"])
    frame = frame.assign(t=frame.groupby("id").cumcount()).assign(**more)
    return read(frame, irl.PanelDataModule, **columns | {"state": [*columns["state"], *more]})


@EACH_WORLD
@pytest.mark.parametrize("goal", [None, "ends"])
def test_clean_data_are_read_as_they_are(world, goal):
    arrays = flat(record(world, goal=goal))
    ends = arrays["terminals"] | arrays["timeouts"]
    for kind in (irl.TransitionDataModule, irl.PanelDataModule):
        data, said = read(arrays, kind)
        assert not said and moves(data) == true_moves(arrays)
    assert data.panel.count_ends() == (arrays["terminals"].sum(), arrays["timeouts"].sum() + ~ends[-1])
    assert not read(arrays | {"next_observations": None})[1]
    assert not read(arrays | {"timeouts": None, "episode_ids": np.cumsum(ends) - ends})[1]
    assert not table(arrays, ends)[1] and not table(arrays, arrays["timeouts"])[1]


@EACH_WORLD
@pytest.mark.parametrize(("envs", "goal"), [(1, None), (4, "ends")])
def test_reset_rows_are_no_decisions(world, envs, goal):
    arrays = flat(record(world, envs=envs, steps=1100 // envs, reset="next step", goal=goal))
    for kind in (irl.TransitionDataModule, irl.PanelDataModule):
        data, said = read(arrays, kind)
        assert "resets and not decisions" in said and moves(data) == true_moves(arrays, ~arrays["is_reset"])
    assert not read({name: each[~arrays["is_reset"]] for name, each in arrays.items()})[1]


@EACH_WORLD
def test_without_next_observations_a_reset_row_shows_the_last_one(world):
    arrays = flat(record(world, steps=1100, reset="next step"))
    data, said = read(arrays | {"next_observations": None})
    assert "resets" in said and moves(data) == true_moves(arrays, ~arrays["is_reset"])


@EACH_WORLD
@pytest.mark.parametrize("envs", [1, 4])
def test_a_reset_in_the_same_step_is_no_outcome(world, envs):
    arrays = flat(record(world, envs=envs, steps=1200 // envs, reset="same step"))
    data, said = read(arrays)
    known = ~arrays["timeouts"] | (np.arange(1200) >= 1200 - envs)  # nothing follows the last step
    assert "final_obs" in said and moves(data) == true_moves(arrays, known)


@EACH_WORLD
def test_goal_flags_do_not_end_an_episode(world):
    arrays = flat(record(world, goal="flag"))
    cleared = arrays | {"terminals": 0 * arrays["timeouts"] > 0}
    data, said = read(arrays)
    assert "goal" in said and moves(data) == true_moves(cleared)
    data, said = read(arrays | {"next_observations": None})
    assert "goal" in said and moves(data) == true_moves(cleared, ~arrays["timeouts"])
    assert "Column 'end' marks" in table(arrays, arrays["timeouts"])[1]


@EACH_WORLD
@pytest.mark.parametrize("goal", [None, "ends"])
def test_time_limits_that_are_marked_terminal(world, goal):
    arrays = flat(record(world, goal=goal))
    ends = arrays["terminals"] | arrays["timeouts"]
    step = pd.Series(ends).groupby(np.cumsum(ends) - ends).cumcount().to_numpy()
    data, said = read(arrays | {"terminals": ends})
    assert "read as cut off" in said and moves(data) == true_moves(arrays)
    theirs = {
        "obs": arrays["observations"],
        "acts": arrays["actions"],
        "next_obs": arrays["next_observations"],
    }
    short = arrays | {"terminals": ends & (step < LIMIT - 1)}
    assert moves(read(theirs | {"dones": ends, "infos": [{}] * len(ends)})[0]) == true_moves(short)
    # Nothing but the lengths speaks against these, and a process may have a last period.
    marked = arrays | {"terminals": ends, "timeouts": None}
    data, said = read(marked)
    assert "time limit" in said and moves(data) == true_moves(marked)
    assert "time limit" in table(marked, ends)[1]
    assert not table(marked, ends, step=step)[1]


def test_a_table_whose_last_period_is_marked_terminal():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame([(who, t) for who in range(60) for t in range(who % 30, 32)], columns=["id", "t"])
    frame = frame.assign(
        x=rng.integers(5, size=len(frame)), a=rng.integers(2, size=len(frame)), end=frame.t == 31
    )
    said = read(frame, irl.PanelDataModule, id="id", time="t", state="x", action="a", terminal="end")[1]
    assert "60 rows of the last period" in said


@EACH_WORLD
@pytest.mark.parametrize("goal", [None, "ends"])
def test_environments_that_take_turns(world, goal):
    arrays = flat(record(world, envs=6, steps=300, goal=goal))
    ends = arrays["terminals"] | arrays["timeouts"]
    data, said = read(arrays | {"terminals": None, "timeouts": None, "dones": ends})
    assert data.counts["ids"] == ends[:-6].sum() + 6 and not said
    known = ~arrays["timeouts"] & (np.arange(1800) < 1794) | arrays["terminals"]
    data, said = read(arrays | {"next_observations": None})
    assert "6 environments" in said
    if "% 6" in said:
        data, said = read(arrays | {"next_observations": None, "episode_ids": np.arange(1800) % 6})
        assert not said
    assert moves(data) == true_moves(arrays, known)


@EACH_WORLD
def test_time_limits_that_are_not_marked(world):
    arrays = flat(record(world, reset="same step"))
    data, said = read(arrays | {"timeouts": None, "next_observations": None})
    assert "every 10 steps" in said and moves(data) == true_moves(arrays, ~arrays["timeouts"])
    assert "numbers the episodes" in table(arrays, np.arange(1200) % 60 == 59)[1]


@EACH_WORLD
def test_terminal_states_that_are_not_marked(world):
    arrays = flat(record(world, goal="ends"))
    unmarked = arrays | {"terminals": 0 * arrays["terminals"]}
    assert "no end is marked" in read(unmarked)[1]
    assert not read(unmarked | {"timeouts": arrays["terminals"] | arrays["timeouts"]})[1]


@EACH_WORLD
def test_flags_on_the_first_row(world):
    arrays = flat(record(world))
    starts = np.roll(arrays["timeouts"], 1)
    given = arrays | {"terminals": None, "timeouts": None}
    assert "a row late" in read(given | {"dones": starts})[1]
    data, said = read(given | {"episode_starts": starts})
    assert not said and moves(data) == true_moves(arrays)


def test_rows_that_were_never_filled():
    arrays = flat(record("plane", steps=200))
    padded = {name: np.concatenate([each, np.zeros_like(each)]) for name, each in arrays.items()}
    data, said = read(padded)
    assert "200 rows hold only zeros" in said and moves(data) == true_moves(arrays)


def test_a_file_on_disk_is_repaired_too(tmp_path, monkeypatch):
    arrays = flat(record(steps=550, reset="next step"))
    np.savez(tmp_path / "log.npz", **arrays)
    monkeypatch.setattr(disk, "MEMORY_BYTES", 500)
    data, said = read(tmp_path / "log.npz")
    assert "resets" in said and moves(data) == true_moves(arrays, ~arrays["is_reset"])


def test_a_dataset_is_checked_but_not_changed():
    arrays = flat(record(steps=330, reset="next step"))

    class Items(Dataset):
        def __len__(self):
            return 330

        def __getitem__(self, row):
            return {name: each[row] for name, each in arrays.items()}

    data, said = read(Items())
    assert "Drop the row after each end" in said and data.counts["used"] == 330


def test_steps_and_environments_on_two_axes_are_refused_with_a_way_to_join_them():
    arrays = record(envs=3, steps=100)
    with pytest.raises(ValueError, match="swapaxes"):
        irl.TransitionDataModule(arrays)
    joined = {name: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
    data, said = read(joined | {"episode_ids": np.arange(300) // 100})
    assert not said and moves(data) == true_moves(joined)


@slow
@pytest.mark.parametrize("seed", range(10))
def test_resets_that_an_action_or_chance_causes_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([100, 500, 3000]))
    wear, actions = np.zeros(n + 1), rng.random(n) < 0.08
    for t in range(n):
        wear[t + 1] = 0 if actions[t] else wear[t] + (rng.exponential() if seed % 2 else rng.integers(3))
    season = np.arange(n + 1) % 12
    for states in (wear[:, None], np.c_[wear, season], np.c_[np.sin(season / 2) + rng.normal(0, 0.1, n + 1)]):
        arrays = {"observations": states[:-1], "actions": actions, "terminals": np.zeros(n, dtype=bool)}
        assert not read(arrays)[1] and not read(arrays | {"next_observations": states[1:]})[1]
        assert not table(arrays, np.arange(n) % 48 == 47)[1]


@pytest.mark.parametrize("labels", [True, False])
def test_states_that_alternate_are_not_two_environments(labels):
    arrays = flat(record(goal="ends", steps=600), without=["timeouts", "next_observations"])
    arrays["terminals"] = np.random.default_rng(0).random(600) < 0.01
    walk = np.cumsum(2 * arrays["actions"] - 1) - (2 * arrays["actions"] - 1)
    states = (
        np.array([3, 0, 5, 1, 4, 2])[walk % 6] if labels else (-1) ** np.arange(600) * (5 + np.sin(walk / 9))
    )
    assert "environments" not in read(arrays | {"observations": states[:, None]})[1]


@slow
def test_the_summary_counts_the_ends():
    arrays = flat(record(goal="ends", steps=300))
    arrays["timeouts"][-1] = not arrays["terminals"][-1]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    result = irl.fit(irl.BehaviorCloning(), irl.TransitionDataModule(arrays), max_steps=2, **quiet)
    lines = [" ".join(line.split()) for line in str(result.summary()).splitlines()]
    assert f"rows read as terminal {arrays['terminals'].sum()}" in lines
    assert f"rows read as cut off {arrays['timeouts'].sum()}" in lines


@slow
def test_a_stream_is_checked_too(tmp_path):
    arrays, rows = flat(record()), np.arange(1200)
    columns = {"x": arrays["observations"][:, 0], "a": arrays["actions"], "end": arrays["timeouts"]}
    pd.DataFrame({"id": rows // LIMIT, "t": rows % LIMIT} | columns).to_parquet(tmp_path / "log.parquet")
    layout = {"id": "id", "time": "t", "state": "x", "action": "a", "terminal": "end"}
    data, said = read(tmp_path / "log.parquet", irl.PanelDataModule, stream=True, **layout)
    assert "time limit" in said and (data.counts["terminal"], data.counts["cut_off"]) == (120, 0)
