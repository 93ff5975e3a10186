"""The account of a table's rows: read = used + held_out + zero_weight + each missing:… and skipped:…"""

from collections.abc import Mapping

MISSING, SKIPPED = "missing:", "skipped:"
ENDS = ("terminal", "cut_off")


def account(
    *,
    used: int,
    held_out: int,
    zero_weight: int,
    ids: int,
    transitions: int,
    gaps: int,
    ends: tuple[int, int] | None = None,
    **left_out: int,
) -> dict[str, int]:
    """Reasons that no row had are not listed. `left_out` is of the rows that never reached the panel.

    `ends` says how many of the used rows are terminal, and how many are cut off.
    """
    reasons = {reason: int(n) for reason, n in (left_out | {"zero_weight": zero_weight}).items() if n}
    rows = {"read": used + held_out + sum(reasons.values()), "used": used, "held_out": held_out}
    chains = {"ids": ids, "transitions": transitions} | ({"gaps": gaps} if gaps else {})
    return rows | reasons | chains | (dict(zip(ENDS, ends, strict=True)) if ends and transitions else {})


def comparable(counts: Mapping[str, int]) -> dict[str, int]:
    """The figures that every version of the package records, and that a blank line does not change."""
    core = {key: counts[key] for key in ("read", "used", "held_out", "ids", "transitions") if key in counts}
    if "read" in core:
        core["read"] -= sum(n for key, n in counts.items() if key.startswith(SKIPPED))
    return core


def in_words(key: str) -> str:
    if key.startswith(MISSING):
        return f"left out: missing {key.removeprefix(MISSING)}"
    if key.startswith(SKIPPED) or key == "zero_weight":
        return f"left out: {key.removeprefix(SKIPPED).replace('_', ' ')}"
    if key in ENDS:
        return f"rows read as {key.replace('_', ' ')}"
    return "gaps that break a chain" if key == "gaps" else key.replace("_", " ")
