"""The network of the learned dynamics, and its training by maximum likelihood."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from irl_lightning.data.batches import Batches

WIDTH, BATCH_ROWS, EPOCH_STEPS, RATE, DECAY = 128, 512, 100, 4e-3, 0.05
MOST_EPOCHS, HALVINGS, LEAST_GAIN = 60, 4, 1e-3  # the gain is in nats a move
SCORED_ROWS = 20_000


class Examples(NamedTuple):
    """Observed moves, with F columns that have several outcomes and C that take other numbers."""

    inputs: Tensor  # [n, I] the state and the action
    facts: Tensor  # [n, 3F]
    allowed: Tensor  # [n, F, K]
    matches: Tensor  # [n, F, K]
    targets: Tensor  # [n, C] what a linear model leaves of the next values, in its standard errors
    other: Tensor  # [n, C] bool: the column took another number than its outcomes give
    continues: Tensor  # [n] bool

    def take(self, rows: Tensor) -> "Examples":
        return Examples(*(each[rows] for each in self))


class MoveNetwork(LightningModule):
    """Gives each outcome's chance, the mean and scale of other numbers, and the end's chance.

    A column's outputs also depend on the outcomes of the columns before it, so that moves may be correlated.
    Training halves the rate whenever the held-out likelihood stalls, and ends on the best weights.
    """

    ordering: Tensor

    def __init__(self, n_inputs: int, n_discrete: int, n_outcomes: int, n_continuous: int) -> None:
        super().__init__()
        self.shape, self.sizes = (
            (n_discrete, n_outcomes),
            [n_discrete * n_outcomes, n_continuous, n_continuous, 1],
        )
        self.body = nn.Sequential(nn.Linear(n_inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
        self.head = nn.Linear(WIDTH, sum(self.sizes))
        self.links = nn.Parameter(torch.zeros(3 * n_discrete, sum(self.sizes)))
        for each in self.head.parameters():
            nn.init.zeros_(each)
        columns = torch.arange(n_discrete)
        turn = torch.cat([columns.repeat_interleave(n_outcomes), torch.full((2 * n_continuous,), n_discrete)])
        earlier = columns.repeat_interleave(3)[:, None] < nn.functional.pad(turn, (0, 1))
        self.register_buffer("ordering", earlier, persistent=False)

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the logits [n, F, K], the means and log scales [n, C], and the logit of going on [n]."""
        logits, mean, log_scale, going_on = outputs.split(self.sizes, 1)
        return logits.reshape(len(outputs), *self.shape), mean, 3 * (log_scale / 3).tanh(), going_on[:, 0]

    def forward(self, moves: Examples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        outputs = self.head(self.body(moves.inputs)) + moves.facts @ (self.links * self.ordering)
        logits, *rest = self.split(outputs)
        return logits.masked_fill(~moves.allowed, -1e4).log_softmax(2), *rest  # type: ignore[return-value]

    def log_likelihood(self, moves: Examples) -> Tensor:
        """Return each move's log-likelihood [n], up to a constant."""
        log_chances, mean, log_scale, going_on = self(moves)
        discrete = log_chances.masked_fill(~moves.matches, -1e4).logsumexp(2).sum(1)
        continuous = (
            moves.other * (0.5 * ((moves.targets - mean) / log_scale.exp()).square() + log_scale)
        ).sum(1)
        ending = nn.functional.logsigmoid(going_on.where(moves.continues, -going_on))
        return moves.continues * (discrete - continuous) + ending

    def set_moves(self, moves: Examples, training: Tensor, held: Tensor) -> None:
        """Take the moves, with their weights [n] for training and for the choice of when to stop."""
        scored = held.nonzero()[:, 0]
        scored = scored[:: 1 + len(scored) // SCORED_ROWS]
        self._moves, self._cumulative = moves, training.cumsum(0) / training.sum()
        self._held, self._held_shares = moves.take(scored), (held[scored] / held[scored].sum()).float()
        self._stalls, self.start_score = 0, self._score()
        self.best_score, self._best = self.start_score, deepcopy(self.state_dict())

    @torch.no_grad()
    def _score(self) -> float:
        return float(self._held_shares @ self.log_likelihood(self._held))

    def train_dataloader(self) -> Batches:
        def epoch() -> Iterator[Examples]:
            draws = torch.rand(EPOCH_STEPS, BATCH_ROWS, dtype=torch.float64)
            rows = torch.searchsorted(self._cumulative, draws).clamp(max=len(self._cumulative) - 1)
            return map(self._moves.take, rows)

        return Batches(epoch, lambda: EPOCH_STEPS)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), RATE, weight_decay=DECAY, fused=True)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def training_step(self, batch: Examples) -> Tensor:
        return -self.log_likelihood(batch).mean()

    def on_train_epoch_end(self) -> None:
        score = self._score()
        if not score > self.best_score + LEAST_GAIN:
            self._stalls += 1
            self.trainer.optimizers[0].param_groups[0]["lr"] /= 2
            self.trainer.should_stop = self._stalls > HALVINGS
        if score > self.best_score:
            self.best_score, self._best = score, deepcopy(self.state_dict())

    def on_train_end(self) -> None:
        self.load_state_dict(self._best)
        del self._moves, self._held, self._best
