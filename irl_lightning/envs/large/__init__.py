"""Families of problems with large states and an exact reward. A seed draws each problem's shape."""

from collections.abc import Callable

from irl_lightning.envs.base import check_count
from irl_lightning.envs.large.continuous import Continuous, Mixtures, RareAnchor, Skewed
from irl_lightning.envs.large.finite import Images, Mixed, OnGrid, Readings
from irl_lightning.envs.large.lasting import Binary, Careers, Digits, Ends, Factored, ManyActions
from irl_lightning.envs.large.patient import Fleet, Savings, WithTraits
from irl_lightning.envs.large.unanchored import (
    Named,
    StateBinary,
    StateDigits,
    StateImages,
    StateMixtures,
    StateReadings,
)

LargeProblem = Continuous | OnGrid | Factored | WithTraits
FAMILIES: dict[str, Callable[[int], LargeProblem]] = {
    "dense": Mixtures,
    "readings": Readings,
    "images": Images,
    "mixed": Mixed,
    "rare-anchor": RareAnchor,
    "skewed": Skewed,
    "fleet": Fleet,
    "binary": Binary,
    "many-actions": ManyActions,
    "ends": Ends,
    "digits": Digits,
    "savings": Savings,
    "careers": Careers,
}
UNANCHORED: dict[str, Callable[[int], LargeProblem]] = {
    "state-readings": StateReadings,
    "state-binary": StateBinary,
    "state-images": StateImages,
    "state-digits": StateDigits,
    "state-dense": StateMixtures,
    "named": Named,
}


def large_problem(family: str, seed: int = 0) -> LargeProblem:
    """A simulator with many state columns.

    Args:
        family: "dense", "readings", "images", "mixed", "rare-anchor", "skewed", "fleet", "binary",
            "many-actions", "ends", "digits", "savings" or "careers", whose anchor is the action 0 and pays
            0. Or one with no anchor: "state-readings", "state-binary", "state-images", "state-digits" and
            "state-dense" have a reward of the state alone, and "named" has a `utility`.
        seed: Draws the number of columns and actions, the discount, the dynamics and the reward.
    """
    families = FAMILIES | UNANCHORED
    if not isinstance(family, str) or family not in families:
        raise ValueError(f"family must be one of {', '.join(families)}; got {family!r}.")
    check_count("seed", seed, minimum=0)
    return families[family](seed)
