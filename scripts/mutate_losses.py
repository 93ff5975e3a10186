"""Check that the tests of the losses notice every small change to one: `python scripts/mutate_losses.py`.

Each mutant is a copy of one function, compiled in memory and swapped in while tests/losses runs. No file
changes. The script lists the mutants that pass, and fails unless each is known to change nothing.
"""

import ast
import inspect
import sys
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import pytest
from torch import Tensor

ROOT = Path(__file__).resolve().parents[1]
TESTS = [
    str(ROOT / "tests" / "losses" / name)
    for name in (
        "test_objectives.py",
        "test_wiring.py",
        "test_densities.py",
        "test_critics.py",
        "test_adversaries.py",
    )
]
# Besides the functions of `losses` and `objectives`, and the methods of the latter that have these names.
TERMS = ("forward", "policy_terms", "value_terms", "expectation_terms", "critic_step", "reward_terms")
METHODS = {
    "estimators.neural.td_ccp": ["TDCCP.loss"],
    "models.policy": ["PolicyModel.log_policy"],
    "models.reward": ["RewardModel.flow", "RewardModel._known_reward"],
}
OPPOSITES = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
REMOVABLE = ("detach", "square", "masked_fill", "clamp", "log_softmax")
CONFUSABLE = {
    "next_observations": "observations",
    "observations": "next_observations",
    "next_available": "available",
    "available": "next_available",
    "has_next": "continues",
    "continues": "has_next",
}

# The mutants that change neither a value nor a gradient, under the reason why.
EQUIVALENT = {
    "It stops a gradient that is stopped further on anyway.": [
        "deep_pqr_loss: stop(next_value)",
        "gladius_loss: stop(next_value) (3)",
        "gladius_loss: stop(expected_value) (2)",
        "td_ccp_loss: stop(next_policy[..., None] * (next_flows + discount * next_futures))",
        "td_ccp_loss: stop(next_policy[..., None])",
        "td_ccp_loss: stop(next_flows + discount * next_futures)",
        "td_ccp_loss: stop(next_policy)",
        "td_ccp_loss: stop(next_flows)",
        "td_ccp_loss: stop(discount * next_futures)",
        "td_ccp_loss: stop(next_futures)",
        "value_term: stop(next_value)",
        "Backup.forward: stop((next_value - outlook.at_actions).square())",
        "Backup.forward: stop(next_value - outlook.at_actions)",
        "Backup.forward: stop(next_value) (2)",
        "Backup.forward: stop(rest) (2)",
        "Backup.forward: stop(errors)",
        "DensityInverseSoftQ.value_terms: stop(reward)",
        "OnlineInverseSoftQ.forward: stop((q - self.discount * later) / self.alpha)",
        "OnlineInverseSoftQ.forward: stop(q - self.discount * later)",
        "OnlineInverseSoftQ.forward: stop(q) (2)",
        "OnlineInverseSoftQ.critic_step: stop(features)",
        "OnlineActorCritic.critic_step: stop(model.reward_head(read[1], drawn[:n])[:, 0])",
        "OnlineActorCritic.critic_step: stop(model.reward_head(read[1], drawn[:n]))",
        "OnlineActorCritic.critic_step: stop(usual)",
        "OnlineActorCritic.critic_step: stop(read[1])",
        "OnlineActorCritic.critic_step: stop(read[1]) (2)",
        "OnlineActorCritic.critic_step: stop(outputs) (2)",
        "OnlineActorCritic.critic_step: stop(read[1]) (3)",
        "RewardModel.flow: stop(self.outputs(observations))",
        "RewardModel.flow: stop(self._known_reward(observations) - self.actions.log_anchor(outputs, "
        "observations, available))",
        "RewardModel.flow: stop(self.actions.log_anchor(outputs, observations, available))",
        "RewardModel.flow: stop(outputs) (2)",
    ],
    "No gradient reaches it in any case.": [
        "TDCCP.loss: with torch.no_grad(): -> if True:",
        "OnlineInverseSoftQ.forward: later.detach() -> later",
        "Backup.forward: stop((level + self.constant).abs())",
        "Backup.forward: stop((level + self.constant).sign() * most)",
        "Backup.forward: stop((level + self.constant).sign())",
        "Backup.forward: stop(level + self.constant)",
        "Backup.forward: stop(level) (4)",
        "Backup.forward: stop(level + self.constant) (2)",
        "Backup.forward: stop(level) (5)",
    ],
    "An index on the CPU serves a tensor on any device.": [
        "td_ccp_loss: torch.arange(len(batch), device=futures.device) -> torch.arange(len(batch))",
    ],
    "Only a GPU can tell.": [
        "OnlineInverseSoftQ.forward: torch.arange(len(rows), device=q.device) -> torch.arange(len(rows))",
    ],
    "Only the shape is read, or whether it is None.": [
        "InverseSoftQ.policy_terms: batch.has_next -> batch.continues (2)",
        "Objective.expectation_terms: stop(logits)",
        "OnlineActorCritic.critic_step: stop(weights)",
        "OnlineActorCritic.critic_step: stop(points)",
    ],
}

Change = tuple[str, ast.AST]


def targets() -> Iterator[FunctionType]:
    package = ROOT / "irl_lightning"
    for path in sorted([*package.glob("losses/[a-z]*.py"), *package.glob("objectives/[a-z]*.py")]):
        module = import_module(f"irl_lightning.{path.parent.name}.{path.stem}")
        for each in list(vars(module).values()):
            if getattr(each, "__module__", None) != module.__name__:
                continue
            if inspect.isfunction(each):
                yield each
            else:
                yield from (
                    method
                    for name, method in list(vars(each).items())
                    if name in TERMS and inspect.isfunction(method)
                )
    for file, names in METHODS.items():
        for name in names:
            found: Any = import_module(f"irl_lightning.{file}")
            for part in name.split("."):
                found = getattr(found, part)
            yield found


def changes(node: ast.AST, parent: ast.AST) -> Iterator[Change]:
    """The kinds of mutation that apply to a node, each with what replaces it."""
    match node:
        case ast.BinOp(left, op, right):
            kind = "drop a term" if isinstance(op, ast.Add | ast.Sub) else "drop a mask or a factor"
            yield from ((kind, left), (kind, right))
            if type(op) in OPPOSITES:
                yield "flip a sign or a ratio", ast.BinOp(left, OPPOSITES[type(op)](), right)
        case ast.UnaryOp(_, operand):
            yield "flip a sign or a ratio", operand
        case ast.Dict(keys, values):
            for i, value in enumerate(values):
                yield "drop a term", ast.Dict(keys[:i] + keys[i + 1 :], values[:i] + values[i + 1 :])
                for kind, factor in (("drop a term", 0), ("flip a sign or a ratio", -1)):
                    scaled = ast.BinOp(ast.Constant(factor), ast.Mult(), value)
                    yield kind, ast.Dict(keys, [*values[:i], scaled, *values[i + 1 :]])
        case ast.Call(ast.Attribute(value, name)) if name in REMOVABLE:
            yield ("remove a stop" if name == "detach" else "drop a mask or a factor"), value
        case ast.Call(ast.Name("masked"), [value, _]):
            yield "drop a mask or a factor", value
        case ast.With([item], body) if "no_grad" in ast.unparse(item):
            yield "remove a stop", ast.If(ast.Constant(True), body, [])
        case ast.Attribute(ast.Name("batch") as value, name) if name in CONFUSABLE:
            yield "confuse two inputs", ast.Attribute(value, CONFUSABLE[name], ast.Load())
        case ast.If(test, body, orelse) | ast.IfExp(test, body, orelse):
            yield "take the other branch", type(node)(ast.UnaryOp(ast.Not(), test), body, orelse)  # type: ignore[arg-type]
    if isinstance(node, ast.Call):
        for keyword in node.keywords:
            others = [each for each in node.keywords if each is not keyword]
            yield "leave out a setting", ast.Call(node.func, node.args, others)
    unread = isinstance(parent, ast.Attribute) and parent.attr in ("detach", "dtype", "device")
    read = isinstance(node, ast.Name | ast.Subscript) and isinstance(node.ctx, ast.Load)
    if (read or isinstance(node, ast.Call | ast.BinOp)) and not unread:
        yield "add a stop", ast.Call(ast.Name("stop", ast.Load()), [node], [])  # type: ignore[list-item]


def compiled(source: str, function: FunctionType) -> CodeType:
    """Compile a definition to replace a function, which is tied to its class if it calls `super`."""
    if tied := bool(function.__code__.co_freevars):
        source = "class Owner:\n" + textwrap.indent(source + "\n    __class__", "    ")
    code = compile(source, "<mutant>", "exec")
    for _ in range(1 + tied):
        code = next(each for each in code.co_consts if isinstance(each, CodeType))
    return code


def mutants(function: FunctionType) -> Iterator[tuple[str, str, CodeType]]:
    """Each mutant's kind, its description and its code."""
    module = ast.parse(Path(function.__code__.co_filename).read_text())
    line = function.__code__.co_firstlineno
    definition = next(
        each for each in ast.walk(module) if isinstance(each, ast.FunctionDef) and each.lineno == line
    )
    body, seen = ast.Module(definition.body, []), Counter[str]()
    parents = {child: parent for parent in ast.walk(body) for child in ast.iter_child_nodes(parent)}
    for node, parent in parents.items():
        for kind, replacement in changes(node, parent):
            copy = deepcopy(definition, {id(node): replacement})
            code = compiled(ast.unparse(ast.fix_missing_locations(copy)), function)
            before, after = (ast.unparse(each).splitlines()[0] for each in (node, replacement))
            text = f"{function.__qualname__}: " + (after if kind == "add a stop" else f"{before} -> {after}")
            seen[text] += 1
            yield kind, text + f" ({seen[text]})" * (seen[text] > 1), code


class Stop:
    """`detach`, for any value. It notes whether it ever had a gradient to stop."""

    used = False

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.requires_grad:
            self.used = True
            return value.detach()
        return value


class Runner:
    """A pytest plugin. It calls the tests itself, many times over, so they must take no fixtures."""

    def __init__(self) -> None:
        self.tests: list[Callable[[], None]] = []
        self.tried, self.survivors = Counter[str](), dict[str, str]()

    def passes(self, tests: list[Callable[[], None]]) -> bool:
        for test in tests:
            try:
                test()
            except Exception:
                tests.sort(
                    key=lambda each: each is not test
                )  # it is the likeliest to catch the next mutant too
                return False
        return True

    def reaching(self, function: FunctionType) -> list[Callable[[], None]]:
        """The tests that call a function."""
        original, function.__code__ = function.__code__, compiled("def fail(*_, **__):\n    1 / 0", function)
        tests = [test for test in self.tests if not self.passes([test])]
        function.__code__ = original
        return tests

    def pytest_runtestloop(self, session: Any) -> bool:
        for item in session.items:
            self.tests.append(
                partial(item.obj, **(item.callspec.params if hasattr(item, "callspec") else {}))
            )
            self.tests[-1]()
        for function in targets():
            original, tests = function.__code__, self.reaching(function)
            for kind, text, code in mutants(function):
                function.__code__, function.__globals__["stop"] = code, (stop := Stop())
                survives = self.passes(tests)
                function.__code__ = original
                if kind != "add a stop" or stop.used:
                    self.tried[kind] += 1
                    self.survivors |= {text: kind} if survives else {}
        return True


def main() -> int:
    runner = Runner()
    if pytest.main([*TESTS, "-qq", "-W", "ignore", "-p", "no:cacheprovider"], plugins=[runner]):
        return 1
    survived = Counter(runner.survivors.values())
    counts = [(kind, count, survived[kind]) for kind, count in runner.tried.most_common()]
    for kind, count, alive in [*counts, ("in all", runner.tried.total(), survived.total())]:
        print(f"{kind:<26}{count:>5} mutants{alive:>5} survive")
    reasons = {text: reason for reason, texts in EQUIVALENT.items() for text in texts}
    for text in runner.survivors:
        print(f"{text}\n    {reasons.get(text, 'NO TEST NOTICES THIS.')}")
    return int(not runner.survivors.keys() <= reasons.keys())


if __name__ == "__main__":
    sys.exit(main())
