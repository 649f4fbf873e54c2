"""What `optimize` and `region` return. Pickles name these classes by this module."""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case, present
from ccrn_jax.model import pytree
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.policy import Policy
from ccrn_jax.search.method import Method

# One entry for each load, in the shape of `lambda_p`. For a single load, that is a NumPy scalar.
_Numbers: TypeAlias = Float[np.ndarray, "*loads"]
_Flags: TypeAlias = Bool[np.ndarray, "*loads"]

# The fields that a table shows for each load, in its order, and those that hold for all loads.
_COLUMNS = (
    "lambda_p",
    "stable",
    "rho",
    "mu_p",
    "mu_s",
    "primary_delay",
    "delay_met",
    "gap",
    "converged",
    "bound",
)
_SUMMARY = ("evaluated", "complete", "solved", "ruled_out")
_STATIC = ("network", "method", "model", "max_delay")  # the fields that are no leaves of the pytree


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Optimum(Result):
    """The best policy that a method found at each load, as `optimize` returns it.

    Arrays have the shape of `lambda_p`, so a single load gives NumPy scalars.

    Attributes:
        lambda_p: the primary loads, in packets a slot.
        stable: whether it found a stable policy that meets any bound on delay. If not, `mu_s` is 0,
            the other rates are NaN, and `policy` is one that failed.
        rho: the probability that the primary user is busy under that policy.
        mu_p: the primary user's service rate, in packets a slot.
        mu_s: the secondary user's service rate, which the search maximises.
        primary_delay: the mean slots from a primary packet's arrival to its delivery. None in the
            decoupled model.
        gap: the exact optimum less `mu_s`, or in the coupled model the informed bound less `mu_s`.
            No policy is better by more. It is from a rougher bound where there was no time for
            those, and NaN if `gap=False` declined it.
        delay_met: whether `max_delay` is met. None with no bound.
        converged: whether the search at this load ran to its end. Where `stable` is false, whether
            it is proved that no policy would do, or none of the grid.
        complete: whether it did so at every load.
        evaluated: the number of policies tried. A grid counts each once, however many loads.
        policy: `a` and `b` as (..., M + 1, N + 1), with the fixed entries in place.
        history: from `Gradient`, the best μs after each step, (steps, ...). Otherwise None.
        network, method, model, max_delay: what was asked.
        solved, ruled_out: from `Grid`, how many of the policies tried it took to their operating
            point, and how many a bound showed to be no better than an earlier one. The split varies
            from run to run. Otherwise None, as when a checkpoint that it resumed held no counts.
        bound: a μs that no policy of the method's grid exceeds, or else no policy at all, or NaN.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), [0.25, 0.9])
        >>> best.stable, best.mu_s.round(4), best.policy.a.shape
        (array([ True, False]), array([0.2525, 0.    ]), (2, 4, 4))
    """

    lambda_p: _Numbers
    stable: _Flags
    rho: _Numbers
    mu_p: _Numbers
    mu_s: _Numbers
    primary_delay: _Numbers | None
    gap: _Numbers
    delay_met: _Flags | None
    converged: _Flags
    complete: bool
    evaluated: int
    policy: Policy = dataclasses.field(repr=False)
    history: Float[np.ndarray, "steps *loads"] | None = dataclasses.field(repr=False)
    network: Net
    method: Method
    model: str
    max_delay: float | None
    # A pickle or a file that lacks these last fields gets their defaults.
    solved: int | None = None
    ruled_out: int | None = None
    bound: _Numbers | float = math.nan

    _kind = "optimize"

    def _summary(self) -> dict[str, float]:
        """The results that hold for all loads, by name."""
        return present({name: getattr(self, name) for name in _SUMMARY})

    def _cases(self) -> list[Case]:
        settings = {
            "model": self.model,
            "max_delay": self.max_delay,
            "method": self.method._settings(),
        }
        case = Case(
            network=checked_system(self.network),
            settings=settings,
            summary=self._summary(),
            columns=present({name: getattr(self, name) for name in _COLUMNS}),
            policy=self.policy,
            arrays=present({"history": self.history}),
        )
        return [case]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Region(Optimum):
    """The optimum over a row of loads: the boundary of the stable throughput region.

    `region` returns it. It has every field of `Optimum`, and one more.

    Attributes:
        lambda_p_max: the load above which no policy is stable, with no regard to `max_delay`.

    Example:
        >>> import ccrn_jax as ccrn
        >>> boundary = ccrn.region(ccrn.Network(M=3, N=3), points=3)
        >>> print(f"{boundary.lambda_p_max:.3f}", boundary.mu_s.shape)
        0.379 (3,)
    """

    lambda_p_max: float

    _kind = "region"

    def _summary(self) -> dict[str, float]:
        return {"lambda_p_max": self.lambda_p_max} | super()._summary()


pytree.register(Optimum, static=_STATIC)
pytree.register(Region, static=_STATIC)
