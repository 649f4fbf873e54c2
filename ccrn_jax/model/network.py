"""The network: two queue sizes and four probabilities."""

import dataclasses
import math

from ccrn_jax import checks
from ccrn_jax.model import pytree
from ccrn_jax.model.parameters import PROBABILITIES, SIZES, Parameters
from ccrn_kernels.precision import traced

MAX_STATES = 1_000_000
MAX_BAND = 65_000_000  # states × half-width, which sets the memory of one solve: M = N = 400


@dataclasses.dataclass(frozen=True)
class Network(Parameters):
    """A primary user, and a secondary user that harvests energy and relays for it.

    Args:
        M: the battery's capacity in quanta: 0, 1, ... or `math.inf`.
        N: the relay buffer's capacity in packets: 0, 1, ... or `math.inf`.
        f_pd: the probability that a primary packet reaches the destination.
        f_ps: the probability that the secondary user overhears it.
        f_sd: the probability that a secondary transmission reaches the destination.
        delta: the probability that a quantum of energy arrives in a slot.
    """

    def __post_init__(self) -> None:
        for name in SIZES:
            size = getattr(self, name)
            if checks.is_real(size) and size == math.inf:
                vars(self)[name] = math.inf
            else:
                vars(self)[name] = checks.whole(name, size, 0, MAX_STATES - 1, ", or inf")
        for name in PROBABILITIES:
            if traced(value := getattr(self, name)):
                continue
            if not (checks.is_real(value) and 0 <= value <= 1):
                raise checks.BadValue(name, f"must be a number from 0 to 1; got {value!r}")
            vars(self)[name] = float(value)
        if states(self) > MAX_STATES or states(self) * band_width(self) > MAX_BAND:
            raise checks.BadValue(
                "M",
                f"= {self.M} with N = {self.N} is too large: the limits are {MAX_STATES:,} states "
                f"and {MAX_BAND:,} for states × (min(M, N) + 2), as at M = N = 400. Try inf.",
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a policy: (M + 1, N + 1), with 1 for an unbounded queue."""
        rows, columns = (1 if size == math.inf else int(size) + 1 for size in (self.M, self.N))
        return rows, columns


pytree.register(Network, static=SIZES)


def described(net: Network) -> dict[str, float | str]:
    """The network as JSON holds it."""
    return {name: "inf" if value == math.inf else value for name, value in vars(net).items()}


def states(net: Network) -> int:
    return math.prod(net.shape)


def band_width(net: Network) -> int:
    """The half-width of the transition matrix, with states ordered along the longer queue."""
    return min(net.shape) + 1


def is_finite(net: Network) -> bool:
    return net.M < math.inf and net.N < math.inf


def overheard(net: Network) -> float:
    """c: the probability that a primary packet misses the destination and reaches the relay."""
    return (1 - net.f_pd) * net.f_ps
