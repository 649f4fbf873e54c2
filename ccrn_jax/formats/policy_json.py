"""Policies in JSON: a saved result, or an object with the keys `a` and `b`."""

import math

from ccrn_jax.formats import contents
from ccrn_jax.formats.candidates import Candidate, of_arrays
from ccrn_jax.formats.contents import Json, Unreadable
from ccrn_jax.model.parameters import FIELDS


def candidates(text: str) -> list[Candidate]:
    """The policies in a JSON document. A saved result has one for each curve and load."""
    document = contents.json_document(text)
    try:
        curves = _list(document.get("curves", [document]))
        found = [candidate for curve in curves for candidate in _of_curve(_object(curve))]
    except (KeyError, TypeError, ValueError, OverflowError):
        found = []
    if not found:
        raise Unreadable('is neither a saved result nor {"a": ..., "b": ...}')
    return found


def _of_curve(curve: dict[str, Json]) -> list[Candidate]:
    """The policies of one network, each labelled with its load."""
    network = _object(curve.get("network", curve))
    given = {name: network.get(name.lower()) for name in FIELDS}
    labels = {name: _number(value) for name, value in given.items() if value is not None}
    policy = _object(curve.get("policy", curve))
    loads = _loads(curve.get("lambda_p"))
    is_result = "policy" in curve

    if is_result and isinstance(curve.get("lambda_p"), list) and _axes(policy["a"]) > 2:
        by_load = zip(loads, _list(policy["a"]), _list(policy["b"]), strict=True)
        return [of_arrays(labels | {"lambda_p": load}, a, b) for load, a, b in by_load]

    shared = of_arrays(labels, policy["a"], policy["b"])
    if not is_result:
        loads = loads[:1]  # a user's own file holds one policy, whatever loads it mentions
    return [shared._replace(labels=labels | {"lambda_p": load}) for load in loads]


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
