"""What a search needs from the place where its tasks run. `pools.py` chooses the place."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

T = TypeVar("T")

# Says whether the search would rather stop than go on waiting.
TimeIsUp: TypeAlias = Callable[[], bool]
# Waits for one task and returns its result, or None if time is up first.
Wait: TypeAlias = Callable[[TimeIsUp], T | None]


class Pool(Protocol):
    """Runs calls, possibly several at once and on other machines."""

    def capacity(self) -> int:
        """How many tasks may be submitted and not yet waited for. It can change over time."""

    def submit(self, function: Callable[..., T], *arguments: object) -> Wait[T]:
        """Hands over `function(*arguments)`, and returns the function that waits for its result."""
