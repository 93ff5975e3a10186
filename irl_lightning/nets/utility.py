"""A reward with named parameters: one formula per action, or the user's own module."""

import copy
import math
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data.labels import listing, suggest
from irl_lightning.data.schema import Schema
from irl_lightning.dp.limits import check_dense
from irl_lightning.nets.expression import Expression

DISCOUNT = "discount"


class Utility(nn.Module):
    """r(s, a; θ) for all actions at once, in float64. It holds no trainable parameter: θ is passed in.

    Attributes:
        names: The K free parameters.
        start: Their starting values, [K].
        linear: Whether the reward is linear in them.
        columns: The state columns that the reward reads; all of them, for a module.
        unwritten: The actions that have no formula, and so pay 0.
    """

    start: Tensor

    def __init__(
        self,
        utility: Mapping[Any, str | float] | str | nn.Module,
        parameters: Mapping[str, float] | None,
        schema: Schema,
        fixed: Mapping[str, float] | None = None,
        discount: float | None = None,
        elsewhere: Collection[str] = (),
    ) -> None:
        """With a `discount`, that is the start of one more parameter, the last, which the reward ignores.

        It may ignore the parameters that enter the likelihood `elsewhere` too.
        """
        super().__init__()
        self.schema = schema
        self.fixed = _values(fixed, "fixed")
        start = _values(parameters, "parameters")
        self.form: _Formulas | _UserModule
        if isinstance(utility, nn.Module):
            self.form = _UserModule(utility, schema, start, self.fixed)
        else:
            self.form = _Formulas(utility, schema, start, self.fixed, elsewhere)
        if discount is not None and DISCOUNT in self.form.start | self.fixed:
            raise ValueError(
                f"With estimate_discount=True, no parameter of `utility` may be called {DISCOUNT!r}. Rename "
                "it."
            )
        start = self.form.start | ({} if discount is None else {DISCOUNT: discount})
        self.names = list(start)
        self.linear = self.form.linear
        self.columns, self.unwritten = self.form.columns, self.form.unwritten
        values = torch.tensor(list(start.values()), dtype=torch.float64)
        self.register_buffer("start", values, persistent=False)

    def forward(self, states: Tensor, theta: Tensor, available: Tensor | None = None) -> Tensor:
        """The reward [n, A] at raw states [n, D] and parameters [K]; zero where not `available` [n, A]."""
        return self.form(states.double(), theta.double(), available)

    def defined(self, states: Tensor) -> Tensor | None:
        """Stands in for availability: an action that can close is open where its reward is finite."""
        if not any(self.schema.available):
            return None
        with torch.no_grad():
            always = torch.tensor([name is None for name in self.schema.available], device=states.device)
            return always | self(states, self.start.to(states.device)).isfinite()

    def linearise(
        self, states: Tensor, theta: Tensor | None = None, available: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`offset` [n, A] and `features` [n, A, K], with reward ≈ offset + features @ θ.

        Exact if the utility is linear, and otherwise the tangent at `theta` (by default, `start`).
        Neither carries a gradient.
        """
        check_dense(
            "The utility's features",
            {"states": len(states), "actions": len(self.schema.actions), "parameters": len(self.names)},
            "Use fewer parameters, or round the state columns so that fewer states are distinct.",
        )
        # Lightning validates and predicts in inference mode, where autograd is off.
        with torch.inference_mode(False), torch.enable_grad():
            states = states.detach().double().clone()
            theta = (self.start if theta is None else theta).detach().to(states).clone()
            if self.linear:
                theta.zero_()
            available = self.defined(states) if available is None else available.clone()
            reward, features = self.form.jacobian(states, theta, available)
        if not self.linear and (bad := reward.isfinite() & ~features.isfinite().all(2)).any():
            row, action = bad.nonzero()[0].tolist()
            raise ValueError(
                f"The `utility` of {self.schema.actions[action]!r} has no finite slope in its parameters at "
                f"{self.schema.describe(states[row])}. Look for a power of a negative number, or an overflow."
            )
        return reward.detach() - features @ theta.detach(), features

    def check(self, states: Tensor, available: Tensor, theta: Tensor | None = None) -> None:
        """Raise if the reward of an available action is not finite at one of the states."""
        with torch.no_grad():
            bad = (
                available
                & ~self(states, (self.start if theta is None else theta).to(states.device)).isfinite()
            )
        if bad.any():
            row, action = bad.nonzero()[0].tolist()
            raise ValueError(
                f"The `utility` of {self.schema.actions[action]!r} is not finite at "
                f"{self.schema.describe(states[row])}. Look for a division by zero, an overflow in exp, or "
                "the log or square root of a number that is not positive, at the values in `parameters`."
            )


class _Formulas(nn.Module):
    def __init__(
        self,
        utility: Mapping[Any, str | float] | str,
        schema: Schema,
        start: dict[str, float],
        fixed: dict[str, float],
        elsewhere: Collection[str],
    ) -> None:
        super().__init__()
        if isinstance(utility, str) and schema.long is not None:
            utility = dict.fromkeys(schema.actions, utility)
        if not isinstance(utility, Mapping) or not utility:
            raise ValueError(
                f"`utility` must map actions ({listing(schema.actions)}) to formulas, or be a "
                f"torch.nn.Module; got {utility!r}. One formula for all of them takes long data."
            )
        for name in start | fixed:
            if name in (*schema.state, *((*schema.long.varying, schema.long.name) if schema.long else ())):
                raise ValueError(f"The parameter {name!r} has the name of a state column. Rename it.")
        self.start = {name: value for name, value in start.items() if name not in fixed}
        texts: dict[int, str | float] = {}
        for label, text in utility.items():
            action = schema.action_index(label, "utility")
            if action in texts:
                raise ValueError(f"`utility` gives the action {schema.actions[action]!r} twice. Keep one.")
            texts[action] = text
        self.expressions = [
            Expression(texts.get(a, 0.0), schema, f"utility[{label!r}]", list(self.start), fixed, a)
            for a, label in enumerate(schema.actions)
        ]
        self.unwritten = [a for a in range(len(schema.actions)) if a not in texts]
        for name, blank in schema.blanks.items():
            for a, expression in enumerate(self.expressions):
                if a not in blank.actions and schema.state.index(name) in expression.columns:
                    raise ValueError(
                        f"The `utility` of {schema.actions[a]!r} reads {name!r}, which has no value in some "
                        f"rows where {schema.actions[blank.actions[0]]!r} is not available. Fill those "
                        "cells in."
                    )
        self.used = used = {name for expression in self.expressions for name in expression.names}
        for name in start | fixed:
            if name not in used and name not in elsewhere:
                raise ValueError(
                    f"The parameter {name!r} appears in no formula of `utility`. "
                    f"Use it or remove it.{suggest(name, used)}"
                )
        self.linear = all(expression.linear for expression in self.expressions)
        self.columns = tuple(sorted({c for expression in self.expressions for c in expression.columns}))

    def forward(self, states: Tensor, theta: Tensor, available: Tensor | None = None) -> Tensor:
        return torch.stack(self._each(states, theta, available), dim=1)

    def _each(self, states: Tensor, theta: Tensor, available: Tensor | None) -> list[Tensor]:
        return [
            each(states, theta, None if available is None else available[:, a])
            for a, each in enumerate(self.expressions)
        ]

    def jacobian(self, states: Tensor, theta: Tensor, available: Tensor | None) -> tuple[Tensor, Tensor]:
        # With a copy of θ for each row, one backward pass gives every row's gradient.
        copies = theta.repeat(len(states), 1).requires_grad_()
        rewards = self._each(states, copies, available)
        features = [_gradient(reward.sum(), copies) for reward in rewards]
        return torch.stack(rewards, dim=1), torch.stack(features, dim=1)


class _UserModule(nn.Module):
    values: Tensor
    free: Tensor

    def __init__(
        self, module: nn.Module, schema: Schema, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        super().__init__()
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval()
        self.shapes = {name: p.shape for name, p in self.module.named_parameters() if p.requires_grad}
        self.module.requires_grad_(False)
        values: dict[str, float] = {}
        for name, shape in self.shapes.items():
            cells = [f"{name}[{','.join(map(str, cell))}]" for cell in product(*map(range, shape))]
            flat = self.module.get_parameter(name).flatten().tolist()
            values.update(zip([name] if len(cells) == 1 else cells, flat, strict=True))
        for name in start | fixed:
            if name not in values:
                hint = suggest(name, values) or f" It has {listing(values) or 'none'}."
                raise ValueError(f"The `utility` module has no trainable parameter {name!r}.{hint}")
        values |= start | fixed
        self.start = {name: value for name, value in values.items() if name not in fixed}
        free = [i for i, name in enumerate(values) if name not in fixed]
        self.register_buffer("values", torch.tensor(list(values.values()), dtype=torch.float64), False)
        self.free = torch.tensor(free, dtype=torch.long)  # no buffer, which weight averaging would round
        self.columns, self.unwritten = tuple(range(len(schema.state))), list[int]()
        self.linear = self._probe(schema)

    def train(self, mode: bool = True) -> "_UserModule":
        # A utility is a function: dropout and batch statistics stay off while the estimator trains.
        return super().train(False)

    def forward(self, states: Tensor, theta: Tensor, available: Tensor | None = None) -> Tensor:
        pieces = self.values.scatter(0, self.free.to(theta.device), theta[: len(self.free)]).split(
            [s.numel() for s in self.shapes.values()] or [0]
        )
        weights = {name: pieces[i].view(shape) for i, (name, shape) in enumerate(self.shapes.items())}
        reward = torch.func.functional_call(self.module, weights, (states,))
        return reward if available is None else reward.where(available, 0.0)

    def jacobian(self, states: Tensor, theta: Tensor, available: Tensor | None) -> tuple[Tensor, Tensor]:
        # Jᵀv is linear in v, so its derivative in v gives a column of J: K passes rather than n·A.
        reward = self(states, theta.requires_grad_(), available)
        v = torch.zeros_like(reward, requires_grad=True)
        pulled = _gradient((reward * v).sum(), theta, create_graph=True)
        features = reward.new_zeros(*reward.shape, len(theta))
        for k in range(len(theta)):
            features[..., k] = _gradient(pulled[k], v)
        return reward, features

    def _probe(self, schema: Schema) -> bool:
        """Check the output's shape, and whether the module is linear along random lines in θ."""
        generator = torch.Generator().manual_seed(0)
        start = self.values[self.free]
        centre = start.new_tensor([schema.mean])
        spread = torch.randn(64, centre.shape[1], generator=generator).double() * start.new_tensor(schema.std)
        states = torch.cat([centre, centre + spread])
        for name, labels in schema.categories.items():
            states[:, schema.state.index(name)] = torch.arange(len(states)) % len(labels)

        wanted = f"must map float64 states [n, {len(schema.state)}] to rewards [n, {len(schema.actions)}]"
        try:
            reward = self(states[:1].repeat(3, 1), start)
        except (RuntimeError, TypeError, IndexError) as error:
            raise ValueError(f"The `utility` module {wanted}, but it failed: {error}") from error
        if not isinstance(reward, Tensor) or reward.shape != (3, len(schema.actions)):
            got = list(reward.shape) if isinstance(reward, Tensor) else type(reward).__name__
            raise ValueError(f"The `utility` module {wanted}; for n = 3 it returned {got}.")
        try:
            self(states, start)
        except (RuntimeError, IndexError):
            # A table indexed by the state rejects made-up states, but the mean is within its range.
            states = states[:1]

        for size in (0.1, 1.0, 100.0):
            step = size * (1 + start.abs()) * torch.randn(len(start), generator=generator)
            low, middle, high = (self(states, start + t * step) for t in (-1.0, 0.3, 1.0))
            if not torch.equal(low.isfinite(), high.isfinite()):
                return False
            bend = (middle - 0.35 * low - 0.65 * high).abs()
            if (bend > 1e-9 * (1 + low.abs() + high.abs())).any():
                return False
        return True


def _gradient(total: Tensor, leaf: Tensor, create_graph: bool = False) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(
        total, leaf, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def _values(given: Mapping[str, float] | None, argument: str) -> dict[str, float]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ValueError(f"`{argument}` must map names to numbers, as in {{'theta': 1.0}}; got {given!r}.")
    values = {}
    for name, value in given.items():
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"`{argument}` gives {name!r} the value {value!r}; it must be a finite number.")
        values[str(name)] = number
    return values
