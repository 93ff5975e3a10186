"""Markov perfect equilibria of a finite game, whose players move at once with private logit shocks.

A state is the market's own, which no player moves, and every player's last action. There are X·J = S of them,
for the J = Aᴾ profiles of actions. The choice values v [S, P, A] are an equilibrium where v = Φ(v):

    Φ(v)[s, i, a] = E[r_i + β·logsumexp v[s′, i]], over the rivals' choices by softmax v[s], and over s′.

Rewards come as `flows` [S, P, A, P]: a player's, for an action, when so many rivals take that action too.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.krylov import solve_deflated

MOST_VALUES = 10_000  # the chain of the states is dense, and at worst so is the Jacobian
DENSE_VALUES = 800  # up to so many, factorising the whole Jacobian is quicker than iterating
KRYLOV_TOLERANCE, KRYLOV_STEPS = 1e-10, 600
TOLERANCE, NEWTON_STEPS, SMALLEST_STRIDE, RESPONSES = 1e-10, 8, 2**-10, 3000
LONGEST_STEP = 1.0  # of Newton's, in any log-odds; a longer one may land on another equilibrium

# From the markets' states [n] and the last actions [n, P] to every player's policy [n, P, A].
Policies = Callable[[Tensor, Tensor], Tensor]


def rival_counts(policies: Tensor) -> Tensor:
    """The chance [..., A, R + 1] that so many of R rivals take each action, from policies [..., R, A]."""
    chances = policies.new_zeros(*policies.shape[:-2], policies.shape[-1], policies.shape[-2] + 1)
    chances[..., 0] = 1
    for policy in policies.unbind(-2):
        chances = torch.lerp(chances, chances.roll(1, -1), policy[..., None])
    return chances


def draw(chances: Tensor, uniform: Tensor) -> Tensor:
    """A position along the last axis, for each uniform number."""
    return (chances.cumsum(-1)[..., :-1] < uniform[..., None]).sum(-1)


def play(
    policies: Policies,
    moves: Tensor,
    x: Tensor,
    last: Tensor,
    periods: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """The markets' states [T, n], and the actions [T + 1, n, P] from `last` on."""
    generator, states, actions = torch.Generator().manual_seed(seed), [], [last]
    for _ in range(periods):
        states.append(x)
        actions.append(draw(policies(x, actions[-1]), torch.rand(last.shape, generator=generator)))
        x = draw(moves[x], torch.rand(len(x), generator=generator))
    return torch.stack(states), torch.stack(actions)


class Equilibrium(NamedTuple):
    values: Tensor
    continuous: bool  # whether an unbroken path of equilibria leads to it from the start


class Game:
    """All but the rewards. `moves` [X, X] are the market's."""

    def __init__(self, moves: Tensor, n_players: int, n_actions: int, discount: float) -> None:
        self.moves, self.discount = moves, discount
        self.profiles = torch.tensor(list(product(range(n_actions), repeat=n_players)))  # [J, P]
        self.takes = one_hot(self.profiles, n_actions).double()  # [J, P, A]
        self.rivals = (self.profiles[:, :, None] == self.profiles[:, None]).sum(2) - 1  # [J, P]
        self.players = torch.arange(n_players)
        self.shape = (len(moves) * len(self.profiles), n_players, n_actions)
        self.market = torch.arange(self.shape[0]) // len(self.profiles)  # [S]
        self.last = self.profiles.repeat(len(moves), 1)  # [S, P]

    def position(self, x: Tensor, last: Tensor) -> Tensor:
        """Of the states with the markets' own [n], and the last actions [n, P]."""
        return x * len(self.profiles) + (last * self.shape[2] ** self.players.flip(0)).sum(-1)

    def _beliefs(self, policy: Tensor) -> Tensor:
        """The chance [X, P, J, A, J] of each profile, by the market, player, last profile and own action."""
        n_markets, (_, n_players, n_actions) = len(self.moves), self.shape
        own, sure = (
            torch.eye(n_players).bool()[:, None, None, :, None],
            torch.eye(n_actions).to(policy)[:, None],
        )
        factors = torch.where(own, sure, policy.reshape(n_markets, 1, -1, 1, n_players, n_actions))
        chances, *others = factors.unbind(4)[::-1]
        for factor in others:
            chances = (factor[..., None] * chances[..., None, :]).flatten(-2)
        return chances

    def _later(self, worth: Tensor) -> Tensor:
        """The discounted worth [X, P, J, K] of the state that follows each profile, from [S, P, K]."""
        later = self.discount * self.moves @ worth.reshape(len(self.moves), -1)
        return later.view(len(self.moves), len(self.profiles), *worth.shape[1:]).transpose(1, 2)

    def _future(self, beliefs: Tensor, worth: Tensor) -> Tensor:
        """The same after each of a player's own actions [S, P, A, K]."""
        future = beliefs.flatten(2, 3) @ self._later(worth)
        return future.unflatten(2, (-1, self.shape[2])).transpose(1, 2).flatten(0, 1)

    def expect(self, flows: Tensor, worth: Tensor, policy: Tensor) -> Tensor:
        """Each action's reward and the worth of the next state [S, P, A, ...], against the rivals' policy."""
        now = self.expected_flows(flows, policy)
        return now + self._future(self._beliefs(policy), worth.reshape(*self.shape[:2], -1)).reshape_as(now)

    def expected_flows(self, flows: Tensor, policy: Tensor) -> Tensor:
        others = (self.players[:, None] + self.players[1:]) % len(self.players)
        return torch.einsum("sian,sian...->sia...", rival_counts(policy[:, others]), flows)

    def respond(self, flows: Tensor, values: Tensor) -> Tensor:
        """Φ."""
        return self.expect(flows, values.logsumexp(2), values.softmax(2))

    def chain(self, policy: Tensor) -> Tensor:
        """The moves [S, S] between states."""
        joint = policy[:, self.players, self.profiles].prod(2)
        return (self.moves[self.market][:, :, None] * joint[:, None]).flatten(1)

    def evaluate(self, terms: Tensor, policy: Tensor) -> Tensor:
        """The choice values if all follow the policy. A last axis holds the slopes in θ, and an offset."""
        now = (policy[..., None] * self.expected_flows(terms, policy)).sum(2)
        now[..., -1] -= policy.xlogy(policy).sum(2)
        system = torch.eye(len(policy), dtype=policy.dtype) - self.discount * self.chain(policy)
        return self.expect(terms, torch.linalg.solve(system, now.flatten(1)).view_as(now), policy)

    def divide(self, flows: Tensor, values: Tensor, by: Tensor) -> Tensor:
        """(I − ∂Φ/∂v)⁻¹ `by`, which is [S, P, A, ...]."""
        policy, columns = values.softmax(2), by.reshape(*self.shape, -1)
        beliefs = self._beliefs(policy)
        reactions = self._reactions(flows, values, beliefs)
        if values.numel() > DENSE_VALUES:
            with suppress(ConvergenceError):  # the Jacobian is all but singular where a path folds back
                return self._divide_iteratively(policy, beliefs, reactions, columns).reshape_as(by)
        return self._divide_densely(policy, beliefs, reactions, columns).reshape_as(by)

    def _reactions(self, flows: Tensor, values: Tensor, beliefs: Tensor) -> Tensor:
        """The part of ∂Φ/∂v [S, P, A, P, A] that comes from the rivals' choices in the same state."""
        now = flows[:, self.players[:, None], self.profiles.T, self.rivals.T]  # [S, P, J]
        payoffs = now + self._later(values.logsumexp(2, keepdim=True))[self.market, :, :, 0]
        paid = beliefs.transpose(1, 2).flatten(0, 1) * payoffs[:, :, None]  # [S, P, A, J]
        reactions = (paid @ self.takes.flatten(1)).unflatten(3, self.shape[1:])
        reactions -= paid.sum(3)[..., None, None] * values.softmax(2)[:, None, None]
        reactions[:, self.players, :, self.players] = 0
        return reactions

    def _divide_iteratively(self, policy: Tensor, beliefs: Tensor, reactions: Tensor, by: Tensor) -> Tensor:
        """Solve exactly for the future, which all the players share, and iterate only on the reactions.

        The steps that it takes then depend on the rivalry, and hardly on the discount or the game's size.
        """
        system = torch.eye(len(policy), dtype=policy.dtype) - self.discount * self.chain(policy)
        inverse, blocks = torch.linalg.inv(system), reactions.flatten(3).flatten(1, 2)

        def with_future(now: Tensor) -> Tensor:
            mean = (policy[..., None] * now.view_as(by)).sum(2)
            return now.view_as(by) + self._future(beliefs, (inverse @ mean.flatten(1)).view_as(mean))

        found = solve_deflated(
            lambda now: (blocks @ with_future(now).flatten(1, 2)).flatten(0, 1),
            by.flatten(0, 2),
            1.0,
            stochastic=False,
            transposed=False,
            tol=KRYLOV_TOLERANCE,
            max_iter=KRYLOV_STEPS,
        )
        return with_future(found)

    def _divide_densely(self, policy: Tensor, beliefs: Tensor, reactions: Tensor, by: Tensor) -> Tensor:
        size, states = policy.numel(), torch.arange(len(policy))
        system = torch.eye(size, dtype=policy.dtype).view(*self.shape, *self.shape)
        system[states, :, :, states] -= reactions
        for i in self.players:
            reached = torch.einsum("sx,saj->saxj", self.moves[self.market], beliefs[:, i].flatten(0, 1))
            system[:, i, :, :, i] -= self.discount * reached.flatten(2)[..., None] * policy[:, i]
        return torch.linalg.solve_ex(system.view(size, size), by.flatten(0, 2))[0]

    def slopes(self, flows: Tensor, features: Tensor, values: Tensor) -> Tensor:
        """How an equilibrium moves [S, P, A, K] with parameters that have these features in the flows."""
        return self.divide(flows, values, self.expected_flows(features, values.softmax(2)))

    def polish(self, flows: Tensor, values: Tensor) -> Tensor | None:
        """The equilibrium next to these values, by Newton's method; None if there is none so near."""
        for _ in range(NEWTON_STEPS):
            gap = self.respond(flows, values) - values
            if gap.abs().max() < TOLERANCE * (1 + values.abs().max()):
                return values
            after = values + self.divide(flows, values, gap)
            policy, change = values.softmax(2), after.log_softmax(2) - values.log_softmax(2)
            if not (change.abs() * (policy + after.softmax(2)).clamp(max=0.25)).max() < LONGEST_STEP / 4:
                return None
            values = after
        return None

    def settle(self, flows: Tensor, values: Tensor) -> Tensor:
        """An equilibrium that damped best responses lead to."""
        for step in range(RESPONSES):
            if step % 100 == 0 and (found := self.polish(flows, values)) is not None:
                return found
            values = values.lerp(self.evaluate(flows[..., None], values.softmax(2))[..., 0], 0.2)
        raise ConvergenceError("No equilibrium was found, by Newton's method or by best responses.")

    def follow(self, values: Tensor, before: Tensor, after: Tensor) -> Equilibrium:
        """From an equilibrium of some flows, as they change little by little into others."""
        done, stride, continuous = 0.0, 0.5, True
        while done < 1:
            goal = min(done + stride, 1.0)
            found = self.polish(before.lerp(after, goal), values)
            if found is None and stride <= SMALLEST_STRIDE:  # the path folds back here
                found, continuous = self.settle(before.lerp(after, goal), values), False
            if found is None:
                stride /= 2
            else:
                values, done, stride = found, goal, 1.5 * stride
        return Equilibrium(values, continuous)

    def long_run(self, policy: Tensor, start: Tensor) -> Tensor:
        """The distribution [S] that the states tend to, on average, from the `start`."""
        system = torch.eye(len(policy), dtype=policy.dtype) - (1 - 1e-9) * self.chain(policy)
        visits = torch.linalg.solve(system.T, start).clamp(min=0)
        return visits / visits.sum()
