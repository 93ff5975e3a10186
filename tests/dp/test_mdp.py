import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from irl_lightning.dp import FiniteMDP, solve

STAY = np.stack([np.eye(3)] * 2)
GOOD = {"transitions": STAY, "reward": np.zeros((3, 2)), "discount": 0.9, "actions": ["keep", "replace"]}


def with_entry(value):
    transitions = STAY.copy()
    transitions[1, 2, 2] = value
    return transitions


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": with_entry(0.9)}, "state 2, action 'replace' sums to 0.9"),
        ({"transitions": [sp.csr_array(f) for f in with_entry(0)]}, "state 2, action 'replace' sums to 0 "),
        ({"transitions": with_entry(np.nan)}, "not finite"),
        ({"transitions": with_entry(-1)}, "negative"),
        ({"reward": np.zeros((2, 3))}, "`reward` must have shape .* Transpose"),
        ({"reward": [[0, 0], [-np.inf, 0], [0, 0]]}, "-inf at state 1, action 'keep'"),
        ({"discount": 1.0}, "`discount`"),
        ({"discount": -0.1}, "`discount`"),
        ({"discount": np.nan}, "`discount`"),
        ({"discount": 1.1, "horizon": 3}, "`discount`"),
        ({"scale": 0}, "`scale`"),
        ({"horizon": 0}, "`horizon`"),
        ({"available": [[1, 1], [0, 0], [1, 0]]}, "state 1 with no action"),
        ({"terminal": [0, 1, 2]}, "only True and False"),
        ({"terminal": [True]}, "`terminal` must have shape"),
        ({"states": range(4)}, "`states` has 4 rows"),
        ({"actions": ["keep", "keep"]}, "2 distinct labels"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        FiniteMDP(**GOOD | change)


def test_unused_rows_may_be_empty():
    unused = np.arange(6).reshape(3, 2) == 5
    for mask in ({"terminal": unused}, {"available": ~unused}):
        mdp = FiniteMDP(**GOOD | {"transitions": with_entry(0)} | mask)
        assert_allclose(mdp.continuation.row_sums(), ~unused)


def test_rounding_in_the_rows_does_not_act_as_a_discount():
    mdp = FiniteMDP(STAY * (1 + 1e-6), np.zeros((3, 2)), 0.9999)
    assert_allclose(solve(mdp).value, np.log(2) / 1e-4, rtol=1e-9)


def test_replace_changes_only_what_it_is_given():
    mdp = FiniteMDP(**GOOD, terminal=[False, False, True], scale=2.0)
    changed = mdp.replace(terminal=None)
    assert_allclose(changed.continuation.row_sums(), 1)
    assert_allclose(mdp.continuation.row_sums()[2], 0)
    assert (changed.scale, changed.actions) == (2.0, ["keep", "replace"])
