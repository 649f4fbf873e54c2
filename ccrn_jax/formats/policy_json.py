"""Policies in JSON: a saved result, or an object with the keys `a` and `b`."""

import contextlib
import math
from collections.abc import Iterator

from ccrn_jax.formats.candidates import Candidate, of_arrays
from ccrn_jax.formats.contents import Json, Unreadable
from ccrn_jax.model.parameters import FIELDS

_NO_POLICY = 'is neither a saved result nor {"a": ..., "b": ...}'


def candidates(document: dict[str, Json]) -> list[Candidate]:
    """The policies for a `Network`. A saved result has one for each curve and load."""
    found = [candidate for curve in curves(document) for candidate in _of_curve(curve)]
    if not found:
        raise Unreadable(_NO_POLICY)
    return found


def curves(document: dict[str, Json]) -> list[dict[str, Json]]:
    """The record of each case of a saved result, or else the document itself."""
    with _expecting_a_policy():
        return [_object(curve) for curve in _list(document.get("curves", [document]))]


def by_load(curve: dict[str, Json], rank: int) -> list[tuple[float, Json, Json]]:
    """Each load of a record, with its a and b, which have `rank` axes. NaN stands for no load."""
    with _expecting_a_policy():
        policy = _object(curve.get("policy", curve))
        loads = _loads(curve.get("lambda_p"))
        if "policy" not in curve:
            loads = loads[:1]  # a user's own file holds one policy, whatever loads it mentions
        elif isinstance(curve.get("lambda_p"), list) and _axes(policy["a"]) > rank:
            return list(zip(loads, _list(policy["a"]), _list(policy["b"]), strict=True))
        return [(load, policy["a"], policy["b"]) for load in loads]


def _of_curve(curve: dict[str, Json]) -> list[Candidate]:
    """The policies of one network, each labelled with its load."""
    with _expecting_a_policy():
        network = _object(curve.get("network", curve))
        given = {name: network.get(name.lower()) for name in FIELDS}
        labels = {name: _number(value) for name, value in given.items() if value is not None}
    found: list[Candidate] = []
    previous = None
    for load, a, b in by_load(curve, rank=2):
        candidate = found[-1] if found and a is previous else of_arrays(labels, a, b)
        found.append(candidate._replace(labels=labels | {"lambda_p": load}))
        previous = a
    return found


@contextlib.contextmanager
def _expecting_a_policy() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, OverflowError):
        raise Unreadable(_NO_POLICY) from None


def _loads(value: Json) -> list[float]:
    """The numbers in `value`, however they are nested. Null gives NaN."""
    if isinstance(value, list):
        return [load for part in value for load in _loads(part)]
    return [math.nan if value is None else _number(value)]


def _axes(value: Json) -> int:
    """How many axes an array of nested lists has, judged by its first entry."""
    axes = 0
    while isinstance(value, list) and value:
        value = value[0]
        axes += 1
    return axes


def _number(value: Json) -> float:
    """A JSON number as a float. Infinity is saved as the string "inf"."""
    if not isinstance(value, str | int | float):
        raise TypeError("not a number")
    return float(value)


def _list(value: Json) -> list[Json]:
    """`value`, which must be a JSON array."""
    if not isinstance(value, list):
        raise TypeError("not an array")
    return value


def _object(value: Json) -> dict[str, Json]:
    """`value`, which must be a JSON object."""
    if not isinstance(value, dict):
        raise TypeError("not an object")
    return value
