"""What a researcher would do with their slot and no solver: play it in a Monte Carlo loop."""

import random
import types

import numpy as np

import ccrn_jax as ccrn


class _Now:
    """A `now` that really draws."""

    def __init__(self) -> None:
        self.busy = False
        self.yes = 0.0
        self.served = 0
        self.delivered = 0

    def chance(self, p: float) -> bool:
        return random.random() < p

    def choose(self) -> bool:
        return random.random() < self.yes

    def serve(self) -> None:
        self.served += 1

    def deliver(self) -> None:
        self.delivered += 1


def mu_s_by_block(
    system: ccrn.System, policy: ccrn.Policy, load: float, blocks: int, slots: int
) -> np.ndarray:
    """The μs of each of so many blocks of so many slots, in one long run."""
    random.seed(0)
    a, b = (dict(np.ndenumerate(values)) for values in (policy.a, policy.b))
    s = types.SimpleNamespace(**system.start())
    now = _Now()
    queue = 0
    delivered = np.zeros(blocks)
    for block in range(blocks):
        now.delivered = 0
        for _ in range(slots):
            now.busy = queue > 0
            now.yes = (a if queue else b)[(*system.sees(s).values(),)]
            now.served = 0
            system.slot(s, now)  # type: ignore[arg-type]
            queue += (random.random() < load) - now.served
        delivered[block] = now.delivered
    return delivered / slots
