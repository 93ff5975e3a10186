"""The numbers that steer a default fit of a network. A run's checkpoint and summary record them.

`python scripts/benchmark.py ablations` measures what the main ones are worth.
"""

from dataclasses import dataclass


@dataclass
class Recipe:
    """Sizes count distinct rows, and prices are in nats."""

    # The widths of the default MLP, each from so many rows on.
    hidden: tuple[tuple[int, tuple[int, ...]], ...] = (
        (0, (64, 32)),
        (5_000, (96, 96)),
        (200_000, (128, 128)),
    )

    # Batches.
    full_batch_rows: int = 1024  # up to so many rows make one batch
    batches: int = 100  # of a pass over a table, within the two sizes below
    control_batches: int = 250  # the same for continuous actions
    tensor_batches: int = 20  # the same for images and sequences, whose rows cost far more
    batch_rows: tuple[int, int] = (256, 4096)
    tensor_batch_rows: tuple[int, int] = (32, 256)

    # AdamW.
    rate: float = 3e-3
    full_batch_rate: float = 1e-2
    tensor_rate: float = 1e-3
    most_rate_growth: float = 3.0  # the rate grows as the root of the number of devices, up to this
    decay: float = 0.1
    decay_rows: int = 50_000  # beyond these the decay fades, as a prior would
    value_decay: float = 0.3  # for the value network on images, or on a user's module
    averaged_steps: int = 200  # the span of the moving average of the weights

    # The search for the policy.
    steps_between_scores: tuple[int, int] = (25, 500)  # an epoch, within these; the first is an epoch's least
    patience: int = 3  # scores without a gain
    most_scores: int = 40  # the search ends after these or after `most_epochs`, whichever takes longer
    most_epochs: int = 20
    gain: float = 3.0  # a smaller gain over all the rows is not worth training on for
    overfit: float = 13.0  # a loss over all the rows that counts as overfitting; about 2 on the held-out ones
    last_stage: tuple[int, int] = (8, 800)  # the passes of "all rows", and the most steps that those may take
    logit_rows: int = 8_000  # a network starts at a static logit on up to so many rows
    logit_weights: int = 48  # and with up to so many weights

    # The prior that favours few mixtures of the columns.
    prior_inputs: int = 8  # it takes so many inputs and rows
    prior_rows: int = 1_500
    direction_price: float = 8.0
    strength: tuple[float, float] = (1.2, 0.01)  # the policy's, at first and at the least
    fading: tuple[float, float] = (0.98, 0.5)  # of that, after a score, and after two without a gain
    warm_up: tuple[int, int] = (3, 300)  # passes, and most steps; at once, it would silence the first layer
    value_strength: float = 2.0

    # The values. A backup is as many steps as their target network takes to catch up.
    backups_per_pass: int = 3
    least_backup_steps: int = 12
    backups: tuple[int, int] = (15, 100)  # at the full rate: the fewest and the most
    backups_between_checks: int = 5
    cooling_backups: int = 20
    still: float = 0.01  # of σ plus its size: a future term that changes by less between checks has settled
    live_share: float = 0.5  # of the V(s′) in GLADIUS's min-max; the rest is the target network's


RECIPE = Recipe()
