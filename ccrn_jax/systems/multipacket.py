"""Multipacket reception: the secondary user may send alongside the primary one."""

from dataclasses import dataclass
from typing import Protocol

from ccrn_jax import Now, System


class State(Protocol):
    battery: int  # quanta
    relay: int  # primary packets


@dataclass(frozen=True)
class Multipacket(System[State]):
    """The paper's network, in which the choice of a busy slot is to listen or to send as well.

    a listens, and then admits whatever it overhears. Sending instead weakens both links. b sends an
    own packet rather than a relayed one in an idle slot.

    Args:
        M, N, f_pd, f_ps, f_sd, delta: as in `Network`.
        f_pd_both, f_sd_both: the probability that each user's packet arrives when both send.

    Example:
        >>> import ccrn_jax as ccrn
        >>> from ccrn_jax.systems import Multipacket
        >>> listens_or_sends = ccrn.Policy(a=[[[1]], [[0]]], b=0)
        >>> ccrn.evaluate(Multipacket(), listens_or_sends, 0.28, "coupled").stable
        array([ True, False])
    """

    M: int = 3
    N: int = 3
    f_pd: float = 0.3
    f_ps: float = 0.4
    f_sd: float = 0.8
    delta: float = 0.5
    f_pd_both: float = 0.2
    f_sd_both: float = 0.5

    def __post_init__(self) -> None:
        if self.N < 0 or self.N % 1:
            raise ValueError(f"N must be a whole number from 0 up; got {self.N}")

    def start(self) -> dict[str, int]:
        return {"battery": 0, "relay": 0}

    def held(self, s: State) -> int:
        return s.relay

    def slot(self, s: State, now: Now) -> None:
        s.battery += now.chance(self.delta)  # a fresh quantum can be spent at once
        if not now.busy:
            self.send_alone(s, now)
        elif now.choose() or s.battery == 0:
            self.listen(s, now)
        else:
            self.send_alongside(s, now)
        s.battery = min(s.battery, self.M)

    def listen(self, s: State, now: Now) -> None:
        if now.chance(self.f_pd):
            now.serve()
        elif s.relay < self.N and now.chance(self.f_ps):
            s.relay += 1
            now.serve()

    def send_alongside(self, s: State, now: Now) -> None:
        s.battery -= 1
        if now.chance(self.f_pd_both):
            now.serve()
        if now.chance(self.f_sd_both):
            now.deliver()

    def send_alone(self, s: State, now: Now) -> None:
        if s.battery == 0:
            return
        s.battery -= 1
        if s.relay == 0 or now.choose():
            if now.chance(self.f_sd):
                now.deliver()
        elif now.chance(self.f_sd):
            s.relay -= 1
