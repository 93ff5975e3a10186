"""Laws of motion: formulas that give a column's next value from the state and the action."""

import ast
import keyword
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.labels import find_label, listing, suggest
from irl_lightning.nets.expression import Expression

TOLERANCE = 1e-6  # in a column's standard deviations
FEWEST_MOVES = 20  # from which a law is inferred
MOST_COLUMNS = 512  # among which laws are looked for
FIRST_LOOK = 200  # moves, on which most columns are seen to have no law


class Laws:
    """Formulas by column. A categorical column's names another such column, `action`, or a quoted label.

    Args:
        argument: The name of the user's argument, for messages.
        of_action: Whether the formulas may read `action`, or the parts of a continuous one.
    """

    def __init__(
        self, formulas: Any, schema: Schema, argument: str = "laws", *, of_action: bool = True
    ) -> None:
        if not isinstance(formulas, Mapping):
            raise ValueError(
                f"{argument} must map columns to formulas, as in {{'age': 'age + 1'}}; got {formulas!r}."
            )
        self.formulas, self.schema, self.argument = dict(formulas), schema, argument
        labels, self._names = schema.actions, schema
        numeric = all(type(label) in (int, float) for label in labels)
        self._codes = torch.tensor(labels if numeric else range(len(labels)), dtype=torch.float64)
        if of_action and schema.controls:
            self._names = replace(schema, state=(*schema.state, *schema.controls.names))
        elif of_action and self.formulas:
            name = action_name(schema)
            categories = schema.categories | ({} if numeric else {name: labels})
            self._names = replace(schema, state=(*schema.state, name), categories=categories)
        self._functions = {}
        for column, formula in self.formulas.items():
            if column not in schema.state:
                hint = suggest(column, schema.state) or f" They are {listing(schema.state)}."
                raise ValueError(f"{argument} names {column!r}, which is not a state column.{hint}")
            self._functions[schema.state.index(column)] = self._parse(column, formula)
        self.columns = sorted(self._functions)
        self.reads = {
            *self.columns,
            *(k for each in self._functions.values() for k in getattr(each, "columns", ())),
        }

    def _parse(self, column: str, formula: Any) -> Callable[[Tensor], Tensor]:
        names, argument = self._names, f"{self.argument}[{column!r}]"
        if column not in names.categories:
            return Expression(formula, names, argument)
        levels, source = names.categories[column], str(formula).strip().strip("`")
        if source not in names.state:
            with suppress(ValueError, SyntaxError):
                formula = ast.literal_eval(source)
            if (code := find_label(formula, levels)) < 0:
                raise ValueError(
                    f"{column!r} is categorical, so {argument} must name a column or be one of the labels "
                    f"{listing(levels)}; got {source!r}."
                )
            return lambda inputs: inputs.new_full((len(inputs),), code)
        position, labels = names.state.index(source), names.categories.get(source)

        def recoded(inputs: Tensor) -> Tensor:
            values, index = inputs[:, position].unique(return_inverse=True)
            found = [labels[int(each)] if labels else each for each in values.tolist()]
            codes = inputs.new_tensor([find_label(label, levels) for label in found])
            return codes.masked_fill(codes < 0, torch.nan)[index]

        return (lambda inputs: inputs[:, position]) if source == column else recoded

    def __call__(self, states: Tensor, actions: Tensor | None = None, others: Tensor | None = None) -> Tensor:
        """Return the next states [n, D]. Columns without a law are those of `others`, or else stay."""
        following = (states if others is None else others).clone()
        inputs = states
        if actions is not None and self._functions:
            inputs = torch.cat([states, actions if actions.ndim > 1 else self._codes[actions, None]], 1)
        for position, function in self._functions.items():
            following[:, position] = function(inputs)
        if (bad := (~following.isfinite()).nonzero()).numel():
            row, position = bad[0].tolist()
            raise ValueError(
                f"{self.argument}[{self.schema.state[position]!r}] has no valid value at "
                f"{self.schema.describe(states[row])}. It must give a finite number, or a known label."
            )
        return following

    def check(self, rows: Rows) -> None:
        """Refuse laws that the observed moves contradict."""
        now, actions, then = _moves(rows)
        expected = self(now, actions, then)
        wrong = (expected - then).abs() > TOLERANCE * torch.tensor(self.schema.std)
        for row, position in wrong.nonzero()[:1].tolist():
            column = self.schema.state[position]
            seen, said = (
                self.schema.decode(each[row, None])[column].tolist()[0] for each in (then, expected)
            )
            action = actions[row].tolist() if self.schema.controls else self.schema.actions[int(actions[row])]
            raise ValueError(
                f"The law {column} = {self.formulas[column]} fails in {int(wrong[:, position].sum()):,} of "
                f"{len(now):,} distinct moves. After {action!r} at {self.schema.describe(now[row])}, it "
                f"gives {said!r} and the data have {seen!r}. Mend it, or leave it out to have that column's "
                "moves learned."
            )


def action_codes(actions: Tensor) -> Tensor:
    """Return the position [n] of each action's label. All continuous actions share one label."""
    return actions if actions.ndim == 1 else torch.zeros(len(actions), dtype=torch.long)


def action_name(schema: Schema) -> str:
    """Return what a law calls the action: `action`, unless a state column has that name."""
    name = "action"
    while name in schema.state:
        name += "_"
    return name


def find_laws(schema: Schema, rows: Rows) -> dict[str, str]:
    """Return the formulas that hold in every observed move.

    A column has one if it copies a column, or if each action either sets it or adds a constant to it.
    """
    if len(schema.state) > MOST_COLUMNS:
        return {}
    now, actions, then = _moves(rows)
    if rows.weight[rows.continues].sum().clamp(min=len(now)) < FEWEST_MOVES:
        return {}
    found, few = {}, slice(None, None, 1 + len(now) // FIRST_LOOK)
    for position, column in enumerate(schema.state):
        for formula in _candidates(schema, position, now[few], actions[few], then[few, position]):
            with suppress(ValueError):
                law = Laws({column: formula}, schema)
                for moves in (few, slice(None)):
                    gap = law(now[moves], actions[moves])[:, position] - then[moves, position]
                    if (gap.abs() > TOLERANCE * schema.std[position]).any():
                        break
                else:
                    found[column] = formula
                    break
        else:
            # An action that the first look missed may have a rule of its own.
            if _by_action(schema, position, now[few], actions[few], then[few, position]) and (
                rule := _by_action(schema, position, now, actions, then[:, position])
            ):
                found[column] = rule
    return found


def fixed_columns(laws: Mapping[str, Any]) -> list[str]:
    """Return the columns that never change under these laws."""
    return [column for column, law in laws.items() if str(law).strip("` ") == column]


def describe_laws(laws: Mapping[str, Any]) -> dict[str, str]:
    """Return the summary's lines on these laws."""
    fixed = fixed_columns(laws)
    lines = {"Columns that never change": listing(fixed)} if fixed else {}
    return lines | {f"Next {column}": str(law) for column, law in laws.items() if column not in fixed}


def _moves(rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Return the states, actions and next states of the rows that go on."""
    kept = rows.continues & (rows.weight > 0)
    return rows.states[rows.index[kept]], rows.action[kept], rows.states[rows.next_index[kept]]


def _candidates(schema: Schema, position: int, now: Tensor, actions: Tensor, then: Tensor) -> list[str]:
    """Return the names whose value the column may simply take."""
    copied = (now == then[:, None]).all(0).nonzero()[:, 0].tolist()
    names = [_quoted(schema.state[each]) for each in sorted(copied, key=lambda each: each != position)[:2]]
    if schema.controls:
        parts = zip(schema.controls.names, (actions == then[:, None]).all(0), strict=True)
        return [*names, *(_quoted(part) for part, same in parts if same)]
    return [*names, action_name(schema)] if len(then.unique()) <= len(schema.actions) else names


def _by_action(schema: Schema, position: int, now: Tensor, actions: Tensor, then: Tensor) -> str | None:
    """Return a formula in which each action adds a constant or sets one, if a numeric column has that."""
    if schema.state[position] in schema.categories:
        return None
    name, tolerance = _quoted(schema.state[position]), TOLERANCE * schema.std[position]
    steps, values, actions = {}, {}, action_codes(actions)
    for action in actions.unique().tolist():
        test, mine = f"({action_name(schema)} == {schema.actions[action]!r})", actions == action
        step, value = then[mine] - now[mine, position], then[mine]
        if step.max() - step.min() <= tolerance:
            steps[test] = float(f"{step[0]:.12g}")
        elif value.max() - value.min() <= tolerance:
            values[test] = float(value[0])
        else:
            return None
    if not values and len(set(steps.values())) == 1:
        return f"{name} + {next(iter(steps.values())):.12g}"
    if schema.controls:
        return f"{next(iter(values.values())):.12g}"
    kept = f"{name} * (1 - {' - '.join(values)})" if values else name
    terms = [
        test if size == 1 else f"{size:.12g} * {test}" for test, size in (steps | values).items() if size
    ]
    return " + ".join([kept, *terms] if steps else terms) or "0"


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
