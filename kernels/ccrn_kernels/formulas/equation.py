"""The equation in one unknown x whose smallest root `TwoModeChain.smallest_root` finds.

x is the weight of a chain's first mode, so the chain's mean rewards are functions of it.
"""

from typing import NamedTuple

from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.operations import PerChain


def capped_weights(x: PerChain, cap: PerChain | float) -> tuple[PerChain, PerChain]:
    """The weights of the two modes: x, and min(1 - x, cap)."""
    # With a cap of 1 the two sides tie at x = 0, where `minimum` would halve the derivative.
    return x, xp.where(1 - x > cap, cap, 1 - x)


class Equation(NamedTuple):
    """x·(base + r(x)) = target, where r(x) is the first mean reward under `weights(x)`.

    `cap` limits the weight of the second mode. Roots are sought from `start` to `end`, which must
    be below 1.
    """

    cap: PerChain | float
    base: PerChain | float
    target: PerChain
    start: PerChain
    end: PerChain

    def weights(self, x: PerChain) -> tuple[PerChain, PerChain]:
        """The weights of the first and the second mode at x."""
        return capped_weights(x, self.cap)
