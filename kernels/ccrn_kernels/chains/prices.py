"""The price on a constraint that makes a decision process's bound as low as it can be.

Let a policy's *slack* be its mean of some reward that must be 0, or at least 0. Then no policy that
meets the constraint earns more than

    bound(price) = the most that any policy can make of (its mean reward + price × its slack).

So every price gives a true bound. Each policy is a line in the price, and the bound is their upper
envelope, which is convex. The search takes a policy that falls short of the constraint and one with
slack to spare, and tries the price at which their lines cross. That is the cutting-plane method.

A search is a generator, so that its caller can solve the requests of many searches in one batch.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

Request = TypeVar("Request")
Reply = TypeVar("Reply")
Result = TypeVar("Result")
Detail = TypeVar("Detail")

# Yields requests, is sent the reply to each, and returns a result.
Search: TypeAlias = Generator[Request, Reply, Result]

_MOST_PRICES = 40
_GROWTH = 4  # of the step, for as long as all lines slope the same way


class Line(NamedTuple, Generic[Detail]):
    """A policy, which earns `reward` + price × `slack`. `detail` is the caller's own."""

    reward: float
    slack: float
    detail: Detail


class Lowest(NamedTuple, Generic[Detail]):
    """Where a search ended.

    Attributes:
        bound: the least at any price that was tried.
        price: the last that was tried, which need not be the one that gave `bound`.
        mixture: one or two lines, each with its share. Together they come nearest to the bound with
            no slack. Of two, the first falls short of the constraint.
    """

    bound: float
    price: float
    mixture: tuple[tuple[float, Line[Detail]], ...]

    def mean(self, of_line: Callable[[Line[Detail]], float]) -> float:
        """The mixture's value of something that is known of each line."""
        return sum(share * of_line(line) for share, line in self.mixture)


class Rules(NamedTuple):
    """How a search moves, and when it stops.

    Attributes:
        least_price: 0 if slack to spare meets the constraint, and otherwise -inf.
        least_step: how far to go at first, if that is more than a quarter of the price.
        tolerance_of: it stops once no other price can lower a bound by more than this gives.
        may_stop: whether a bound will do as it is.
    """

    least_price: float
    least_step: float
    tolerance_of: Callable[[float], float]
    may_stop: Callable[[float], bool]


def lowest_bound(
    solve: Callable[[float], Search[Request, Reply, tuple[float, Line[Detail]]]],
    price: float,
    rules: Rules,
    known: Sequence[Line[Detail]] = (),
) -> Search[Request, Reply, Lowest[Detail]]:
    """Searches from this price on.

    Args:
        solve: gives the bound at a price, and the line of the best policy there.
        known: lines that need no solve. They only guide the search.
    """
    least_price, least_step, tolerance_of, may_stop = rules
    lines = list(known)
    tried: list[float] = []
    lowest = float("inf")
    step = max(abs(price) / 4, least_step)
    while True:
        bound, line = yield from solve(price)
        lowest = min(lowest, bound)
        lines.append(line)
        tried.append(price)

        crossing = max(_crossings(lines), key=lambda each: each.bound, default=None)
        if crossing is not None and crossing.price >= least_price:
            next_price = crossing.price
            mixture = crossing.mixture
            possible_fall = line.reward + price * line.slack - crossing.bound
        else:
            next_price = max(price + (step if line.slack < 0 else -step), least_price)
            mixture = ((1.0, line),)
            possible_fall = abs(line.slack) * max(step, 1)
            step *= _GROWTH

        is_settled = possible_fall <= tolerance_of(lowest) or next_price in tried
        if is_settled or may_stop(lowest) or len(tried) == _MOST_PRICES:
            return Lowest(lowest, price, mixture)
        price = next_price


def _crossings(lines: Sequence[Line[Detail]]) -> Iterator[Lowest[Detail]]:
    """Where each falling line meets each rising one. No price gives a bound below the highest."""
    for short in lines:
        for ample in lines:
            if short.slack < 0 <= ample.slack:
                apart = ample.slack - short.slack
                mixture = (ample.slack / apart, short), (-short.slack / apart, ample)
                height = sum(share * line.reward for share, line in mixture)
                yield Lowest(height, (short.reward - ample.reward) / apart, mixture)


def alone(
    solve: Callable[[float], tuple[float, Line[Detail]]], price: float, rules: Rules
) -> Lowest[Detail]:
    """`lowest_bound` for one search, whose `solve` is a plain function."""

    def ask(price: float) -> Search[float, tuple[float, Line[Detail]], tuple[float, Line[Detail]]]:
        return (yield price)

    search = lowest_bound(ask, price, rules)
    (lowest,) = together([search], lambda _, requests: list(map(solve, requests)))
    return lowest


def together(
    searches: Sequence[Search[Request, Reply, Result]],
    answer: Callable[[list[int], list[Request]], Sequence[Reply]],
) -> list[Result]:
    """The result of each search, which must make at least one request.

    `answer` takes the places of the searches that are waiting, and the request of each.
    """
    results: dict[int, Result] = {}
    waiting = {place: next(search) for place, search in enumerate(searches)}
    while waiting:
        places = list(waiting)
        for place, reply in zip(places, answer(places, list(waiting.values())), strict=True):
            try:
                waiting[place] = searches[place].send(reply)
            except StopIteration as end:
                results[place] = end.value
                del waiting[place]
    return [results[place] for place in range(len(searches))]
