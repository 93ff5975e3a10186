"""A generative model of the next state, for columns of any kind.

Columns with a law follow it. Each other column draws one of its `Outcomes` from a network. Any other number
is a linear prediction, plus the network's correction, plus the rescaled residual of an observed move. All
columns take the residuals of the same move, which keeps their correlation and their shape.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.data.rows import PIECE_ROWS
from irl_lightning.dynamics.laws import Laws, action_codes
from irl_lightning.dynamics.network import Examples, MoveNetwork
from irl_lightning.dynamics.outcomes import Outcomes, find_outcomes
from irl_lightning.nets.design import Design
from irl_lightning.stats.multipliers import last_layer_errors, ridge, whitening, with_constant

HELD_SHARE = 0.15  # of the moves, if no ids are held out
POOLING = 50.0  # the ridge, in moves, that pulls an action's linear model toward that of all actions
RESIDUAL_ROWS, ERROR_FEATURES = 4000, 48  # kept for each action; of the hidden layer, for the bootstrap
NEVER_ENDS = 30.0  # the logit of going on
LEAST_VARIANCE = 0.02  # added to that of standardised residuals, some of which may move as one


class States(NamedTuple):
    """States [n, D] with the actions [n, A] that are open in them."""

    values: Tensor
    available: Tensor

    def take(self, rows: Any) -> "States":
        return States(self.values[rows], self.available[rows])


class Move(NamedTuple):
    """Draws of the next state."""

    states: States
    chance: Tensor  # [n] that the process goes on to it
    # Gives what each bootstrap replicate adds [R, n] to the draw's log-likelihood, and to the log chance.
    scores: Callable[[], tuple[Tensor, Tensor]]


def inputs_of(schema: Schema) -> Callable[[Tensor], Tensor]:
    """Return the function that gives standardised numbers and indicators of categories, in float32."""
    inputs = Design().inputs(schema)
    return lambda states: inputs(states).float().clamp(-6, 6)


class LearnedMoves:
    """Draws next states. `learn_moves` makes one.

    Attributes:
        stored: All that was learned, as tensors and plain values for a checkpoint.
    """

    def __init__(
        self, schema: Schema, stored: dict[str, Any], new_laws: dict[str, Any] | None = None
    ) -> None:
        self.schema, self.stored, self._inputs = schema, stored, inputs_of(schema)
        self.laws = Laws(stored["laws"] | (new_laws or {}), schema)
        self.outcomes = Outcomes(**stored["outcomes"])
        self.discrete = (self.outcomes.share[:, 1:] > 0).any(1)
        self.continuous = self.outcomes.share[:, 0] > 0
        self._choosing, self._numbers = (
            self.outcomes.columns(each) for each in (self.discrete, self.continuous)
        )
        action = torch.zeros(1, len(schema.controls)) if schema.controls else torch.tensor([0])
        size = self.inputs(torch.zeros(1, len(schema.state), dtype=torch.float64), action).shape[1]
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.network = MoveNetwork(
                size, len(self._choosing.share), self._choosing.share.shape[1], len(self._numbers.share)
            )
        if "network" in stored:
            self.network.load_state_dict(stored["network"])

    def inputs(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return the network's inputs, which end with the indicators of the action's label."""
        inputs = [self._inputs(states), torch.eye(len(self.schema.actions))[action_codes(actions)]]
        if controls := self.schema.controls:
            inputs.insert(1, ((actions - torch.tensor(controls.mean)) / torch.tensor(controls.std)).float())
        return torch.cat(inputs, 1)

    def linear(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return the linear prediction [n, C] of the standardised next numbers."""
        weights = self.stored["linear"]
        each = with_constant(inputs[:, : -len(weights)]) @ weights.permute(1, 0, 2).flatten(1)
        return each.view(len(each), len(weights), weights.shape[2])[
            torch.arange(len(each)), action_codes(actions)
        ]

    def error_features(self, hidden: Tensor) -> Tensor:
        return with_constant((hidden - self.stored["hidden_mean"]) @ self.stored["hidden_axes"])

    @cached_property
    def _precision(self) -> Tensor:
        """The inverse of the residuals' correlation, which tells how much likelier a shift makes each."""
        residuals = self.stored["residuals"]
        covariance = residuals.T @ residuals / len(residuals)
        return torch.linalg.inv(covariance + LEAST_VARIANCE * torch.eye(len(covariance)))

    @torch.no_grad()
    def draw(self, states: States, actions: Tensor, seed: int) -> Move:
        """Draw a next state for each row.

        The same seed gives the same random numbers, so that two runs differ only where they must.
        """
        stored, network, choosing = self.stored, self.network, self._choosing
        generator, inputs = torch.Generator().manual_seed(seed), self.inputs(states.values, actions)
        hidden = network.body(inputs)
        outputs, links = network.head(hidden), network.links * network.ordering
        slopes = torch.zeros_like(outputs)  # of the draw's log-likelihood in the outputs
        whole = _joined(states, stored["gated"])
        now = whole[:, stored["free"]]
        then, other = now.clone(), self.continuous.repeat(len(now), 1)
        chances, size = torch.rand(1 + len(choosing.share), len(now), generator=generator), network.shape[1]
        for k, column in enumerate(self.discrete.nonzero()[:, 0].tolist()):
            outcomes, here = choosing.columns(slice(k, k + 1)), now[:, column, None]  # type: ignore[arg-type]
            values, allowed = (each[:, 0] for each in outcomes.candidates(here))
            logits = outputs[:, k * size : (k + 1) * size].masked_fill(~allowed, -torch.inf)
            picked = pick(shares := logits.softmax(1), chances[1 + k])[:, None]
            slopes[:, k * size : (k + 1) * size] = torch.zeros_like(shares).scatter(1, picked, 1.0) - shares
            then[:, column], other[:, column] = values.gather(1, picked)[:, 0], picked[:, 0] == 0
            outputs += (
                outcomes.facts(here, then[:, column, None], picked == 0)[:, 0] @ links[3 * k : 3 * k + 3]
            )

        _, mean, log_scale, going_on = network.split(outputs)
        first, last = stored["bounds"][action_codes(actions)], stored["bounds"][action_codes(actions) + 1]
        residuals = stored["residuals"][
            first + (chances[0] * (last - first)).long().minimum(last - first - 1)
        ]
        standard = self.linear(inputs, actions) + stored["spread"] * (mean + log_scale.exp() * residuals)
        numbers = self._numbers
        drawn = numbers.mean + numbers.std * standard
        drawn = drawn.round().where(numbers.whole, drawn).clamp(numbers.low, numbers.high)
        then[:, self.continuous] = drawn.where(other[:, self.continuous], then[:, self.continuous])
        whole[:, stored["free"]] = then
        values = self.laws(states.values, actions, whole[:, : states.values.shape[1]])
        following = States(values, self._available(values, whole[:, values.shape[1] :]))

        in_mean = slopes.split(network.sizes, 1)[1]
        in_mean += other[:, self.continuous] * (residuals @ self._precision) / log_scale.exp()
        scores = partial(self._scores, self.error_features(hidden), slopes, (-going_on).sigmoid())
        return Move(following, going_on.sigmoid().double() * ~_is_last(self.schema, states.values), scores)

    def _scores(self, features: Tensor, slopes: Tensor, ending: Tensor) -> tuple[Tensor, Tensor]:
        errors = self.stored["errors"]
        used = errors.any(0).any(0)
        weights = errors[:, :, used].flatten(0, 1).T
        pieces = zip(slopes[:, used].split(PIECE_ROWS), features.split(PIECE_ROWS), strict=True)
        drawn = [(part @ weights).view(len(own), len(errors), -1) @ own[..., None] for part, own in pieces]
        return torch.cat(drawn)[..., 0].T, errors[:, :, -1] @ features.T * ending

    def _available(self, values: Tensor, flags: Tensor) -> Tensor:
        available = torch.ones(len(values), len(self.schema.actions), dtype=torch.bool)
        available[:, self.stored["gated"]] = flags > 0
        for action, position in _gates_in_state(self.schema).items():
            available[:, action] = values[:, position] != 0
        return available | ~available.any(1, keepdim=True)


def pick(chances: Tensor, uniform: Tensor) -> Tensor:
    """Return the position [n] at which each row's cumulative chances [n, K] pass its uniform number."""
    cumulative = chances.cumsum(1)
    return (cumulative <= (uniform * (1 - 1e-6))[:, None] * cumulative[:, -1:]).sum(1)


def _is_last(schema: Schema, states: Tensor) -> Tensor:
    """Say which states [n] lie in the last period of a life, after which it ends for certain."""
    if (life := schema.life) is None:
        return torch.zeros(len(states), dtype=torch.bool)
    return life.is_last(states[:, schema.state.index(life.column)])


def _gates_in_state(schema: Schema) -> dict[int, int]:
    """Map each action whose availability is a numeric state column to that column's position."""
    gates = {a: name for a, name in enumerate(schema.available) if name and name not in schema.categories}
    return {a: schema.state.index(name) for a, name in gates.items() if name in schema.state}


def _joined(states: States, gated: list[int]) -> Tensor:
    """Return the states followed by the availability of the `gated` actions, which moves as a column does."""
    return torch.cat([states.values, states.available[:, gated].double()], 1)


def learn_moves(
    schema: Schema, rows: Rows, laws: dict[str, Any], train: Callable[[MoveNetwork], None], seed: int = 0
) -> LearnedMoves:
    """Fit the model to rows whose weights are counts. `train` runs a Trainer on the network."""
    telling = rows.has_next & (rows.weight > 0) & ~_is_last(schema, rows.states)[rows.index]
    rows = replace(rows, held=held_counts(rows)).take(telling)
    if not rows.continues.any():
        raise ValueError(
            "The rows show no move from one state to the next, so their dynamics cannot be learned."
        )
    closed = (~rows.available.all(0)).nonzero()[:, 0].tolist()
    gated = [action for action in closed if action not in _gates_in_state(schema)]
    table = _joined(States(rows.states, rows.available), gated)
    free = [k for k in range(table.shape[1]) if k not in Laws(laws, schema).columns]
    now, then, going = table[:, free][rows.index], table[:, free][rows.next_index], rows.continues
    labels = [k >= len(schema.state) or schema.state[k] in schema.categories for k in free]
    outcomes = find_outcomes(now[going], then[going], rows.weight[going], labels)
    stored: dict[str, Any] = {"laws": laws, "gated": gated, "free": free, "outcomes": outcomes._asdict()}
    moves = LearnedMoves(schema, stored)

    held = held_counts(rows)
    examples = _examples(moves, rows, now, then, rows.weight - held)
    network = moves.network
    with torch.no_grad():
        network.head.bias[: network.sizes[0]] = outcomes.share[moves.discrete].clamp(min=1e-9).log().flatten()
        ends = rows.weight[~going].sum()
        network.head.bias[-1] = (rows.weight[going].sum() / ends).log() if ends else NEVER_ENDS
    network.set_moves(examples, rows.weight - held, held)
    if free or ends:
        train(network)
    if not ends:
        network.head.weight.data[-1], network.head.bias.data[-1] = 0.0, NEVER_ENDS
    stored["network"] = dict(network.state_dict())
    stored["gain"] = network.best_score - network.start_score
    _measure_residuals(moves, examples, rows, seed)
    return LearnedMoves(schema, stored)


def held_counts(rows: Rows) -> Tensor:
    """Return the counts [N] to hold out of training: those of the fit's held-out ids, or some at random."""
    if (rows.held * rows.continues).any() and ((rows.weight > rows.held) & rows.continues).any():
        return rows.held
    draws = torch.rand(len(rows), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return rows.weight * (draws <= draws.quantile(HELD_SHARE)) * (0.5 if len(rows) == 1 else 1.0)


def _examples(moves: LearnedMoves, rows: Rows, now: Tensor, then: Tensor, counts: Tensor) -> Examples:
    """Fit the linear predictions on these counts of the rows, and lay the moves out for the network."""
    outcomes, discrete, continuous = moves.outcomes, moves.discrete, moves.continuous
    inputs, n_actions = moves.inputs(rows.states[rows.index], rows.action), rows.available.shape[1]
    choosing, here, there = outcomes.columns(discrete), now[:, discrete], then[:, discrete]
    matches, other = choosing.matches(here, there), continuous.repeat(len(now), 1)
    other[:, discrete] = matches[:, :, 0]
    other = other[:, continuous] & rows.continues[:, None]
    standard = ((then - outcomes.mean) / outcomes.std)[:, continuous].float()

    features = with_constant(inputs[:, :-n_actions])
    linear = moves.stored["linear"] = torch.zeros(n_actions, features.shape[1], standard.shape[1])
    always = ~discrete[continuous]
    for columns in [always.nonzero()[:, 0], *(~always).nonzero()]:
        if len(columns):
            weight = counts * other[:, columns[0]]
            pooled = ridge(features, standard[:, columns], weight, 1.0)
            rest = standard[:, columns] - features @ pooled
            for action, mine in enumerate(action_codes(rows.action) == torch.arange(n_actions)[:, None]):
                linear[action][:, columns] = pooled + ridge(features[mine], rest[mine], weight[mine], POOLING)
    errors = (standard - moves.linear(inputs, rows.action)) * other
    weights = rows.weight.float()
    spread = moves.stored["spread"] = (
        (weights @ errors.square() / (weights @ other.float())).sqrt().clamp(min=1e-4)
    )
    facts = choosing.facts(here, there, matches[:, :, 0]).flatten(1)
    return Examples(
        inputs, facts, choosing.candidates(here)[1] | matches, matches, errors / spread, other, rows.continues
    )


@torch.no_grad()
def _measure_residuals(moves: LearnedMoves, examples: Examples, rows: Rows, seed: int) -> None:
    """Store a sample of each action's standardised residuals, and bootstrap replicates of the last layer."""
    stored, network, generator = moves.stored, moves.network, torch.Generator().manual_seed(0)
    log_chances, mean, log_scale, going_on = network(examples)
    residuals, other, going = (examples.targets - mean) / log_scale.exp(), examples.other, rows.continues

    filled, samples = residuals.clone(), []
    for column, known in enumerate(other.T):  # where a column took no other number, borrow a residual
        picks = torch.randint(int(known.sum()), (int((~known).sum()),), generator=generator)
        filled[~known, column] = residuals[known, column][picks]
    for action in range(rows.available.shape[1]):
        own = rows.weight * going * (action_codes(rows.action) == action)
        sample = filled[evenly(own if own.count_nonzero() >= 30 else rows.weight * going, RESIDUAL_ROWS)]
        samples.append(sample - sample.mean(0))
    stored["residuals"], stored["bounds"] = torch.cat(samples), RESIDUAL_ROWS * torch.arange(len(samples) + 1)

    hidden = network.body(examples.inputs)
    stored["hidden_mean"], stored["hidden_axes"] = whitening(hidden, ERROR_FEATURES)
    chances, survival = log_chances.exp() * going[:, None, None], going_on.sigmoid()[:, None]
    posterior = log_chances.masked_fill(~examples.matches, -1e4).softmax(2) * going[:, None, None]
    slopes = [(posterior - chances).flatten(1), other * residuals / log_scale.exp(), 0 * mean]
    curvatures = [chances.flatten(1), other / log_scale.exp().square(), 0 * mean]
    slope = torch.cat([*slopes, going[:, None].float() - survival], 1)
    curvature = torch.cat([*curvatures, survival * (1 - survival)], 1)
    used, features = (curvature > 1e-9).any(0), moves.error_features(hidden)
    used[-1] = True
    errors = last_layer_errors(features, slope[:, used], curvature[:, used], rows.weight, seed + 1)
    stored["errors"] = errors.new_zeros(*errors.shape[:2], len(used))
    stored["errors"][:, :, used] = errors


def evenly(weights: Tensor, n: int) -> Tensor:
    """Return n positions, each as often as its weight asks, to the nearest whole number."""
    levels = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    return torch.searchsorted(weights.cumsum(0) / weights.sum(), levels).clamp(max=len(weights) - 1)
