"""The network's parameters, listed once. Flags, files, tables and plots all read this list.

It imports no JAX, so that the command's help can appear at once.
"""

from dataclasses import dataclass, field, fields


def _about(meaning: str, symbol: str) -> dict[str, str]:
    return {"meaning": meaning, "symbol": symbol}


@dataclass(frozen=True)
class Parameters:
    M: float = field(metadata=_about("Battery capacity", "M"))
    N: float = field(metadata=_about("Relay capacity", "N"))
    f_pd: float = field(default=0.3, metadata=_about("Primary to destination", "f_{pd}"))
    f_ps: float = field(default=0.4, metadata=_about("Primary to secondary", "f_{ps}"))
    f_sd: float = field(default=0.8, metadata=_about("Secondary to destination", "f_{sd}"))
    delta: float = field(default=0.5, metadata=_about("Energy arrival in a slot", r"\delta"))


FIELDS = {each.name: each for each in fields(Parameters)}
SIZES = "M", "N"
PROBABILITIES = tuple(name for name in FIELDS if name not in SIZES)
