"""A dynamic game with private logit shocks, whose data come from one Markov perfect equilibrium."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.data.batch import Batch
from irl_lightning.data.ingest.game import action_values, player_states
from irl_lightning.data.ingest.splits import halve
from irl_lightning.data.rows import distinct
from irl_lightning.dp.games import MOST_VALUES, Game, Policies
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.games.forward import Forward, SimulatedMoments
from irl_lightning.estimators.games.iterations import Iterate, iterate
from irl_lightning.estimators.games.markets import count_moves, given_moves, locate_markets
from irl_lightning.estimators.games.payoffs import at, terms, with_rivals
from irl_lightning.losses import cloning_loss
from irl_lightning.nets.utility import Utility
from irl_lightning.parametric.estimation import Estimation, Inference, UtilityForm
from irl_lightning.parametric.first_stage import FirstStage
from irl_lightning.settings.arguments import NetworkChoice, check_option
from irl_lightning.stats.covariance import SANDWICH, Diagnosis, ScoreSums, diagnose
from irl_lightning.stats.likelihood import Maximum, contrasts, scores

ITERATIONS, PATHS, FOLDS, PIECE_STATES = 100, 2, 5, 4096


class DynamicGame(Estimator):
    """Players who move at once, and look ahead. It trains on a `PanelDataModule` with a `player` column.

    Args:
        discount: β, at least 0 and below 1.
        utility: A formula per action, linear in the parameters. It may read the market's state, the `player`
            and `previous` columns, and `rivals`: how many others take that same action now.
        parameters: The parameters' names. Their values do not matter.
        method: "epl" or "npl", which enumerate the states; or "bbl", which simulates and needs no grid.
        transitions: Of the market's state, which no player moves: "frequency", or one matrix over its
            distinct values in sorted order.
        first_stage: The policies to start from, or for BBL to simulate: "logit", "network", or your own
            module.
        fixed: Parameters to hold at given values.
        iterations: The most that EPL or NPL take; 100 by default. One gives the two-step estimator.
        paths: How many BBL simulates for each row and action, twice over; 2 by default.
        errors: "cluster", by market, or "bootstrap". EPL also has "bhhh" and "hessian".
        draws: How many times the bootstrap resamples the markets.
    """

    data_kind, tabulates, distributes = "game", False, False
    instead = "a game. Use params, conf_int, predict or counterfactual."
    transient: ClassVar[tuple[str, ...]] = ("_found",)
    markets: Tensor  # [X, d]: the distinct values of the market's state
    moves: Tensor  # [X, X]
    first_weights: Tensor
    values: Tensor  # [S, P, A]; empty for BBL
    visits: Tensor  # [S]: the data's; empty if the states are too many

    def __init__(
        self,
        *,
        discount: float,
        utility: dict[Any, str | float],
        parameters: dict[str, float] | None = None,
        method: str = "epl",
        transitions: Any = "frequency",
        first_stage: str | nn.Module = "logit",
        fixed: dict[str, float] | None = None,
        iterations: int | None = None,
        paths: int | None = None,
        errors: str = "cluster",
        draws: int = 200,
    ) -> None:
        super().__init__(discount, 1.0)
        check_option("method", method, ["epl", "npl", "bbl"])
        check_option("first_stage", first_stage, ["logit", "network"], module=True)
        check_option("errors", errors, ["cluster", "bootstrap", *(["bhhh", "hessian"] * (method == "epl"))])
        if isinstance(utility, nn.Module):
            raise ValueError("A game's utility is a formula for each action, as in {1: 'FC - RN * rivals'}.")
        unused = "iterations" if method == "bbl" else "paths"
        if self.arguments[unused] is not None:
            raise ValueError(f"{unused} does not apply to method={method!r}. Leave it out.")
        self.iterations, self.paths = (
            ITERATIONS if iterations is None else iterations,
            PATHS if paths is None else paths,
        )
        for name, count in (("iterations", self.iterations), ("paths", self.paths)):
            if not isinstance(count, int) or count < 1:
                raise ValueError(f"{name} must be a whole number of 1 or more; got {count!r}.")
        self.estimation = Estimation(UtilityForm(utility, parameters, fixed), errors, draws, linear_only=True)
        self.method, self.first_kind, self.given_moves = method, NetworkChoice(first_stage), None
        if isinstance(transitions, str):
            check_option("transitions", transitions, ["frequency"])
        else:
            self.given_moves = given_moves(transitions)
            self.arguments["transitions"] = self.hparams["transitions"] = [self.given_moves.tolist()]

    # ---- Building

    def build(self) -> None:
        self.estimation.build(self, with_rivals(self.schema))
        assert self.schema.players is not None
        self.n_players = len(self.schema.players.labels)
        self.first_stage = FirstStage(self.first_kind.value, self.schema, self.design)
        self.register_empty("markets", "moves", "first_weights", "values", "visits")

    @property
    def uses_gradients(self) -> bool:
        return self.first_stage.network is not None

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Of a first stage that is a network."""
        assert self.first_stage.network is not None
        return cloning_loss(self.first_stage.network(self.schema.flatten(batch.observations)), batch)

    def prepare(self, rows: Rows) -> None:
        self.estimation.reset(self)
        self.first_stage.prepare(rows)
        self.first_weights = self.values = self.visits = torch.zeros(0, dtype=torch.float64)
        own = self.data.panel.states[:, : -self.n_players - 2]
        self.markets = own[distinct(own.numpy())[0]]
        self.moves, cautions = count_moves(self.schema, self.markets, self.data.panel, self.given_moves)
        self.cautions += cautions
        if self.method != "bbl" or self.enumerable:
            game, (x, last, _) = self.game('Use method="bbl".'), self.parts(rows.states[rows.index])
            self.visits = torch.bincount(game.position(x, last), rows.weight, minlength=game.shape[0])

    # ---- The game

    @property
    def enumerable(self) -> bool:
        return (
            len(self.markets) * len(self.schema.actions) ** (self.n_players + 1) * self.n_players
            <= MOST_VALUES
        )

    def game(self, remedy: str = "", moves: Tensor | None = None) -> Game:
        n_actions = len(self.schema.actions)
        if not self.enumerable:
            raise ValueError(
                f"This game has {len(self.markets) * n_actions**self.n_players:,} states and "
                f"{self.n_players} players, too many to solve for an equilibrium. {remedy}"
            )
        return Game((self.moves if moves is None else moves).cpu(), self.n_players, n_actions, self.discount)

    def states_of(self, game: Game) -> Tensor:
        """Each player's [S, P, D]."""
        return player_states(self.schema, self.markets[game.market], game.last)

    def terms_of(self, game: Game, utility: Utility | None = None) -> Tensor:
        """The slopes in θ and the offset of the rewards [S, P, A, P, K + 1]."""
        table, position = terms(utility or self.utility, self.states_of(game))
        return table[position]

    def parts(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The market's position [n], the last actions' codes [n, P], and whose state each is [n]."""
        size, states = self.n_players, states.cpu()
        matches, who = states[:, -size:, None] == action_values(self.schema), states[:, -size - 2].long()
        x = locate_markets(self.markets, states[:, : -size - 2])
        bad = (
            (x < 0)
            | ~matches.any(2).all(1)
            | (states[torch.arange(len(x)), who - size] != states[:, -size - 1])
        )
        if bad.any():
            raise ValueError(
                f"This game has no state with {self.schema.describe(states[bad][0])}. Use a market state of "
                "the training data, and last actions that are actions and agree with each other."
            )
        return x, matches.byte().argmax(2), who

    def first_policies(self, stage: FirstStage, weights: Tensor) -> Policies:
        @torch.no_grad()
        def policies(x: Tensor, last: Tensor) -> Tensor:
            once, position = distinct(np.column_stack([x, last]))
            states = player_states(self.schema, self.markets[x[once]], last[once]).flatten(0, 1)
            logits = torch.cat([stage.logits(piece, weights) for piece in states.split(PIECE_STATES)])
            return logits.softmax(1).unflatten(0, (-1, self.n_players))[position]

        return policies

    def policies(self, x: Tensor, last: Tensor) -> Tensor:
        """The fitted `Policies`. BBL's are its first stage."""
        if self.values.numel():
            return self.values[self.game().position(x, last)].softmax(2)
        return self.first_policies(self.first_stage, self.first_weights)(x, last)

    # ---- The fit

    def solve(self) -> None:
        device = self.device
        self.cpu()  # all that follows is small, in float64, or drawn at random
        self.estimation.solve(self)
        self.to(device)

    def describe(self) -> dict[str, Any]:
        return self.estimation.describe(self)

    def estimate(self, times: Tensor | None = None) -> Maximum:
        panel = self.data.panel
        counted = torch.ones_like(panel.weight) if times is None else times
        moves = count_moves(self.schema, self.markets, panel, self.given_moves, counted)[0]
        weights = self.first_stage.weights(panel.collapse(counted))
        policies = self.first_policies(self.first_stage, weights)
        found = (self._simulate if self.method == "bbl" else self._iterate)(policies, moves, counted)
        if times is None:
            self._found, self.first_weights = found, weights
            self.values = found.values if isinstance(found, Iterate) else self.values
        return found.maximum if isinstance(found, Iterate) else Maximum(found.theta, True, 1)

    def _iterate(self, policies: Policies, moves: Tensor, times: Tensor) -> Iterate:
        panel, game = self.data.panel, self.game(moves=moves)
        x, last, who = self.parts(panel.states[panel.index])
        cells = (game.position(x, last), who, panel.action)
        counts = panel.weight.new_zeros(game.shape).index_put(cells, panel.weight * times, True)
        start, efficient = policies(game.market, game.last), self.method == "epl"
        return iterate(game, self.terms_of(game), counts, start, efficient=efficient, most=self.iterations)

    def _simulate(self, policies: Policies, moves: Tensor, times: Tensor) -> SimulatedMoments:
        panel, generator = self.data.panel, torch.Generator().manual_seed(self.data.shuffle_seed)
        (x, last, who), fold = self.parts(panel.states[panel.index]), halve(panel.group)[0] % FOLDS

        def values(under: Policies, rows: Tensor, now: Tensor) -> Tensor:
            simulator = Forward(self.utility, self.markets, moves, under, self.discount)
            return simulator.values(x[rows], who[rows], last[rows], now, self.paths, generator)

        every, profiles = torch.arange(len(panel)), panel.action.view(-1, self.n_players)
        taken = nn.functional.one_hot(profiles, len(self.schema.actions)).double()
        regressors = values(policies, every, taken[every // self.n_players])
        instruments, logit = torch.empty_like(regressors), FirstStage("logit", self.schema, self.design)
        logit.prepare(self.data.rows)
        for rows in (every[fold == k] for k in fold.unique()):
            others = self.first_policies(logit, logit.weights(panel.collapse(times.index_fill(0, rows, 0))))
            instruments[rows] = values(others, rows, others(x[rows], last[rows]))
        return SimulatedMoments(
            regressors, instruments, policies(x, last)[every, who], panel.action, panel.weight * times
        )

    def infer(self) -> Inference:
        panel, found, warnings = self.data.panel, self._found, []
        self.estimation.details |= {"Method": self.method.upper(), "Players": self.n_players}
        rows = torch.arange(len(panel))
        counts = panel.weight[:, None] * nn.functional.one_hot(panel.action, len(self.schema.actions))
        if isinstance(found, SimulatedMoments):
            policy, slopes = found.policy, found.slopes
            row_scores, information = found.scores(self.theta), found.information
        else:
            game, (x, last, who) = self.game(), self.parts(panel.states[panel.index])
            cells, table = (game.position(x, last), who), self.terms_of(game)
            policy, slopes = found.values.softmax(2)[cells], found.slopes[cells]
            # The scores move with θ through the equilibrium, which NPL's own slopes hold still.
            whole = game.slopes(at(table, self.theta), table[..., :-1], found.values)[cells]
            own, whole = (scores(policy, contrasts(each)) for each in (slopes, whole))
            row_scores = own[rows, panel.action]
            information = torch.einsum("na,nak,nal->kl", panel.weight[:, None] * policy, own, whole)
            if not found.maximum.converged:
                advice = (
                    'Use method="epl"'
                    if self.method == "npl"
                    else "Try another first stage, or more iterations"
                )
                warnings.append(
                    f"{self.method.upper()} did not converge in {found.maximum.iterations} iterations: the "
                    f"last moved a parameter or a probability by {found.change:.2g}, so the policies are not "
                    f"an equilibrium. {advice}."
                )
        diagnosis = diagnose(slopes, policy, counts, torch.ones_like(counts, dtype=torch.bool))
        return Inference(diagnosis, self._covariances(diagnosis, information, row_scores), warnings)

    def _covariances(
        self, diagnosis: Diagnosis, information: Tensor, row_scores: Tensor
    ) -> dict[str, Tensor]:
        every = ScoreSums.of(row_scores, self.data.panel).sandwiches(diagnosis, information)
        return every if self.method == "epl" else {kind: every[kind] for kind in ("cluster", SANDWICH)}

    # ---- Prediction

    def logits(self, states: Tensor) -> Tensor:
        if self.values.numel():
            x, last, who = self.parts(states)
            return self.values[self.game().position(x, last), who]
        if self.first_weights.numel():
            return self.first_stage.logits(states, self.first_weights)
        network = self.first_stage.network
        return states.new_zeros(len(states), len(self.schema.actions)) if network is None else network(states)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The reward is the one to expect, given the rivals' policies. BBL's Q lacks its level."""
        x, last, who = self.parts(states)
        simulator = Forward(self.utility, self.markets, self.moves, self.policies, self.discount)
        return self.logits(states), at(simulator.flows(x, last, who, self.policies(x, last)), self.theta)
