"""The protocol by other means: sparse LU on a truncated chain, and a simulation loop in Numba."""

from collections.abc import Callable

import numba
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import ccrn_jax as ccrn


def sparse_lu(
    net: ccrn.Network, policy: ccrn.Policy, load: float, levels: int
) -> Callable[[str], float]:
    """A function from SuperLU's column ordering to ρ. The matrix is built beforehand."""
    idle, busy = ccrn.transition_matrix(net, policy, [0, 1])
    relay = np.indices(net.shape)[1].ravel()
    battery_only = ccrn.transition_matrix(net, ccrn.Policy(0, 1), 1)
    served = net.f_pd * battery_only + busy * (relay > relay[:, None])
    level, eye = np.arange(levels + 1), np.eye(levels + 1)
    arrive = (1 - load) * eye + load * eye[np.minimum(level + 1, levels)]
    moves = (
        sparse.kron(arrive * (level == 0)[:, None], sparse.csr_array(idle))
        + sparse.kron(np.eye(levels + 1, k=-1) @ arrive, sparse.csr_array(served))
        + sparse.kron(arrive * (level > 0)[:, None], sparse.csr_array(busy - served))
    )
    balance = (moves.T - sparse.eye_array(moves.shape[0])).tocsc()
    balance.eliminate_zeros()
    system, right = balance[1:, 1:], -balance[1:, [0]].toarray().ravel()

    def solve(ordering: str) -> float:
        pi = np.append(1, linalg.splu(system, ordering).solve(right))
        return float(pi[len(idle) :].sum() / pi.sum())

    return solve


@numba.njit(parallel=True)
def simulate(
    a: np.ndarray, b: np.ndarray, network: tuple, load: float, slots: int, runs: int
) -> np.ndarray:
    """For each run: μs, ρ, and the mean primary, relay and battery lengths."""
    f_pd, f_ps, f_sd, delta = network
    means = np.zeros((runs, 5))
    for run in numba.prange(runs):
        np.random.seed(run)
        queue = battery = relay = sent = busy = queues = relays = batteries = 0
        for _ in range(slots):
            queues, relays, batteries = queues + queue, relays + relay, batteries + battery
            quantum, luck = int(np.random.random() < delta), np.random.random()
            if queue:
                busy += 1
                admitted = f_pd <= luck < f_pd + (1 - f_pd) * f_ps * a[battery, relay]
                queue, relay = queue - int(luck < f_pd or admitted), relay + int(admitted)
                battery = min(battery + quantum, len(a) - 1)
            elif battery + quantum:
                own = luck < f_sd * b[battery, relay]
                sent, relay = sent + int(own), relay - int(luck < f_sd and not own)
                battery += quantum - 1
            queue += int(np.random.random() < load)
        means[run] = np.array([sent, busy, queues, relays, batteries]) / slots
    return means
