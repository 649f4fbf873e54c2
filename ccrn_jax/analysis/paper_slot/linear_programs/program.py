"""The form that all the linear programs share, and their solution by HiGHS.

π is the long-run distribution of the state. A policy admits an overheard packet with probability a,
and sends a packet of its own with probability b. The balance equations hold products of these, but
once the share ρ = λp / μp of busy slots is fixed they are linear in π, x = a·π and y = b·π (the
paper's equations 26 and 40). A row is a linear function of those: its coefficients on π, then on x,
then on y.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

PerState: TypeAlias = Float[np.ndarray, "states"]
Row: TypeAlias = Float[np.ndarray, "3*states"]

TOLERANCE = 1e-10  # on each constraint: the tightest that HiGHS takes
_OPTIONS = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "time_limit": 120,
}
# Probabilities that span many orders of magnitude can defeat any one of these.
_METHODS_AND_PRESOLVE = (("highs-ds", False), ("highs-ds", True), ("highs-ipm", False))
_INFEASIBLE = 2  # a status of `linprog`


class Variables(NamedTuple):
    """A solution of a program."""

    pi: PerState
    x: PerState
    y: PerState

    def value_of(self, coefficients: Row) -> float:
        return float(coefficients @ np.concatenate(self))


def row(
    size: int, *, pi: PerState | float = 0, x: PerState | float = 0, y: PerState | float = 0
) -> Row:
    """The row with these coefficients for `size` states. A single number serves every state."""
    return np.concatenate([np.broadcast_to(part, size) for part in (pi, x, y)], dtype=float)


@dataclasses.dataclass(frozen=True)
class Program:
    """A linear program at one ρ.

    Every program also has Σπ = 1 (equations 24 and 38) and 0 ≤ x, y ≤ π (equations 27 and 41).

    Attributes:
        mu_s: the row that gives the secondary user's throughput μs.
        admitted: the row that gives μp - f_pd, the probability that the relay takes the packet of a
            busy slot.
        balance: rows that must be 0.
        relay_drift: a row that must be at most 0. For an unbounded relay queue it gives λsp - μsp,
            its arrivals less its service. For a finite one it is all zeros.
    """

    mu_s: Row
    admitted: Row
    balance: sparse.csr_array
    relay_drift: Row

    def maximise(self, objective: Row, admitted: float | None = None) -> Variables | None:
        """The solution with the highest objective, or None if HiGHS finds none.

        If `admitted` is given, the row of that name must have that value, which fixes μp.
        """
        size = len(objective) // 3
        rows = [row(size, pi=1)]
        values = [1.0]
        if admitted is not None:
            rows.append(self.admitted)
            values.append(admitted)
        left_sides = sparse.vstack([self.balance, sparse.csr_array(rows)])
        right_sides = np.append(np.zeros(self.balance.shape[0]), values)

        to_variables = _from_pure_choices(size)
        cost = -objective @ to_variables
        equalities = left_sides @ to_variables
        inequality = self.relay_drift @ to_variables
        for method, presolve in _METHODS_AND_PRESOLVE:
            result = optimize.linprog(
                cost,
                A_ub=[inequality],
                b_ub=[0.0],
                A_eq=equalities,
                b_eq=right_sides,
                method=method,
                options=_OPTIONS | {"presolve": presolve},
            )
            if result.success:
                pi, x, y = np.asarray(to_variables @ result.x).reshape(3, size)
                return Variables(pi, x, y)
            # With μp left free there is always a solution, so "infeasible" is the method's failure.
            if result.status == _INFEASIBLE and admitted is not None:
                break
        return None


def _from_pure_choices(size: int) -> sparse.sparray:
    """The matrix that gives (π, x, y) from the unknowns that HiGHS sees.

    Those are each state's probability, split among the four pure choices (a, b) = (0, 0), (0, 1),
    (1, 0) and (1, 1). Then 0 ≤ x, y ≤ π says only that no unknown is negative, and HiGHS is several
    times faster for it.
    """
    eye = sparse.eye_array(size)
    pi = [eye, eye, eye, eye]
    x = [None, None, eye, eye]
    y = [None, eye, None, eye]
    return sparse.block_array([pi, x, y])
