"""Several secondary users, who have the slots in turn."""

from dataclasses import dataclass
from typing import Protocol

from ccrn_jax import Now, System


class State(Protocol):
    # A number for each user. The one whose turn it is comes first, and then the next.
    battery: list[int]  # quanta
    relay: list[int]  # primary packets


@dataclass(frozen=True)
class Secondaries(System[State]):
    """K secondary users like the paper's. Each harvests in every slot, and uses every Kth.

    They share one policy, and each sees only its own battery and relay. a admits an overheard
    packet, and b sends an own packet rather than a relayed one. `mu_s` is that of them all.

    Args:
        M, N: the sizes of each user's battery and relay.
        f_pd, f_ps: the chance that a primary packet reaches its destination, and that user.
        f_sd: the chance that a user's transmission arrives.
        delta: the chance that a user harvests a quantum in a slot.
        K: the number of users. There are up to ((M + 1)·(N + 1))^K states.

    Example:
        >>> from ccrn_jax.systems import Secondaries
        >>> two = Secondaries(K=2, M=1, N=1)
        >>> len(two.states), two.shape
        (16, (2, 2))
    """

    M: int = 3
    N: int = 3
    f_pd: float = 0.3
    f_ps: float = 0.4
    f_sd: float = 0.8
    delta: float = 0.5
    K: int = 2

    def __post_init__(self) -> None:
        if self.N < 0 or self.N % 1:
            raise ValueError(f"N must be a whole number from 0 up; got {self.N}")
        if self.K < 1 or self.K % 1:
            raise ValueError(f"K must be a whole number from 1 up; got {self.K}")

    def start(self) -> dict[str, list[int]]:
        return {"battery": [0] * int(self.K), "relay": [0] * int(self.K)}

    def sees(self, s: State) -> dict[str, int]:
        return {"battery": s.battery[0], "relay": s.relay[0]}

    def held(self, s: State) -> int:
        return sum(s.relay)

    def slot(self, s: State, now: Now) -> None:
        # A new quantum can be spent at once, though the policy saw the battery without it.
        s.battery = [quanta + now.chance(self.delta) for quanta in s.battery]
        if now.busy:
            if now.chance(self.f_pd):
                now.serve()
            elif s.relay[0] < self.N and now.chance(self.f_ps) and now.choose():
                s.relay[0] += 1
                now.serve()
        elif s.battery[0] > 0:
            s.battery[0] -= 1
            if s.relay[0] == 0 or now.choose():
                if now.chance(self.f_sd):
                    now.deliver()
            elif now.chance(self.f_sd):
                s.relay[0] -= 1
        s.battery = [min(quanta, self.M) for quanta in s.battery]

        # The user whose turn it was goes to the back.
        s.battery = [*s.battery[1:], s.battery[0]]
        s.relay = [*s.relay[1:], s.relay[0]]
