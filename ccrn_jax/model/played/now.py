"""`Now`: what a user's slot calls for its chances, its choice and its results.

Nothing here is random. Each call of `chance`, `pick` or `choose` is a *fork*, and a *path* says
which way the slot goes at each. The slot is played once for every path, in the order of an
odometer: the last fork takes its next way, and when it has none left, the one before it does.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, SupportsFloat, TypeAlias

from ccrn_kernels.execution.arrays import is_tracer

MAX_FORKS = 1_000  # on one path

YES = 0
NO = 1
OWN_RANDOMNESS = (
    "went two ways when the same path was played twice, so it has randomness or a memory of its "
    "own. Draw with now.chance or now.pick, and keep all that it remembers in the state"
)

_CHOICE = (1.0, 1.0)  # stands for the chances of `choose`, which the policy supplies later
_ROUNDING = 1e-12  # by which a probability may lie outside 0 to 1
_ROUNDING_OF_A_SUM = 1e-9


class Mistake(Exception):
    """What a user's function did wrong, in words that follow its name."""


class Fork(NamedTuple):
    chances: tuple[float, ...]
    way: int  # the index of the one that is taken


Path: TypeAlias = list[Fork]


class Now:
    """The slot that is being played. The library passes one to `System.slot`.

    Attributes:
        busy: whether the primary queue has a packet.
        served: how often `serve` has been called in this slot.
        delivered: how often `deliver` has been.

    Example:
        >>> import ccrn_jax as ccrn
        >>> def slot(s, now: ccrn.Now):
        ...     if now.busy and now.chance(0.3):
        ...         now.serve()
    """

    __slots__ = (
        *("_answer", "_busy", "_counts", "_delivered", "_forks"),
        *("_path", "_probability", "_served"),
    )

    def __init__(self, busy: bool, path: Path) -> None:
        """It follows `path`, and appends the first way of each fork that lies beyond its end."""
        self._busy = busy
        self._path = path
        self._forks = 0  # passed so far
        self._probability = 1.0  # of the ways taken so far, given the answer
        self._answer: int | None = None
        self._served = 0
        self._delivered = 0
        self._counts: dict[str, float] = {}

    @property
    def busy(self) -> bool:
        return self._busy

    @property
    def served(self) -> int:
        return self._served

    @property
    def delivered(self) -> int:
        return self._delivered

    def chance(self, p: float) -> bool:
        """True with probability `p`. However small `p` is, what it leads to counts as reachable."""
        if type(p) is not float or not 0.0 <= p <= 1.0:
            p = _probability("now.chance", p)
        return self._fork((p, 1.0 - p)) == 0

    def pick(self, chances: Iterable[float]) -> int:
        """The index k with probability `chances[k]`. The chances must add up to 1."""
        if not isinstance(chances, Iterable) or isinstance(chances, str | dict | set):
            raise Mistake(f"gave now.pick {chances!r:.60}, which is no list of probabilities")
        checked = [_probability("now.pick", p) for p in chances]
        total = math.fsum(checked)
        if abs(total - 1) > _ROUNDING_OF_A_SUM:
            raise Mistake(f"gave now.pick chances that add up to {total:.12g}, and not to 1")
        return self._fork(tuple(p / total for p in checked))

    def choose(self) -> bool:
        """The policy's one choice: true with probability `a[seen]` if busy, and else `b[seen]`.

        a and b are the policy's two arrays, and `seen` is what `System.sees` gives for the state
        as the slot began.
        """
        if self._answer is not None:
            raise Mistake("called now.choose a second time, and a slot has only one choice")
        self._answer = self._fork(_CHOICE)
        return self._answer == YES

    def serve(self) -> None:
        """The primary packet leaves its queue. Call it at most once, and only in a busy slot."""
        if not self._busy:
            raise Mistake("called now.serve in an idle slot, which has no primary packet")
        if self._served:
            raise Mistake("called now.serve a second time, and a slot serves at most one packet")
        self._served = 1

    def deliver(self) -> None:
        """One packet of the secondary user's own arrives. `mu_s` is the rate of these."""
        self._delivered += 1

    def count(self, name: str, amount: float = 1) -> None:
        """Adds to a quantity whose mean a slot is wanted. `queues(...).means[name]` gives it."""
        if not isinstance(name, str):
            raise Mistake(f"gave now.count the name {name!r:.60}, which is no text")
        number = _number(amount)
        if not math.isfinite(number):
            raise Mistake(f"gave now.count the amount {amount!r:.60}, which is no finite number")
        self._counts[name] = self._counts.get(name, 0.0) + number

    def _fork(self, chances: tuple[float, ...]) -> int:
        """The way that the path takes here."""
        if self._forks < len(self._path):
            chances_last_time, way = self._path[self._forks]
            if chances_last_time != chances:
                raise Mistake(OWN_RANDOMNESS)
        elif self._forks < MAX_FORKS:
            way = 0
            while chances[way] == 0:
                way += 1
            self._path.append(Fork(chances, way))
        else:
            raise Mistake(
                f"drew more than {MAX_FORKS:,} chances on one path, the limit, so a loop of "
                "chances may never end. Give the loop a most number of turns"
            )
        self._forks += 1
        self._probability *= chances[way]
        return way


def advance(path: Path) -> bool:
    """Turns a played path into the start of the next. Returns False after the last."""
    while path:
        chances, taken = path.pop()
        for way in range(taken + 1, len(chances)):
            if chances[way] > 0:
                path.append(Fork(chances, way))
                return True
    return False


def _probability(function: str, value: object) -> float:
    """A user's probability as a float from 0 to 1."""
    number = _number(value)
    if not -_ROUNDING <= number <= 1 + _ROUNDING:
        raise Mistake(f"gave {function} {value!r:.60}, which is no probability from 0 to 1")
    return min(max(number, 0.0), 1.0)


def _number(value: object) -> float:
    """One real number of any type as a float, and NaN for anything else."""
    if is_tracer(value):
        raise Mistake(
            "used a value that JAX is tracing. jax.vmap and jax.grad work along the policy and the "
            "load, but not along a System's fields; sweep those"
        )
    is_one_number = isinstance(value, SupportsFloat) and getattr(value, "shape", ()) == ()
    try:
        return float(value) if is_one_number else math.nan  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan
