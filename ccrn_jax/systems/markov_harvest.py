"""Bursty harvesting: energy that comes in spells, as from the sun or a passing transmitter."""

from dataclasses import dataclass
from typing import Protocol

from ccrn_jax import Now, System


class State(Protocol):
    source: int  # 1 while it is on
    battery: int  # quanta
    relay: int  # primary packets


@dataclass(frozen=True)
class MarkovHarvest(System[State]):
    """The paper's network, with a source of energy that is off or on in spells.

    The policy sees the source, the battery and the relay. a admits an overheard packet, and b sends
    an own packet rather than a relayed one.

    Args:
        M, N, f_pd, f_ps, f_sd: as in `Network`.
        delta: the probability that a slot brings energy while the source is on.
        turns_on, turns_off: the probability that a slot ends a spell that is off, or one that is
            on.
        quanta: how much energy comes at a time.

    Example:
        >>> import ccrn_jax as ccrn
        >>> from ccrn_jax.systems import MarkovHarvest
        >>> found = ccrn.queues(MarkovHarvest(turns_on=0.3), ccrn.Policy(a=1, b=0), 0.2)
        >>> print(f"{found.means['source']:.2f}")  # 0.3 / (0.3 + 0.1)
        0.75
    """

    M: int = 3
    N: int = 3
    f_pd: float = 0.3
    f_ps: float = 0.4
    f_sd: float = 0.8
    delta: float = 0.5
    turns_on: float = 0.1
    turns_off: float = 0.1
    quanta: int = 2

    def __post_init__(self) -> None:
        if self.N < 0 or self.N % 1:
            raise ValueError(f"N must be a whole number from 0 up; got {self.N}")

    def start(self) -> dict[str, int]:
        return {"source": 0, "battery": 0, "relay": 0}

    def held(self, s: State) -> int:
        return s.relay

    def slot(self, s: State, now: Now) -> None:
        if s.source and now.chance(self.delta):
            s.battery += self.quanta  # which can be spent at once
        if now.busy:
            if now.chance(self.f_pd):
                now.serve()
            elif s.relay < self.N and now.chance(self.f_ps) and now.choose():
                s.relay += 1
                now.serve()
        elif s.battery > 0:
            s.battery -= 1
            if s.relay == 0 or now.choose():
                if now.chance(self.f_sd):
                    now.deliver()
            elif now.chance(self.f_sd):
                s.relay -= 1
        s.battery = min(s.battery, self.M)
        if now.chance(self.turns_off if s.source else self.turns_on):
            s.source = 1 - s.source
