"""A user's system in a saved result: its name, its parameters and its whole table of moves.

So a result opens with no class of the user's, and what it gives as `network` can still be
evaluated. The table is JSON, compressed with zlib and written in Base64. It is only data.
"""

from __future__ import annotations

import base64
import json
import math
import zlib
from collections.abc import Mapping

import numpy as np

from ccrn_jax.formats import contents
from ccrn_jax.formats.contents import Json
from ccrn_jax.model.played.explored import Explored, Parameter
from ccrn_jax.model.played.exploring import MAX_AXES, MAX_ENTRIES, MAX_STATES
from ccrn_jax.model.played.listing import IDLE, Listing, Moves


def packed_table(system: Explored) -> str:
    """The system's listing as one line of text."""
    fields = system._sorted_listing()._asdict()
    text = json.dumps(fields, default=np.ndarray.tolist, separators=(",", ":"))
    return base64.b64encode(zlib.compress(text.encode())).decode()


def read(network: Mapping[str, Json], table: str) -> Explored:
    """The system that `given.described` and `packed_table` wrote.

    Raises:
        ValueError, TypeError, KeyError: if they are not whole, or do not belong together.
    """
    listing = _listing(_unpacked(table))
    _check(listing)
    if listing.digest() != network["rules"]:
        raise ValueError("its table of moves does not match the digest of its rules")
    saved = network["parameters"]
    if not isinstance(saved, dict):
        raise TypeError("its parameters are no object")
    return Explored(str(network["system"]), {k: _parameter(x) for k, x in saved.items()}, listing)


def _parameter(value: Json) -> Parameter:
    if isinstance(value, dict | list):
        raise TypeError("a parameter is neither a number nor text")
    return math.inf if value == "inf" else value


def _unpacked(table: str) -> bytes:
    try:
        text = zlib.decompressobj().decompress(base64.b64decode(table), contents.MAX_BYTES + 1)
    except zlib.error:
        raise ValueError("its table of moves is damaged") from None
    contents.check_unpacked(len(text))
    contents.check_items(sum(text.count(opener) for opener in b",[{"))
    return text


def _listing(text: bytes) -> Listing:
    try:
        fields = json.loads(text)
    except RecursionError:
        raise ValueError("its table of moves is nested too deeply") from None
    *whole, chances = fields["moves"]
    return Listing(
        variables=dict(fields["variables"]),
        values=np.array(fields["values"], int),
        seen_names=tuple(map(str, fields["seen_names"])),
        seen=np.array(fields["seen"], int),
        held=np.array(fields["held"], int),
        start=int(fields["start"]),
        moves=Moves(*np.array(whole, int), np.array(chances, float)),  # type: ignore[call-arg]
        chooses=np.array(fields["chooses"], bool),
        delivered=np.array(fields["delivered"], float),
        counts={name: np.array(means, float) for name, means in fields["counts"].items()},
    )


def _check(listing: Listing) -> None:
    """Refuses a listing that playing a slot could not have given."""
    size = listing.size
    moves = listing.moves
    numbers = sum(1 if length is None else length for length in listing.variables.values())
    shapes = [
        (listing.values, (size, numbers)),
        (listing.seen, (size, len(listing.seen_names))),
        (listing.held, (size,)),
        (listing.chooses, (2, size)),
        (moves.chances, moves.kinds.shape),
        *((means, (2, 2, size)) for means in (listing.delivered, *listing.counts.values())),
    ]
    ranges = [
        (moves.kinds, IDLE),
        (moves.answers, 1),
        (np.array([listing.start, *moves.sources, *moves.targets]), size - 1),
        (moves.chances, 1),
        *((values, math.inf) for values in (listing.seen, listing.held, listing.delivered)),
    ]
    is_sound = (
        size <= MAX_STATES
        and all(array.shape == shape for array, shape in shapes)
        and all(((array >= 0) & (array <= most)).all() for array, most in ranges)
        and len(listing.shape) <= MAX_AXES
        and math.prod(listing.shape) <= MAX_ENTRIES
    )
    if is_sound:
        totals = np.zeros((2, 2, size))
        np.add.at(totals, (moves.slots, moves.answers, moves.sources), moves.chances)
        is_sound = bool(abs(totals - 1).max() < 1e-9)
    if not is_sound:
        raise ValueError("its table of moves is not sound")
