"""What an environment's `spec` keeps of a wrapper's reward."""

from typing import Any, Self

from irl_lightning.places import as_text, is_place, is_remote, locate
from irl_lightning.results import Result, load

IN_MEMORY = "<in memory>"


class RecordedResult(str):
    """A result that reads as the name of its run folder, which is all that a spec in JSON can hold.

    Gymnasium copies a spec for every wrapper around it, and the copies share the one result.
    """

    result: Result

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def record(given: Any) -> RecordedResult:
    """Take a result, the place of a stored one, or what an earlier spec recorded."""
    if isinstance(given, RecordedResult):
        return given
    if isinstance(given, Result):
        result, place = given, given.folder
    elif not is_place(given):
        raise TypeError(
            f"result must come from irl.fit or irl.load, or name a run folder; got a {type(given).__name__}."
        )
    elif given == IN_MEMORY:
        raise ValueError(
            "This spec was written as JSON, and its reward had no run folder. Call result.save(folder), and "
            "wrap the environment with RewardWrapper(env, folder)."
        )
    else:
        result, place = load(given), locate(given)
    name = IN_MEMORY if place is None else as_text(place if is_remote(place) else place.absolute())
    recorded = RecordedResult(name)
    recorded.result = result
    return recorded
