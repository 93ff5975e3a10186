"""Checks of a reward model's values on held-out rows. The choices cannot show whether those are right."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Schema
from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import masked, taken
from irl_lightning.models.reward import RewardModel
from irl_lightning.nets.anchors import at_positions
from irl_lightning.refine.fit_rows import FitRows
from irl_lightning.stats import bellman
from irl_lightning.stats.anchor_chain import effective_rows

MOST_ROWS = 100_000  # among which the anchor's are looked for
CHAIN_ROWS, FEWEST_EFFECTIVE_ROWS = 2_000, 60
CLEARLY = 3.0  # standard errors
NEGLIGIBLE = 0.01
WILD = 10  # times the squared TD error. A smaller ratio may only show that the other V is too flat.
TOLERATED = 0.03  # of σ plus the future term's size: a Bellman error below this does little harm


class Predictions(NamedTuple):
    """What a fitted model says of a batch's N rows, in units of σ."""

    reward: Tensor  # of the action taken
    future: Tensor  # β EV(s,a)
    anchor_future: Tensor  # β EV(s,a*)
    value: Tensor  # V(s)
    next_value: Tensor  # V(s′)
    ending: Tensor  # the chance that the episode ends with this row
    log_policy: Tensor
    contrasts: Tensor  # [N, C]: functions of the action, less their means under the policy


@dataclass
class ValueCheck:
    """The figures of one check, as plain numbers in units of σ."""

    square: float  # of the Bellman errors that differ between actions; unbiased, and so at times negative
    noise: float  # the standard error of that
    future: float  # the root mean square of β(EV(s,a) − EV(s,a*))
    choice: float  # the choices' negative log-likelihood, per row
    td_square: float  # the TD errors' mean square
    share_of_ends: float  # the part of that which comes from chance ends
    terminal_rows: float
    terminal_gap: float  # the mean of Q − r on those, beyond what chance ends account for
    terminal_noise: float  # the standard error of that
    reward_range: list[float]
    value_range: list[float]
    runs_away: bool  # V is far beyond anything that the flows in these rows could add up to

    @property
    def error(self) -> float:
        return max(self.square, 0.0) ** 0.5

    @property
    def fails(self) -> bool:
        """Whether the values have run away, or have errors both beyond chance and large enough to matter."""
        passes = self.square <= CLEARLY * self.noise or self.error <= TOLERATED * (1 + self.future)
        return self.runs_away or not passes

    @property
    def fails_at_ends(self) -> bool:
        return abs(self.terminal_gap) > max(CLEARLY * self.terminal_noise, TOLERATED * (1 + self.future))

    def is_worse_than(self, other: "ValueCheck") -> bool:
        """Say whether its Bellman errors exceed the other's beyond chance, or its TD errors by far."""
        slack = CLEARLY * min(self.noise, other.noise) + NEGLIGIBLE**2
        steady = self.td_square <= WILD * other.td_square + TOLERATED**2
        return not (steady and self.square <= max(other.square, 0.0) + slack)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self) | {"error": self.error, "fails": self.fails, "fails_at_ends": self.fails_at_ends}


def _of_every_action(model: RewardModel, batch: Batch, states: Tensor, later: Tensor) -> Predictions:
    """Predict from tables over the discrete actions, which the closed form may have replaced."""
    q, reward = (each / model.scale for each in model(states))
    next_q, future = model(later)[0] / model.scale, q - reward
    log_p = masked(q, batch.available).log_softmax(1)
    surprises = torch.nn.functional.one_hot(batch.actions, q.shape[1]) - log_p.exp()
    logits = model.values.survival and model.values(states, batch.actions).logits
    return Predictions(
        reward=taken(reward, batch),
        future=taken(future, batch),
        anchor_future=at_positions(future, model.closed_form.slots.anchors(states)),
        value=masked(q, batch.available).logsumexp(1),
        next_value=masked(next_q, batch.next_available).logsumexp(1),
        ending=0 * q[:, 0] if logits is None else (-logits).sigmoid(),
        log_policy=taken(log_p, batch),
        # The first is the future term's own contrast, which shows most plainly if that is too flat.
        contrasts=torch.cat([(surprises * future).sum(1, keepdim=True), surprises[:, 1:]], 1),
    )


def _of_taken_actions(model: Any, batch: Batch, states: Tensor, later: Tensor) -> Predictions:
    """Predict at the continuous actions that the rows took."""
    outputs, density, actions = model.outputs(states), model.actions.density, batch.actions.double()
    value, anchor_future = model.value(states, outputs)
    outlook = model.values(states, model.actions.code(actions))
    future = model.discount * model.values.expected(outlook)
    log_policy, (peaks, _, shares) = density.log_prob(outputs, actions), density.draw_each(outputs, True)
    return Predictions(
        reward=value + log_policy - future,
        future=future,
        anchor_future=anchor_future,
        value=value,
        next_value=model.value(later, model.outputs(later))[0],
        ending=0 * value if outlook.logits is None else (-outlook.logits).sigmoid(),
        log_policy=log_policy,
        contrasts=density.standardise(actions) - (shares[..., None] * peaks).sum(1),
    )


def state_features(schema: Schema, states: Tensor) -> Tensor:
    """Return the standardised columns or, if those are many, some fixed random mixtures of them."""
    mean, std = (states.new_tensor(each) for each in (schema.mean, schema.std))
    columns = ((states - mean) / std).clamp(-3, 3)
    if (size := columns.shape[1]) < bellman.MOST_STATE_FEATURES:
        return columns
    draws = torch.Generator().manual_seed(0)
    return columns @ torch.randn(size, bellman.MOST_STATE_FEATURES, generator=draws, device="cpu").to(columns)


def check_values(model: RewardModel, rows: FitRows) -> ValueCheck:
    """Check the values on the held-out rows of all the ranks, or on training rows if none is held out."""
    moments, sums, extremes = [], [], []
    predict = _of_taken_actions if model.closed_form is None else _of_every_action
    for batch in rows.checked_batches():
        states = model.schema.flatten(batch.observations)
        said = predict(model, batch, states, model.schema.flatten(batch.next_observations))
        counts = batch.weights.double() * rows.rescale
        known, ended = counts * batch.has_next, batch.has_next & ~batch.continues
        errors = model.discount * batch.continues * said.next_value - said.future
        of_state = state_features(model.schema, states)
        moments.append(bellman.moments(errors, bellman.features(said.contrasts, of_state), known))
        at_ends = said.future * (ended.double() - said.ending)
        figures = [
            (said.future - said.anchor_future).square(),
            errors.square(),
            ended,
            at_ends,
            at_ends.square(),
        ]
        totals = [counts.sum(), known.sum(), -counts @ said.log_policy]
        sums.append(torch.stack([*totals, *(known @ each.double() for each in figures)]))
        seen = torch.stack([said.reward, said.value, said.value - said.anchor_future], 1)
        extremes += [seen.amin(0, keepdim=True), seen.amax(0, keepdim=True)] if len(seen) else [seen]
    total = rows.all_reduce(torch.stack(sums).sum(0)).tolist()
    n_rows, known_rows, choice, future, squares, ends, gap, gap_squares = total
    known_rows, table = max(known_rows, 1e-300), rows.gather(torch.cat(extremes))
    error = bellman.bellman_error(rows.all_reduce(torch.stack(moments).sum(0)).cpu(), known_rows)
    rewards, values, flows = torch.stack([table.amin(0), table.amax(0)], 1).tolist()
    most = 2 * max(map(abs, flows)) / (1 - model.discount)  # twice, for the states that these rows lack
    return ValueCheck(
        *error,
        future=(future / known_rows) ** 0.5,
        choice=choice / n_rows,
        td_square=squares / known_rows,
        share_of_ends=gap_squares / max(squares, 1e-300),
        terminal_rows=ends,
        terminal_gap=gap / ends if ends else 0.0,
        terminal_noise=gap_squares**0.5 / ends if ends else 0.0,
        reward_range=rewards,
        value_range=values,
        runs_away=max(map(abs, values)) > most,
    )


def anchor_support(model: RewardModel, rows: FitRows, share: float) -> dict[str, float]:
    """Count the rows that take a discrete anchor, and how many of those the values effectively rest on.

    Args:
        share: The anchor's share of the choices.
    """
    some = rows.sample(min(round(CHAIN_ROWS / max(share, 1e-3)), MOST_ROWS))
    some = rows.in_counts(
        some.take(some.has_next & (some.action == model.closed_form.slots.anchors(some.states)[some.index]))
    )
    features = model.values.body.hidden(some.states)
    columns = [features[some.index], features[some.next_index], some.weight[:, None], some.continues[:, None]]
    table = rows.gather(torch.cat([each.double() for each in columns], 1)).cpu()
    if not len(table):
        return {}
    sizes = [features.shape[1], features.shape[1], 1, 1]
    here, there, counts, goes_on = table[:: 1 + len(table) // (2 * CHAIN_ROWS)].split(sizes, 1)
    effective = effective_rows(here, there, counts[:, 0], goes_on[:, 0], model.discount) / float(counts.sum())
    return {"anchor_rows": share * rows.size, "effective_rows": effective * share * rows.size}


def leads_out(found: dict[str, Any]) -> bool:
    """Say whether these findings of `anchor_support` leave the values resting on too few rows."""
    return found.get("effective_rows", FEWEST_EFFECTIVE_ROWS) < FEWEST_EFFECTIVE_ROWS
