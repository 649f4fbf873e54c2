"""The linear programs for one value of ρ, in π, x = a·π and y = b·π."""

import dataclasses
import math

import numpy as np
from scipy import optimize, sparse

from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.state_order import to_states
from ccrn_jax.model.system import states

TOLERANCE = 1e-10  # the tightest that HiGHS takes
_OPTIONS = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "time_limit": 120,
}
_INFEASIBLE = 2


@dataclasses.dataclass(frozen=True)
class Program:
    """Rows over the variables (π, x, y). All programs also have Σπ = 1 and 0 ≤ x, y ≤ π."""

    mu_s: np.ndarray
    admitted: np.ndarray  # μp - f_pd
    balance: sparse.csr_array  # = 0
    relay: np.ndarray  # ≤ 0: the stability of an unbounded relay

    def maximise(self, objective: np.ndarray, admitted: float | None = None) -> np.ndarray | None:
        """The best (π, x, y), with `admitted` fixed if it is given. None if HiGHS finds none."""
        # HiGHS sees each state's mass split among the four pure choices, which makes x, y ≤ π
        # mere bounds. It is several times faster for it.
        eye = sparse.eye_array(size := len(objective) // 3)
        mixed = sparse.block_array(
            [[eye, eye, eye, eye], [None, None, eye, eye], [None, eye, None, eye]]
        )
        rows, values = [_row(np.ones(size), 0, 0)], [1.0]
        if admitted is not None:
            rows, values = [*rows, self.admitted], [*values, admitted]
        equal = sparse.vstack([self.balance, sparse.csr_array(rows)]) @ mixed
        right = np.append(np.zeros(self.balance.shape[0]), values)
        problem = -objective @ mixed, [self.relay @ mixed], [0.0], equal, right

        # Probabilities that span many orders of magnitude can defeat any one of these.
        for method, presolve in (("highs-ds", False), ("highs-ds", True), ("highs-ipm", False)):
            result = optimize.linprog(
                *problem, method=method, options=_OPTIONS | {"presolve": presolve}
            )
            if result.success:
                return np.asarray(mixed @ result.x).reshape(3, size)
            if result.status == _INFEASIBLE and admitted is not None:
                break
        return None


def program(net: Network, rho: float) -> Program:
    if net.N == math.inf:
        return _battery_program(net, rho)
    return _relay_program(net, rho) if net.M == math.inf else _occupation_program(net, rho)


def _battery_program(net: Network, rho: float) -> Program:
    """P1*, for dominant system 1. With an unbounded battery too, it has a single state."""
    size = states(net)
    powered = np.append(net.delta, np.ones(size - 1)) * (1 - rho)
    if net.M == math.inf:
        powered = np.array([min(net.delta, 1 - rho)])
    up, down = rho * net.delta, (1 - rho) * (1 - net.delta)
    cuts = up * _steps(size, 0) - down * _steps(size, 1)
    served = net.f_sd * powered
    return Program(
        mu_s=_row(0 * served, 0, served),
        admitted=_row(0 * served, overheard(net), 0),
        balance=sparse.hstack([cuts, 0 * cuts, 0 * cuts], "csr"),
        relay=_row(-served, rho * overheard(net), served),
    )


def _relay_program(net: Network, rho: float) -> Program:
    """For dominant system 2: P2* while energy is scarce, δ < 1 - ρ, and P3 when it is not."""
    size = states(net)
    served, zero = net.f_sd * min(net.delta, 1 - rho), np.zeros(size)
    empty, full = np.eye(1, size)[0], np.eye(1, size, size - 1)[0]
    falls = served * _steps(size, 1)
    cuts = sparse.hstack([falls, -rho * overheard(net) * _steps(size, 0), -falls])
    boundary = sparse.csr_array([_row(zero, full, 0), _row(empty, 0, -empty)])
    return Program(
        mu_s=_row(zero, 0, served),
        admitted=_row(zero, overheard(net), 0),
        balance=sparse.vstack([cuts, boundary], "csr"),
        relay=_row(zero, 0, 0),
    )


def _occupation_program(net: Network, rho: float) -> Program:
    """The global balance of the battery and the relay, which is linear in (π, x, y)."""
    chain, size = slot_chain(net), states(net)

    def net_inflow(moves: slice, choice: int) -> sparse.csr_array:
        rates, offsets = chain.table[:, moves, choice].T, np.array(chain.offsets[moves])
        arrivals = sparse.dia_array((rates, -offsets), (size, size))
        return (arrivals - sparse.diags_array(rates.sum(0))).tocsr()

    busy, idle = slice(chain.first_mode_moves), slice(chain.first_mode_moves, len(chain.offsets))
    admit, refuse = (rho * net_inflow(busy, choice) for choice in (0, 1))
    own, relay = ((1 - rho) * net_inflow(idle, choice) for choice in (0, 1))
    (admitted, _), (sent, sent_anyway) = chain.table[:, -2:].transpose(1, 2, 0)
    return Program(
        mu_s=(1 - rho) * _row(sent_anyway, 0, sent - sent_anyway),
        admitted=_row(0 * sent, admitted, 0),
        balance=sparse.hstack([refuse + relay, admit - refuse, own - relay], "csr")[1:],
        relay=_row(0 * sent, 0, 0),
    )


def relay_length(net: Network) -> np.ndarray:
    """The row that gives the mean number of relayed packets."""
    return _row(to_states(net, np.arange(net.shape[1])[None]).astype(float), 0, 0)


def _row(pi: np.ndarray, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    return np.concatenate(np.broadcast_arrays(pi, x, y))


def _steps(size: int, offset: int) -> sparse.csr_array:
    """Picks the state below (offset 0) or above (offset 1) each cut of a birth-death chain."""
    return sparse.eye_array(size, format="csr")[offset : size - 1 + offset]
