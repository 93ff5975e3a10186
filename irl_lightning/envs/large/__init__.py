"""Families of problems with large states and an exact reward. A seed draws each problem's shape."""

from collections.abc import Callable

from irl_lightning.envs.base import check_count
from irl_lightning.envs.large.continuous import Continuous, Mixtures, RareAnchor, Skewed
from irl_lightning.envs.large.finite import Images, Mixed, OnGrid, Readings
from irl_lightning.envs.large.lasting import Binary, Careers, Digits, Ends, Factored, ManyActions
from irl_lightning.envs.large.patient import Fleet, Savings, WithTraits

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


def large_problem(family: str, seed: int = 0) -> LargeProblem:
    """A simulator with many state columns, whose anchor is the action 0 and pays 0.

    Args:
        family: "dense", "readings", "images", "mixed", "rare-anchor", "skewed", "fleet", "binary",
            "many-actions", "ends", "digits", "savings" or "careers".
        seed: Draws the number of columns and actions, the discount, the dynamics and the reward.
    """
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}; got {family!r}.")
    check_count("seed", seed, minimum=0)
    return FAMILIES[family](seed)
