"""The network: two queue sizes and the probabilities of a slot."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

from jaxtyping import Array, ArrayLike, Float

from ccrn_jax import checks
from ccrn_jax.model import pytree
from ccrn_jax.model.parameters import (
    BEYOND_THE_PAPER,
    FIELDS,
    PROBABILITIES,
    SIZES,
    Parameters,
)
from ccrn_kernels.precision import numbers, traced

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
        f_rd: the probability that a relayed packet reaches the destination. None follows `f_sd`.
        p_fa: the probability of a false alarm: an idle slot is taken for busy, and left unused.
        p_md: the probability of a missed detection: a busy slot is taken for idle, so that any
            secondary transmission collides with the primary one.
        listen_cost: the probability that listening to a primary packet takes a quantum.

    The last four need finite M and N, unless they are as in the paper.
    """

    def __post_init__(self) -> None:
        for name in SIZES:
            size = getattr(self, name)
            if checks.real(size) == math.inf:
                vars(self)[name] = math.inf
            else:
                vars(self)[name] = checks.whole(name, size, 0, MAX_STATES - 1, ", or inf")
        for name in PROBABILITIES:
            value = getattr(self, name)
            if name == "f_rd" and value is None:
                continue
            if not (traced(value) or 0 <= checks.real(value) <= 1):
                raise checks.BadValue(name, f"must be a number from 0 to 1; got {value!r}")
            vars(self)[name] = _one_float64(name, value)
        for name in () if is_finite(self) else beyond_the_paper(self):
            if name == "f_rd" or not traced(getattr(self, name)):
                problem = f"needs finite M and N; got M = {self.M}, N = {self.N}"
                raise checks.BadValue(name, problem)
        if states(self) > MAX_STATES or states(self) * band_width(self) > MAX_BAND:
            raise checks.BadValue(
                "M",
                f"= {self.M} with N = {self.N} is too large: the limits are {MAX_STATES:,} states "
                f"and {MAX_BAND:,} for states × (min(M, N) + 2), as at M = N = 400. Try inf.",
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release has only the paper's parameters."""
        vars(self).update({name: field.default for name, field in FIELDS.items()} | state)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a policy: (M + 1, N + 1), with 1 for an unbounded queue."""
        rows, columns = (1 if size == math.inf else int(size) + 1 for size in (self.M, self.N))
        return rows, columns


pytree.register(Network, static=SIZES)


def as_float64(net: Network) -> Network:
    """The network with each probability as a Python float, or in float64 if it is being traced.

    JAX rebuilds a network from its leaves without the constructor, so they may be of any type. Call
    this before any arithmetic on a network that a user gave.
    """
    checks.instance("net", net, Network)
    converted = {
        name: _one_float64(name, value)
        for name in PROBABILITIES
        if (value := getattr(net, name)) is not None and type(value) is not float
    }
    return unchecked(net, **converted) if converted else net


def _one_float64(name: str, value: ArrayLike) -> float | Float[Array, ""]:
    if type(value) is float:
        return value
    number = numbers(name, value)
    if number.ndim:
        problem = f"must be one number; got shape {number.shape}. For many networks, use jax.vmap"
        raise checks.BadValue(name, problem)
    return number if traced(number) else float(number)


def is_default(name: str, value: Any) -> bool:
    """Whether this is beyond the paper, and at its default. One that is being traced is not."""
    if name not in BEYOND_THE_PAPER or value is None:
        return name in BEYOND_THE_PAPER
    known = isinstance(value, float) or not traced(value)
    return known and _one_float64(name, value) == FIELDS[name].default


def described(net: Network, also: Collection[str] = ()) -> dict[str, Any]:
    """The network as JSON holds it: the paper's parameters, and others only if they are set."""
    values = vars(as_float64(net))
    kept = {name: x for name, x in values.items() if name in also or not is_default(name, x)}
    return {name: "inf" if value == math.inf else value for name, value in kept.items()}


def beyond_the_paper(net: Network) -> list[str]:
    """The parameters that are not known to leave the slot as the paper has it."""
    names = [name for name in BEYOND_THE_PAPER if not is_default(name, getattr(net, name))]
    follows = isinstance(net.f_rd, float) and isinstance(net.f_sd, float) and net.f_rd == net.f_sd
    return [name for name in names if not (name == "f_rd" and follows)]


def lean(net: Network, absent: Collection[str] = ()) -> Network:
    """With None for each default, so that a compiled program knows to leave its part out.

    It is for `slot` and the simulator alone. `absent` names others to treat in that way.
    The rest are as `as_float64` leaves them.
    """
    net = as_float64(net)
    unset = (name for name in BEYOND_THE_PAPER if is_default(name, getattr(net, name)))
    return unchecked(net, **dict.fromkeys([*unset, *absent]))


def unchecked(net: Network, **changes: Any) -> Network:
    """`dataclasses.replace`, for values that need no checking."""
    changed = object.__new__(Network)
    vars(changed).update(vars(net), **changes)
    return changed


def relay_link(net: Network) -> float:
    return net.f_sd if net.f_rd is None else net.f_rd


def drains_while_busy(net: Network) -> bool:
    """Whether a busy slot may take a quantum from the battery."""
    return bool({"p_md", "listen_cost"} & {*beyond_the_paper(net)}) and is_finite(net)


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
