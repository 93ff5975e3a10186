"""Whether a critic has converged, judged by how far its answers still move.

No loss can say so, since the critic's target and its rows change as it learns. Nor can the last steps, whose
falling learning rate stills any network. So the final answers are held against those from the middle of the
fit, averaged over several steps to take out their jitter.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.nets.modes import evaluating, without_autocast
from irl_lightning.objectives.online import TARGET_RATE

PROBED_ROWS = 256
LEAST_GAP, SPACING = 25, 1.05  # between two notes: in steps, and as a ratio
MIDDLE = (0.4, 0.6)  # as shares of the fit's steps
# In fewer steps, the second half holds under five backups of the target network, and shows nothing.
FEWEST_STEPS = round(10 / TARGET_RATE)
STILL_REWARD, STILL_POLICY = 0.25, 0.1


class Note(NamedTuple):
    """A model's answers on some of the expert's rows."""

    step: int
    reward: Tensor
    log_policy: Tensor


class Drift:
    """Notes the answers of an estimator that keeps `observed` rows. They are the same on every rank.

    Args:
        from_zero: The reward's level means something, so its size is measured from 0 and not from its mean.

    Attributes:
        notes: The first note, and those that may yet lie in the middle of the fit.
    """

    def __init__(self, *, from_zero: bool = False) -> None:
        self.from_zero = from_zero
        self.notes: list[Note] = []

    def follow(self, estimator: Any) -> None:
        """Take a note before this step, if one is due."""
        step, last = estimator.schedule.position.steps, self.notes[-1].step if self.notes else None
        if last is None or step >= max(last + LEAST_GAP, last * SPACING):
            self.notes[1:] = [note for note in self.notes[1:] if note.step >= MIDDLE[0] * step]
            self.notes.append(_note(estimator))

    def save(self, entry: dict[str, Any]) -> None:
        """Add the notes to the estimator's entry in a checkpoint, if a fit can resume from that."""
        if "fit" in entry:
            entry["fit"]["drift"] = [list(note) for note in self.notes]

    def load(self, entry: dict[str, Any]) -> None:
        """Take up the notes that `save` left in a checkpoint's entry."""
        notes = entry.get("fit", {}).get("drift", [])
        self.notes = [Note(step, reward.cpu(), policy.cpu()) for step, reward, policy in notes]

    def findings(self, estimator: Any) -> dict[str, Any]:
        """Return whether the fit has `converged`, with its `details` and `warnings`."""
        now = _note(estimator)
        middle = [note for note in self.notes if MIDDLE[0] <= note.step / max(now.step, 1) <= MIDDLE[1]]
        if now.step < FEWEST_STEPS or not middle:
            return _verdict(
                {},
                f"its {now.step:,} steps are too few to show that the critic has settled. Train for "
                f"{max(2 * now.step, FEWEST_STEPS):,} steps or more.",
            )
        size = _root_mean_square(now.reward) if self.from_zero else now.reward.std(correction=0)
        if not (self.notes[0].step or estimator.warm):  # a network that hardly learns moves little too
            size = size.minimum(_root_mean_square(now.reward - self.notes[0].reward))
        reward = float(
            _root_mean_square(now.reward - torch.stack([n.reward for n in middle]).mean(0))
            / size.clamp(min=1e-12)
        )
        policy = float((now.log_policy - torch.stack([n.log_policy for n in middle]).mean(0)).abs().mean())
        details = {"Drift of the reward": reward, "Drift of the policy": policy}
        if reward <= STILL_REWARD and policy <= STILL_POLICY:
            return _verdict(details)
        advice = " With an anchor_action, a fit stops by itself." * ("anchor_action" in estimator.arguments)
        return _verdict(
            details,
            f"in the second half of its {now.step:,} steps, the reward still moved by {reward:.0%} of its "
            f"size, and the log-likelihood of an expert's action by {policy:.2g}. A larger max_steps may "
            "help, but a critic need not settle, and its policy can be good all the same: judge that by its "
            f"returns, with irl.Rollouts.{advice}",
        )


def _verdict(details: dict[str, float], doubt: str = "") -> dict[str, Any]:
    warnings = [f"The fit stopped before it converged: {doubt}"] if doubt else []
    return {"converged": not doubt, "details": details, "warnings": warnings}


def _note(estimator: Any) -> Note:
    model, rows, device = estimator.reward_model, estimator.observed, estimator.device
    some = slice(None, None, -(-len(rows) // PROBED_ROWS))
    index, actions = rows.index[some], rows.action[some].to(device)
    states, available = rows.states[index].to(device), rows.available[index].to(device)
    with evaluating(model), without_autocast(device):
        log_policy = model.actions.log_policy(model.outputs(states), actions, available)
        if controls := estimator.schema.controls:  # the actions of other rows stand for those not taken
            tried = (actions, actions.roll(len(actions) // 2, 0))
            reward = torch.cat([model.at_actions(states, each)["reward"] for each in tried])
            log_policy = log_policy / len(controls)
        else:
            reward = model(states)[1][available]
    return Note(estimator.schedule.position.steps, reward.cpu().float(), log_policy.cpu().float())


def _root_mean_square(gaps: Tensor) -> Tensor:
    return gaps.square().mean().sqrt()
