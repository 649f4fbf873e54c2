"""The network's parameters, listed once. Flags, files, tables and plots all read this list.

It imports no JAX, so that the command's help can appear at once.
"""

import functools
import math
from dataclasses import MISSING, dataclass, field, fields
from typing import cast


def _parameter(words: str, symbol: str, meaning: str, default: object = MISSING) -> float:
    """A field with its words and symbol for plots, and its meaning for the command's help."""
    metadata = {"words": words, "symbol": symbol, "meaning": meaning}
    return cast(float, field(default=default, metadata=metadata))


@dataclass(frozen=True)
class Parameters:
    """The fields of `Network`, which describes and checks them."""

    M: float = _parameter("battery capacity", "M", "Quanta of energy that the battery holds")
    N: float = _parameter("relay capacity", "N", "Primary packets that the relay buffer holds")
    f_pd: float = _parameter("direct link", "f_{pd}", "A primary packet arrives directly", 0.3)
    f_ps: float = _parameter("overhearing link", "f_{ps}", "The secondary user overhears it", 0.4)
    f_sd: float = _parameter("secondary link", "f_{sd}", "A secondary packet arrives", 0.8)
    delta: float = _parameter("harvesting rate", r"\delta", "A slot brings a quantum", 0.5)
    f_rd: float | None = _parameter("relay link", "f_{rd}", "A relayed packet arrives", None)
    p_fa: float = _parameter("false alarms", "p_{fa}", "An idle slot is taken for busy", 0.0)
    p_md: float = _parameter("missed detections", "p_{md}", "A busy slot is taken for idle", 0.0)
    listen_cost: float = _parameter("listening cost", r"\ell", "Listening takes a quantum", 0.0)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a policy: (M + 1, N + 1), with 1 for an unbounded queue."""
        return _shape(self.M, self.N)


@functools.lru_cache  # since every call of an analysis asks many times
def _shape(M: float, N: float) -> tuple[int, int]:
    rows = 1 if M == math.inf else int(M) + 1
    columns = 1 if N == math.inf else int(N) + 1
    return rows, columns


FIELDS = {each.name: each for each in fields(Parameters)}
SIZES = "M", "N"
PROBABILITIES = tuple(name for name in FIELDS if name not in SIZES)
# What the paper does not have. With their defaults, the slot is the paper's.
BEYOND_THE_PAPER = "f_rd", "p_fa", "p_md", "listen_cost"


def overheard(net: Parameters) -> float:
    """c: the probability that a primary packet misses the destination and reaches the relay."""
    return (1 - net.f_pd) * net.f_ps


def relay_link(net: Parameters) -> float:
    """The probability that a relayed packet arrives: `f_rd`, or `f_sd` if that is None."""
    return net.f_sd if net.f_rd is None else net.f_rd
