"""Finds the states of a user's system, and all that can happen in each, by playing its slot.

From the first state it plays a busy slot and an idle one along every path through their chances:
see `now.py`. Each state that those lead to is then played in turn.

A slot that goes two ways along one path has no table of moves. To catch that, the first 10,000
paths are played twice and then one in seven, and the global random generators are watched.
"""

from __future__ import annotations

import collections
import contextlib
import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ccrn_jax import progress
from ccrn_jax.model.played.listing import IDLE, KEPT, SERVED, Listing, Moves
from ccrn_jax.model.played.mistakes import Line, UsersCode
from ccrn_jax.model.played.now import NO, OWN_RANDOMNESS, YES, Mistake, Now, Path, advance
from ccrn_jax.model.played.variables import BadVariable, Key, State, Variables, flat, whole

MAX_STATES = 20_000
MAX_PATHS_OF_A_SLOT = 10_000
MAX_PATHS = 1_000_000
MAX_DRAWS = 20_000_000  # of chances, over all paths
MAX_AXES = 16  # of a policy
MAX_ENTRIES = 1_000_000  # of a, and likewise of b

_ALL_CHECKED = 10_000  # the first so many paths are played twice
_THEN_ONE_IN = 7  # and of the rest, one in so many


class Rules(Protocol):
    """The functions of a `System`."""

    def start(self) -> object: ...
    def slot(self, s: State, now: Now) -> None: ...
    def held(self, s: State) -> object: ...
    def sees(self, s: State) -> object: ...


class _Slot(NamedTuple):
    """Where a path begins."""

    key: Key
    busy: bool


class _Ending(NamedTuple):
    """What one path gives.

    Attributes:
        target: the number of the state in which it ends.
        probability: that of the path, conditional on the answer.
        answer: the policy's `YES` or `NO`, or None if the path never asks it.
    """

    target: int
    probability: float
    answer: int | None
    served: int
    delivered: int
    counts: dict[str, float]


def explore(rules: Rules) -> Listing:
    """The listing of a user's system, with its states in the order of their values.

    Raises:
        ValueError: if one of its functions makes a mistake or raises, or it passes a limit.
    """
    listing = _Explorer(rules).run()
    return listing.reordered(listing.by_values())


class _Explorer:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._code = UsersCode(rules)
        self._variables = Variables({})
        self._keys: list[Key] = []  # of the states found so far
        self._number_of: dict[object, int] = {}
        self._paths = 0
        self._draws = 0

        # The probability of each path, by (kind, answer, source, target).
        self._moves: dict[tuple[int, ...], list[float]] = collections.defaultdict(list)
        # Sums by (is_idle, answer, state), and the (is_idle, state) in which a choice was made.
        self._delivered: dict[tuple[int, ...], float] = collections.defaultdict(float)
        self._counts: dict[str, dict[tuple[int, ...], float]] = {}
        self._choosing: set[tuple[int, int]] = set()

    def run(self) -> Listing:
        with self._explaining("start"):
            first = self._rules.start()
            self._variables = Variables.like(first)
            self._add(self._variables.key(first))

        generators = _state_of_generators()
        with progress.counter(f"finding the states of {self._name}") as show:
            for number, key in enumerate(self._keys):  # which grows on the way
                self._play_all_paths(number, _Slot(key, busy=True))
                self._play_all_paths(number, _Slot(key, busy=False))
                show(f"{number + 1:,} played of {len(self._keys):,} so far")
                is_power_of_two = number.bit_count() <= 1  # a look at the generators is slow
                if is_power_of_two and _state_of_generators() != generators:
                    self._refuse_own_draws()
        if _state_of_generators() != generators:
            self._refuse_own_draws()
        return self._listing()

    @property
    def _name(self) -> str:
        return type(self._rules).__name__

    # Playing.

    def _play_all_paths(self, number: int, slot: _Slot) -> None:
        path: Path = []
        for _ in range(MAX_PATHS_OF_A_SLOT):
            try:
                ending = self._play(slot, path)
                is_checked = self._paths < _ALL_CHECKED or self._paths % _THEN_ONE_IN == 0
                if is_checked and self._play(slot, path) != ending:
                    raise Mistake(OWN_RANDOMNESS)
                self._count(path)
            except Exception as error:
                raise self._refusal(
                    "slot", error, self._line_of(error, slot, path), slot
                ) from error
            self._record(number, slot.busy, ending)
            if not advance(path):
                return
        too_many = Mistake(
            f"has more than {MAX_PATHS_OF_A_SLOT:,} paths through its chances, the limit, so a "
            "loop of chances may never end. If it does end, draw a total with one now.pick"
        )
        raise self._refusal("slot", too_many, self._last_draw(slot, path), slot)

    def _play(self, slot: _Slot, path: Path) -> _Ending:
        """Plays the slot once, along the path and then along the first way of each further fork."""
        state = self._variables.state(slot.key)
        now = Now(slot.busy, path)
        returned = self._rules.slot(state, now)  # type: ignore[func-returns-value]
        if returned is not None and returned is not state:
            raise Mistake(f"returned {returned!r:.60}. It must change s, and return nothing")
        if now._forks != len(path):
            raise Mistake(OWN_RANDOMNESS)
        target = self._number(vars(state))
        return _Ending(
            target, now._probability, now._answer, now._served, now._delivered, now._counts
        )

    def _number(self, values: dict[str, object]) -> int:
        """The number of the state with these values, which is added if it is new."""
        try:
            return self._number_of[self._variables.unchecked_key(values)]
        except (KeyError, TypeError):  # it is new, or holds something such as an array
            key = self._variables.key(values)
        return self._number_of[key] if key in self._number_of else self._add(key)

    def _add(self, key: Key) -> int:
        if len(self._keys) == MAX_STATES:
            raise self._too_many_states()
        self._number_of[key] = len(self._keys)
        self._keys.append(key)
        return len(self._keys) - 1

    def _count(self, path: Path) -> None:
        self._paths += 1
        self._draws += len(path)
        if self._paths > MAX_PATHS or self._draws > MAX_DRAWS:
            raise self._growth(
                f"has more than {MAX_PATHS:,} paths over all its states, or {MAX_DRAWS:,} chances "
                "on them, the limits"
            )

    def _record(self, source: int, busy: bool, ending: _Ending) -> None:
        is_idle = int(not busy)
        kind = (SERVED if ending.served else KEPT) if busy else IDLE
        if ending.answer is not None:
            self._choosing.add((is_idle, source))
        for answer in (YES, NO) if ending.answer is None else (ending.answer,):
            self._moves[kind, answer, source, ending.target].append(ending.probability)
            if ending.delivered:
                self._delivered[is_idle, answer, source] += ending.probability * ending.delivered
            for name, amount in ending.counts.items():
                sums = self._counts.setdefault(name, collections.defaultdict(float))
                sums[is_idle, answer, source] += ending.probability * amount

    # The result.

    def _listing(self) -> Listing:
        size = len(self._keys)

        def by_state(sums: dict[tuple[int, ...], float]) -> np.ndarray:
            means = np.zeros((2, 2, size))
            for place, value in sums.items():
                means[place] = value
            return means

        for name in self._counts.keys() & self._variables.lengths.keys():
            clash = Mistake(f"counts {name}, which is a variable too. Give the count another name")
            raise self._refusal("slot", clash, line=None)

        chances = np.minimum([math.fsum(paths) for paths in self._moves.values()], 1.0)
        moves = Moves(*np.array([*self._moves]).T, chances)  # type: ignore[call-arg]
        chooses = np.zeros((2, size), bool)
        for place in self._choosing:
            chooses[place] = True
        seen_names, seen = self._seen()
        return Listing(
            variables=self._variables.lengths,
            values=np.array([flat(key) for key in self._keys], int),
            seen_names=seen_names,
            seen=seen,
            held=self._held(),
            start=0,
            moves=moves.where(chances > 0),  # a product of many small chances may underflow
            chooses=chooses,
            delivered=by_state(self._delivered),
            counts={name: by_state(self._counts[name]) for name in sorted(self._counts)},
        )

    def _held(self) -> np.ndarray:
        def held(state: State) -> int:
            return whole("", self._rules.held(state))

        return np.array([self._ask("held", held, key) for key in self._keys])

    def _seen(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The name of each axis of a policy, and each state's place along those."""
        with self._explaining("sees", self._keys[0]):
            seen = Variables.like(self._rules.sees(self._variables.state(self._keys[0])))

        def sees(state: State) -> list[int]:
            return flat(seen.key(self._rules.sees(state)))

        places = np.array([self._ask("sees", sees, key) for key in self._keys], int)
        shape = (places.max(axis=0) + 1).tolist()
        if len(shape) > MAX_AXES or math.prod(shape) > MAX_ENTRIES:
            too_large = Mistake(
                f"gives a policy the shape {tuple(shape)}, and the limits are {MAX_AXES} axes and "
                f"{MAX_ENTRIES:,} entries. Define sees(s), to return fewer or smaller numbers"
            )
            raise self._refusal("sees", too_large, line=None)
        return tuple(seen.columns()), places

    def _ask(self, name: str, function: Callable[[State], object], key: Key) -> object:
        """What a function of the state gives, if it gives the same twice."""
        with self._explaining(name, key):
            answer = function(self._variables.state(key))
            if function(self._variables.state(key)) != answer:
                raise Mistake("gave two answers for one state. It may depend on nothing else")
        return answer

    # Mistakes.

    @contextlib.contextmanager
    def _explaining(self, function: str, key: Key | None = None) -> Iterator[None]:
        """Turns whatever goes wrong in a call of this function into a refusal."""
        try:
            yield
        except Exception as error:
            raise self._refusal(function, error, self._code.line_that_raised(error), key) from error

    def _refusal(
        self, function: str, error: Exception, line: Line | None, where: _Slot | Key | None = None
    ) -> ValueError:
        """The error that the user sees: the cause, and then any state and any line."""
        if isinstance(error, Mistake):
            cause = str(error)
        elif isinstance(error, AttributeError) and isinstance(error.obj, State):
            cause = f"read {self._variables.unknown(error.name)}"
        else:
            cause = f"raised {type(error).__name__}: {error}"
        sentences = [f"{self._name}.{function} {cause}{'?' if 'Did you mean' in cause else '.'}"]
        if isinstance(where, _Slot):
            kind = "A busy" if where.busy else "An idle"
            sentences.append(f"{kind} slot, from the state {self._variables.described(where.key)}.")
        elif where is not None:
            sentences.append(f"In the state {self._variables.described(where)}.")
        if line is not None:
            sentences.append(f"At {line}")
        return ValueError(" ".join(sentences))

    def _line_of(self, error: Exception, slot: _Slot, path: Path) -> Line | None:
        """The line of the slot that is to blame for an error on this path."""
        if not isinstance(error, BadVariable):
            return self._code.line_that_raised(error)
        state = self._variables.state(slot.key)
        return self._code.line_that_changed(
            play=lambda: self._rules.slot(state, Now(slot.busy, path)),
            watched=lambda: repr(vars(state).get(error.name)),
        )

    def _last_draw(self, slot: _Slot, path: Path) -> Line | None:
        now = Now(slot.busy, path)
        return self._code.line_that_changed(
            play=lambda: self._rules.slot(self._variables.state(slot.key), now),
            watched=lambda: now._forks,
        )

    def _too_many_states(self) -> Mistake:
        return self._growth(f"reaches more than {MAX_STATES:,} states, the limit")

    def _growth(self, problem: str) -> Mistake:
        """The mistake of passing a limit, which names the variable that rose most of late."""
        values = np.array([flat(key) for key in self._keys], int)
        highest = values.max(axis=0)
        rise = highest - values[: (len(values) + 1) // 2].max(axis=0)
        if not rise.any():
            return Mistake(f"{problem}. Make the system smaller")
        column = self._variables.columns()[rise.argmax()]
        name = column if column in self._variables.lengths else column.rpartition("[")[0]
        return BadVariable(
            name,
            f"{problem}. {column} has reached {highest[rise.argmax()]:,}, and may grow without "
            "end: cap it with min, or make the system smaller",
        )

    def _refuse_own_draws(self) -> None:
        """Raises at the first path that draws from Python's or NumPy's own generator.

        Playing twice can miss a draw that seldom makes a difference. If no path moves those
        generators, then something else did, such as another thread, and nothing is raised.
        """
        for slot in (_Slot(key, busy) for key in self._keys.copy() for busy in (True, False)):
            path: Path = []
            for _ in range(MAX_PATHS_OF_A_SLOT):

                def play(slot: _Slot = slot, path: Path = path) -> None:
                    self._rules.slot(self._variables.state(slot.key), Now(slot.busy, path))

                before = _state_of_generators()
                with contextlib.suppress(Exception):
                    play()
                if _state_of_generators() != before:
                    line = self._code.line_that_changed(play, _state_of_generators)
                    own = Mistake("draws random numbers of its own. Use now.chance or now.pick")
                    raise self._refusal("slot", own, line, slot)
                if not advance(path):
                    break


def _state_of_generators() -> object:
    """Something that changes with each draw from `random` or `numpy.random`."""
    _, words, *rest = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), rest
