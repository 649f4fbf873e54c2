"""Policies among the variables of a MATLAB, Octave or NumPy file."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

from ccrn_jax.formats import contents
from ccrn_jax.formats.candidates import Candidate, label_names, lone_matrix, of_arrays
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.variables import Container, Numeric, Value, Variables

_Array: TypeAlias = Shaped[np.ndarray, "..."]


class _Pair(NamedTuple):
    """Values named a and b, in either case, side by side in the file or in one struct."""

    owner: str  # how MATLAB would reach them, as in "runs{2}."; empty at the top of the file
    depth: int  # the number of containers around them
    a_name: str
    b_name: str
    a: Value
    b: Value


def candidates(variables: Variables) -> list[Candidate]:
    """The policies of a saved result, or else the one policy in a user's own variables."""
    names = label_names(variables)
    if {"format", "kind", "a", "b", *names} <= set(variables):
        return [of_arrays(*row) for row in rows_of_result(variables, names)]
    return [of_workspace(variables)]


def of_workspace(variables: Variables) -> Candidate:
    """The policy in a user's own variables."""
    return of_arrays({}, *own_arrays(variables))


def own_arrays(variables: Variables) -> tuple[_Array, _Array]:
    """a and b among a user's own variables.

    The variables a and b come first. Without them, A and B or the fields of a struct serve, and
    without those, fields that are nested deeper. Two pairs of the same rank are refused.
    """
    pairs = list(_pairs(Container("a file", variables, "{}"), "", 0))
    if not pairs:
        raise _no_pair(variables)
    numeric = [
        pair for pair in pairs if isinstance(pair.a, Numeric) and isinstance(pair.b, Numeric)
    ]
    exact = [pair for pair in numeric if pair.depth == 0 and pair.a_name + pair.b_name == "ab"]
    shallow = [pair for pair in numeric if pair.depth <= 1]
    # With no pair of numbers, `_array` says what the first pair holds instead.
    first, *rivals = exact or shallow or numeric or pairs[:1]
    if rivals:
        rival = rivals[0]
        both = f"{first.owner}{first.a_name} and {rival.owner}{rival.a_name}"
        if (first.owner, first.a_name) == (rival.owner, rival.a_name):
            both = f"{first.owner}{first.b_name} and {rival.owner}{rival.b_name}"
        raise Unreadable(f"holds both {both}; save one policy alone")
    a = _array(first.owner + first.a_name, first.a)
    b = _array(first.owner + first.b_name, first.b)
    return a, b


def _pairs(container: Container, path: str, depth: int) -> Iterator[_Pair]:
    """Every pair in the container that MATLAB names `path`, and in the containers inside it."""
    members = container.members
    for a_name, b_name in itertools.product("aA", "bB"):
        if a_name in members and b_name in members:
            owner = path + container.subscript.format("")
            yield _Pair(owner, depth, a_name, b_name, members[a_name], members[b_name])
    for name, member in members.items():
        if isinstance(member, Container):
            yield from _pairs(member, path + container.subscript.format(name), depth + 1)


def _no_pair(variables: Variables) -> Unreadable:
    """The refusal of a file with no a and b, which says what it has instead."""
    values = list(variables.values())
    if len(values) == 1 and isinstance(values[0], Numeric):
        return lone_matrix(np.atleast_2d(values[0].load()).shape)
    listed = [
        name if isinstance(value, Numeric) else f"{name} ({value.description})"
        for name, value in variables.items()
    ]
    return Unreadable(f"needs the variables a and b; it has {', '.join(listed) or 'none':.200}")


def _array(name: str, value: Value) -> Shaped[np.ndarray, "..."]:
    """The real numbers in the variable `name`."""
    if not isinstance(value, Numeric):
        raise Unreadable(f"holds {name} as {value.description}; save it as a matrix of numbers")
    array = value.load()
    if np.iscomplexobj(array):
        raise Unreadable(f"holds {name} as complex numbers; if that is rounding, save real({name})")
    return array


def rows_of_result(
    variables: Variables, names: list[str]
) -> list[tuple[dict[str, float], _Array, _Array]]:
    """For each row of a saved result: its entries of the column vectors `names`, and a and b."""
    contents.check_format(_array("format", variables["format"]).item())
    columns = {name: _array(name, variables[name]).ravel() for name in names}
    all_a = _matrices("a", variables["a"])
    all_b = _matrices("b", variables["b"])
    lengths = {len(all_b), *(len(column) for column in columns.values())}
    # One policy that was picked out of a result needs no load to tell it from others.
    is_single = len(all_a) == len(all_b) == 1
    if not all_a or not (is_single or lengths == {len(all_a)}):
        raise Unreadable("is a saved result whose a, b and columns differ in length")
    return [
        ({name: float(column[row]) for name, column in columns.items()}, a, b)
        for row, (a, b) in enumerate(zip(all_a, all_b, strict=True))
    ]


def _matrices(name: str, value: Value) -> list[Shaped[np.ndarray, "battery relay"]]:
    """The matrix for each row of a saved result. Several rows are saved as a cell array."""
    if isinstance(value, Container):
        return [_array(name, member) for member in value.members.values()]
    return [_array(name, value)]
