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
    f_rd: float | None = field(default=None, metadata=_about("Relay to destination", "f_{rd}"))
    p_fa: float = field(default=0.0, metadata=_about("An idle slot seems busy", "p_{fa}"))
    p_md: float = field(default=0.0, metadata=_about("A busy slot seems idle", "p_{md}"))
    listen_cost: float = field(
        default=0.0, metadata=_about("Listening takes a quantum", "c_{listen}")
    )


FIELDS = {each.name: each for each in fields(Parameters)}
SIZES = "M", "N"
PROBABILITIES = tuple(name for name in FIELDS if name not in SIZES)
# What the paper does not have. With their defaults, the slot is the paper's.
BEYOND_THE_PAPER = "f_rd", "p_fa", "p_md", "listen_cost"
