"""Arithmetic over column and parameter names, parsed against an allow-list and evaluated with torch."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from irl_lightning.data.labels import find_label, listing, suggest
from irl_lightning.data.long import wide_name
from irl_lightning.data.schema import Schema

MAX_LENGTH = 10_000
MAX_DEPTH = 50
MAX_TERMS = 50_000  # a < b < c holds b twice, so nested chains double at each level


def _sqrt(x: Tensor) -> Tensor:
    # The slope is infinite at zero, which would make the gradient of sqrt(theta * 0) NaN.
    zero = x == 0
    return (x + zero.to(x.dtype)).sqrt() * (~zero).to(x.dtype)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """At a base of zero the slope in the exponent is zero, where torch would find 0 · log 0."""
    zero = base == 0
    return torch.where(zero, base.detach() ** exponent.detach(), (base + zero.to(base.dtype)) ** exponent)


def _test(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda left, right: compare(left, right).to(left.dtype)


_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": _power,
    "whole power": operator.pow,
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": _sqrt,
    "abs": torch.abs,
    "min": lambda *values: reduce(torch.minimum, values),
    "max": lambda *values: reduce(torch.maximum, values),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
}
_TOO_LARGE = "Compute parts of it as columns of the table, or give `utility` as a torch.nn.Module."
FUNCTIONS = ("exp", "log", "sqrt", "abs", "min", "max")
_PRODUCTS = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")


class Node(NamedTuple):
    """An operation on child nodes, or a leaf: "number", "column" or "parameter", with its `value`."""

    kind: str
    children: tuple["Node", ...] = ()
    value: Any = None


class Expression:
    """One parsed formula. `parameters` are the free names, in order; `fixed` names stand for numbers.

    In a formula of one `action` of long data, a column's name means that action's own value.
    """

    def __init__(
        self,
        text: str | float,
        schema: Schema,
        argument: str,
        parameters: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        action: int | None = None,
    ) -> None:
        if not isinstance(text, str | Real):
            raise ValueError(f"`{argument}` must be a number or a formula; got {text!r}.")
        parser = _Parser(str(text), schema, argument, parameters, fixed or {}, action)
        self.tree = parser.parse() if isinstance(text, str) else parser.number(text)
        self.columns = tuple(sorted(parser.columns))
        self.names = frozenset(parser.names)
        self.linear = _degree(self.tree) <= 1

    def __call__(self, states: Tensor, theta: Tensor | None = None, where: Tensor | None = None) -> Tensor:
        """The value [n] at states [n, D]. `theta` is [K], or [n, K] for a copy per row.

        Outside `where` [n] it is zero, and so are its derivatives, whatever the states hold there.
        """
        states = states.double()
        if where is None or where.all():
            return self.in_own_precision(states, theta)
        if not where.any():
            return torch.zeros_like(states[:, 0])
        sound = states[int(where.byte().argmax())]
        return _evaluate(self.tree, lambda d: states[:, d].where(where, sound[d]), states, theta).where(
            where, 0.0
        )

    def in_own_precision(self, states: Tensor, theta: Tensor | None = None) -> Tensor:
        """The same, in the dtype of the states."""
        return _evaluate(self.tree, lambda d: states[:, d], states, theta) + torch.zeros_like(states[:, 0])


def name_pattern(name: str) -> str:
    """Return the regular expression of a name in a formula, where it may stand in backticks."""
    return rf"`{re.escape(name)}`|(?<![\w'\"`]){re.escape(name)}(?![\w'\"`])"


def mentions(formulas: Any, name: str) -> bool:
    """Say whether a formula, or any within a mapping, reads this name."""
    if isinstance(formulas, Mapping):
        return any(mentions(each, name) for each in formulas.values())
    return isinstance(formulas, str) and re.search(name_pattern(name), formulas) is not None


class StateFunction(nn.Module):
    """A number or a formula of the state columns, such as the anchor's reward: states [n, D] -> [n]."""

    def __init__(self, value: float | str, schema: Schema, argument: str, action: int | None = None) -> None:
        super().__init__()
        self.expression = Expression(value, schema, argument, action=action)
        self.schema = schema
        self.argument = argument
        self.columns = self.expression.columns
        self.constant = not self.columns
        self.number: float | None = None  # its value, if it is constant
        if self.constant:
            anywhere = torch.zeros(1, len(schema.state))
            self.check(anywhere)
            self.number = float(self(anywhere))

    def forward(self, states: Tensor) -> Tensor:
        return self.expression(states)

    def check(self, states: Tensor) -> None:
        """Raise if the value is not finite at one of the states."""
        bad = ~self(states).isfinite()
        if bad.any():
            place = "" if self.constant else f" at {self.schema.describe(states[bad][0])}"
            raise ValueError(
                f"`{self.argument}` is not finite{place}. Look for a division by zero, or the log or "
                "square root of a number that is not positive."
            )


def _evaluate(node: Node, column: Callable[[int], Tensor], states: Tensor, theta: Tensor | None) -> Tensor:
    if node.kind == "number":
        return states.new_full((), node.value)
    if node.kind == "column":
        return column(node.value)
    if node.kind == "parameter" and theta is not None:
        return theta[..., node.value]
    return _OPERATIONS[node.kind](*(_evaluate(child, column, states, theta) for child in node.children))


def evaluate_node(node: Node, states: Tensor) -> Tensor:
    """Return the value [n] of a part of a formula that reads some column, and no parameter."""
    return _evaluate(node, lambda d: states[:, d], states, None)


def free_names(text: str, schema: Schema) -> list[str]:
    """Return the names in a formula that are neither functions nor columns of the schema."""
    names = re.findall(r"(?<![\w.])[^\W\d]\w*", _QUOTED.sub(" ", text)) + list(
        filter(None, _QUOTED.findall(text))
    )
    known = {*schema.state, *FUNCTIONS, *((*schema.long.varying, schema.long.name) if schema.long else ())}
    return [name for name in dict.fromkeys(names) if name not in known]


def _degree(node: Node) -> int:
    """0 without free parameters, 1 if linear in them, and 2 otherwise."""
    degrees = [_degree(child) for child in node.children]
    if not any(degrees):
        return int(node.kind == "parameter")
    if node.kind in ("+", "neg"):
        return max(degrees)
    if node.kind == "*" or (node.kind == "/" and not degrees[1]):
        return min(sum(degrees), 2)
    return 2


class _Parser:
    def __init__(
        self,
        text: str,
        schema: Schema,
        argument: str,
        parameters: Sequence[str] | None,
        fixed: Mapping[str, float],
        action: int | None,
    ) -> None:
        self.text = text
        self.schema = schema
        self.argument = argument
        self.takes_parameters = parameters is not None
        self.parameters = list(parameters or ())
        self.fixed = fixed
        # Long data: what stands for this action's own column, and for its label.
        self.own: dict[str, str] = {}
        self.alternative, self.action = "", action
        if schema.long is not None and action is not None:
            self.own = {name: wide_name(name, schema.actions[action]) for name in schema.long.varying}
            self.alternative = schema.long.name
        self.known = [*self.own, *filter(None, [self.alternative]), *schema.state, *self.parameters, *fixed]
        # Python normalises identifiers (µ becomes μ), so they are mapped back to the user's spelling.
        self.spelling = {unicodedata.normalize("NFKC", name): name for name in self.known}
        self.columns: set[int] = set()
        self.names: set[str] = set()
        self.terms = 0

    def parse(self) -> Node:
        if len(self.text) > MAX_LENGTH:
            self.fail(f"it is longer than {MAX_LENGTH} characters. {_TOO_LARGE}")
        source = _QUOTED.sub(self.unquote, self.text).replace("−", "-").replace("\n", " ").strip()
        if "#" in _QUOTED.sub("", source):
            self.fail("# is not allowed. Put a name that contains it between backticks.")
        try:
            with warnings.catch_warnings(action="ignore"):  # Python's advice on its own syntax
                body = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self.fail(
                "it is not a valid formula. Check the brackets, write products with *, and put names "
                "such as `fuel price` or `lambda` between backticks."
            )
        return self.visit(body, 0)

    def fail(self, reason: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        raise ValueError(f"Cannot use {shown!r} as `{self.argument}`: {reason}") from None

    def unquote(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        stand_in = f"_quoted_{match.start()}_"
        self.spelling[stand_in] = match[1]
        return f" {stand_in} "

    def visit(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} levels deep. {_TOO_LARGE}")
        depth, self.terms = depth + 1, self.terms + 1
        if self.terms > MAX_TERMS:
            self.fail(f"it expands to more than {MAX_TERMS:,} terms. Nest fewer chains such as a < b < c.")
        match node:
            case ast.Constant(value=int() | float() as value):
                return self.number(value)
            case ast.Name():
                return self.name(self.spelling.get(node.id, node.id))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.visit(node.operand, depth)
            case ast.UnaryOp(op=ast.USub()):
                return Node("neg", (self.visit(node.operand, depth),))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.sum(node, depth)
            case ast.BinOp(op=ast.Mult() | ast.Div() | ast.Pow()):
                operands = (self.visit(node.left, depth), self.visit(node.right, depth))
                if isinstance(node.op, ast.Mult) and Node("number", value=0.0) in operands:
                    return self.number(
                        0
                    )  # a term of another alternative, which need not be defined for this one
                whole = (
                    isinstance(node.op, ast.Pow)
                    and operands[1].kind == "number"
                    and operands[1].value % 1 == 0
                )
                return Node("whole power" if whole else _PRODUCTS[type(node.op)], operands)
            case ast.BinOp(op=ast.BitXor()):
                self.fail("write powers with **, not ^.")
            case ast.Call(func=ast.Name(id=function), keywords=[]):
                return self.call(function, node.args, depth)
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [node.left, *node.comparators]
                tests = [
                    self.compare(_COMPARISONS[type(op)], sides[i], sides[i + 1], depth)
                    for i, op in enumerate(node.ops)
                ]
                return Node("min", tuple(tests)) if tests[1:] else tests[0]
            case ast.Constant(value=str()):
                self.fail("a quoted label can only be compared with a categorical column, by == or !=.")
            case ast.Attribute():
                self.fail(
                    "a dot is not allowed. Write exp(x), not np.exp(x), and put a column name that has "
                    "a dot between backticks."
                )
        try:
            shown = repr(ast.unparse(node)[:60])
        except (RecursionError, ValueError):
            shown = "a part of it"
        self.fail(
            f"{shown} is not allowed. A formula may use numbers, names, + - * / **, "
            f"comparisons and {', '.join(FUNCTIONS)}."
        )

    def number(self, value: Any) -> Node:
        if abs(value) > 1e308 or math.isnan(value):
            self.fail("numbers must be finite.")
        return Node("number", value=float(value))

    def name(self, name: str) -> Node:
        name = self.own.get(name, name)
        if name == self.alternative and self.action is not None:
            if isinstance(label := self.schema.actions[self.action], str):
                self.fail(
                    f"{name!r} is the alternative, so it can only be compared with a label, as in ({name} "
                    f"== {label!r})."
                )
            return self.number(label)
        if name in self.schema.categories:
            example = f"({name} == {self.schema.categories[name][0]!r})"
            self.fail(f"{name!r} is categorical, so it can only be compared with a label, as in {example}.")
        if name in self.schema.state:
            return self.column(name)
        if name not in self.known:
            what = (
                "neither a state column nor in `parameters`"
                if self.takes_parameters
                else "not a state column"
            )
            hint = suggest(name, self.known) or f" The known names are {listing(self.known)}."
            self.fail(f"{name!r} is {what}.{hint}")
        self.names.add(name)
        if name in self.fixed:
            return self.number(self.fixed[name])
        return Node("parameter", value=self.parameters.index(name))

    def column(self, name: str) -> Node:
        position = self.schema.state.index(name)
        self.columns.add(position)
        return Node("column", value=position)

    def sum(self, node: ast.expr, depth: int) -> Node:
        # Python nests a + b + c + ... to the left; flattened, a long sum is not a deep one.
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.visit(node.right, depth)
            terms.append(Node("neg", (term,)) if isinstance(node.op, ast.Sub) else term)
            node = node.left
        return Node("+", (self.visit(node, depth), *reversed(terms)))

    def call(self, function: str, arguments: list[ast.expr], depth: int) -> Node:
        if function not in FUNCTIONS:
            hint = suggest(function, FUNCTIONS)
            self.fail(f"there is no function {function!r}; there are {', '.join(FUNCTIONS)}.{hint}")
        if function in ("min", "max"):
            if len(arguments) < 2:
                self.fail(f"{function} takes two or more arguments.")
        elif len(arguments) != 1:
            self.fail(f"{function} takes one argument.")
        return Node(function, tuple(self.visit(argument, depth) for argument in arguments))

    def compare(self, symbol: str, left: ast.expr, right: ast.expr, depth: int) -> Node:
        for side, other in ((left, right), (right, left)):
            name = self.spelling.get(side.id) if isinstance(side, ast.Name) else None
            name, label = self.own.get(name or "", name), _literal(other)
            if name == self.alternative and symbol in ("==", "!=") and label is not None:
                if (code := find_label(label, self.schema.actions)) < 0:
                    hint = suggest(label, self.schema.actions) or f" They are {listing(self.schema.actions)}."
                    self.fail(f"there is no alternative {label!r}.{hint}")
                return self.number((code == self.action) == (symbol == "=="))
            if name in self.schema.categories and symbol in ("==", "!=") and label is not None:
                labels = self.schema.categories[name]
                code = find_label(label, labels)
                if code < 0:
                    hint = suggest(label, labels) or f" Its categories are {listing(labels)}."
                    self.fail(f"column {name!r} has no category {label!r}.{hint}")
                return Node(symbol, (self.column(name), self.number(code)))
        return Node(symbol, (self.visit(left, depth), self.visit(right, depth)))


def _literal(node: ast.expr) -> str | float | None:
    match node:
        case ast.Constant(value=str() | int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
    return None
