"""The parsers, on generated text: valid formulas give the right numbers, and the rest a ValueError."""

import operator
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from irl_lightning.cli.configs import parse_yaml
from irl_lightning.cli.guard import check_classes
from irl_lightning.data import transitions_from_config
from irl_lightning.nets.bins import Bins
from irl_lightning.nets.expression import Expression
from irl_lightning.nets.utility import Utility
from tests.nets.test_utility import SCHEMA, STATES

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
THETA = torch.tensor([0.75, -2.0], dtype=torch.float64)
MILES, PRICE, DEPOT = STATES.numpy().T
LEAVES = {"miles": MILES, "`fuel price`": PRICE, "(depot == 'west')": DEPOT, "a": 0.75, "b": -2.0}
LEAVES |= {"0": 0.0, "2": 2.0, ".5": 0.5, "1e1": 10.0}
# A formula is its text, its value and its precedence, by which brackets are left out wherever they can be.
INFIX = {
    "<": (operator.lt, 0),
    ">=": (operator.ge, 0),
    "+": (operator.add, 1),
    "-": (operator.sub, 1),
    "*": (operator.mul, 2),
    "/": (operator.truediv, 2),
    "**": (operator.pow, 4),
}
CALLS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "min": np.minimum, "max": np.maximum}
NEGATION, ATOM = 3, 5


def bracket(formula, least):
    return formula[0] if formula[2] >= least else f"({formula[0]})"


@np.errstate(all="ignore")
def combine(symbol, left, right):
    if symbol == "neg":
        return f"-{bracket(left, NEGATION)}", -left[1], NEGATION
    if symbol in CALLS:
        parts = [left, right][: CALLS[symbol].nin]
        text, value = f"{symbol}({', '.join(p[0] for p in parts)})", CALLS[symbol](*(p[1] for p in parts))
        rank = ATOM
    else:
        function, rank = INFIX[symbol]
        first, second = (ATOM, NEGATION) if symbol == "**" else (max(rank, 1), rank + 1)
        text = f"{bracket(left, first)} {symbol} {bracket(right, second)}"
        value = function(left[1], right[1]).astype(float)
    # Beyond the finite numbers there is no right answer: the estimators refuse such a utility.
    return text, np.where(np.isfinite(value + left[1] + right[1]), value, np.nan), rank


formulas = st.recursive(
    st.sampled_from([(text, value + np.zeros(3), ATOM) for text, value in LEAVES.items()]),
    lambda parts: st.builds(combine, st.sampled_from([*INFIX, *CALLS, "neg"]), parts, parts),
    max_leaves=10,
)


@seeded
@given(formulas)
def test_a_formula_agrees_with_numpy(formula):
    text, expected, _ = formula
    expression, finite = Expression(text, SCHEMA, "utility", ["a", "b"]), np.isfinite(expected)
    np.testing.assert_allclose(expression(STATES, THETA)[finite], expected[finite], rtol=1e-9, atol=1e-12)
    low, middle, high = (expression(STATES, THETA * step) for step in (-1, 1, 3))
    if expression.linear and (low + middle + high).isfinite().all():
        np.testing.assert_allclose(middle, (low + high) / 2, rtol=1e-9, atol=1e-9)


WORDS = "( ) [ ] { } , . : ' \" ` # \\ = % @ ~ ^ // := == != "
WORDS += "if else for in not lambda f' 1j 1e999 0x None True − µ"
tokens = st.sampled_from([*WORDS.split(), *LEAVES, *INFIX, *CALLS, "depot", " ", "\n", "\0", "\ud800"])


@seeded
@given(st.text(max_size=30) | st.lists(tokens, max_size=12).map("".join))
@example("9**9**9**9")
@example("1" + "%1" * 1500)
@example("1" + "*1" * 4000)
@example("-" * 9000 + "1")
@example("(" * 4000 + "1" + ")" * 4000)
@example("0<(" * 45 + "a" + ")<1" * 45)
@example("depot == " + "9" * 400)
@example("[0x" + "f" * 9000 + "]")
def test_any_text_is_a_utility_or_is_refused_by_name(text):
    try:
        utility = Utility({"keep": text, "sell": "a + b"}, {"a": 1, "b": 2}, SCHEMA)
    except ValueError as error:
        assert "utility['keep']" in str(error)
    else:
        assert utility(STATES, THETA).shape == (3, 3)


KEYS = "Increments Factors class_path init_args column n_states reset_on probabilities exogenous given miles"
values = st.recursive(
    st.sampled_from([None, True, 0, 1, 3, -1, 10**400, 0.5, float("nan"), "", "miles", "Factors"]),
    lambda parts: (
        st.lists(parts, max_size=3) | st.dictionaries(st.sampled_from(KEYS.split()), parts, max_size=3)
    ),
    max_leaves=5,
)
increments = st.fixed_dictionaries(
    {"column": values, "n_states": st.just(3) | values},
    optional={"reset_on": values, "probabilities": values},
)
factors = st.fixed_dictionaries({}, optional={"exogenous": values, "given": values})


@seeded
@given(
    st.builds(dict, Increments=increments)
    | st.builds(dict, Factors=factors)
    | st.builds(dict, class_path=values)
)
def test_any_config_of_transitions_is_read_or_refused(config):
    with suppress(ValueError):
        assert type(transitions_from_config(config)).__name__ in str(config)


@seeded
@given(values)
def test_any_bins_are_used_or_refused(cells):
    try:
        bins = Bins({"miles": cells}, SCHEMA)
    except ValueError as error:
        assert "bins['miles']" in str(error)
    else:
        bins.prepare(STATES)
        assert bins(STATES).isfinite().all()


@pytest.mark.parametrize(
    "text",
    ["!!bool x", "!!int x", "!!int ''", "!!timestamp x", "2020-13-45", "&a [*a]", "[" * 2000, "{[1]: 2}"],
    ids=lambda text: text[:16],
)
def test_bad_yaml_is_refused_by_name(text):
    with pytest.raises(ValueError, match=r"^--subsidy is"):
        parse_yaml(text, "--subsidy")


def test_aliases_that_multiply_are_walked_once():
    levels = [f"k{n}: &k{n} [*k{n - 1}, *k{n - 1}]" for n in range(1, 60)]
    with pytest.raises(ValueError, match="not one of"):
        check_classes(parse_yaml("\n".join(["class: {class_path: a.B}", "k0: &k0 [1]", *levels]), "config"))
