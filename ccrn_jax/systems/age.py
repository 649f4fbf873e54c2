"""Age of information: how stale the secondary user's last update is at its destination."""

from dataclasses import dataclass
from typing import Protocol

from ccrn_jax import Now, System


class State(Protocol):
    battery: int  # quanta
    relay: int  # primary packets
    age: int  # slots since an update arrived


@dataclass(frozen=True)
class Age(System[State]):
    """The paper's network, in which each packet of the secondary user's own is a fresh update.

    The policy sees the battery and the relay, and not the age. a admits an overheard packet, and b
    sends an update rather than a relayed packet.

    Args:
        M, N, f_pd, f_ps, f_sd, delta: as in `Network`.
        oldest: the age at which counting stops. Raise it until the mean age no longer moves.

    Example:
        >>> import ccrn_jax as ccrn
        >>> from ccrn_jax.systems import Age
        >>> found = ccrn.queues(Age(M=2, N=2), ccrn.Policy(a=1, b=0), 0.15)
        >>> print(f"{found.means['age']:.2f}")
        4.01
    """

    M: int = 3
    N: int = 3
    f_pd: float = 0.3
    f_ps: float = 0.4
    f_sd: float = 0.8
    delta: float = 0.5
    oldest: int = 12

    def __post_init__(self) -> None:
        if self.N < 0 or self.N % 1:
            raise ValueError(f"N must be a whole number from 0 up; got {self.N}")

    def start(self) -> dict[str, int]:
        return {"battery": 0, "relay": 0, "age": 1}

    def sees(self, s: State) -> dict[str, int]:
        return {"battery": s.battery, "relay": s.relay}

    def held(self, s: State) -> int:
        return s.relay

    def slot(self, s: State, now: Now) -> None:
        s.battery += now.chance(self.delta)  # a fresh quantum can be spent at once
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
        s.age = 1 if now.delivered else min(s.age + 1, self.oldest)
