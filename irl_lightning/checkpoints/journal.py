"""The finished pieces of a long search, which a resumed fit takes up and does not compute again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def _carry_on(prepare: Callable[[], None] | None = None) -> None:
    """Do nothing, for a fit that is not being saved."""


@dataclass
class Journal:
    """Tensors and plain values that a search notes as it goes.

    The search must be deterministic: a resumed fit runs it again from the top, and skips what is noted.

    Attributes:
        pause: Lets the fit be saved, or stopped by a signal. It calls its argument only before it saves.
            Every rank must call it at the same points.
    """

    entries: dict[str, Any] = field(default_factory=dict)
    pause: Callable[..., None] = _carry_on

    def part(self, name: str) -> "Journal":
        """Return the journal of one part of the search."""
        return Journal(self.entries.setdefault(name, {}), self.pause)

    def write(self, **entries: Any) -> None:
        """Put these in the place of all the entries and parts so far."""
        self.entries.clear()
        self.entries.update(entries)
        self.pause()

    def remembering(self, name: str, function: Callable[P, T]) -> Callable[P, T]:
        """Wrap a function so that its nth call returns what its nth call did before the fit was stopped."""
        answers, calls = self.entries.setdefault(name, []), count()

        def remembered(*args: P.args, **kwargs: P.kwargs) -> T:
            if (call := next(calls)) == len(answers):
                answers.append(function(*args, **kwargs))
                self.pause()
            return answers[call]

        return remembered
