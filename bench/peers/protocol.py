"""The protocol by other means: logarithmic reduction with LAPACK, and a loop in Numba."""

import concurrent.futures
import functools

import numba
import numpy as np
from scipy import linalg

import ccrn_jax as ccrn
from ccrn_jax.model.chains import phases, queue_chain
from ccrn_jax.model.state_order import choices
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.cores import cores


def blocks(net: Tabulated, policy: ccrn.Policy) -> tuple[np.ndarray, ...]:
    """The dense moves of a slot that serves, keeps or is idle, and each state's relay."""
    queue = queue_chain(net)
    a, b = (np.asarray(each)[phases(net)] for each in choices(net, policy))
    moves, kinds = np.zeros((3, len(a), len(a))), np.cumsum(np.equal(queue.pattern.offsets, 0)) - 1
    for k, (kind, offset) in enumerate(zip(kinds, queue.pattern.offsets, strict=True)):
        yes, (taken, declined) = b if kind == 2 else a, np.asarray(queue.table)[:, k].T
        moves[kind] += (yes * taken + (1 - yes) * declined)[:, None] * np.eye(len(a), k=offset)
    return *moves, np.asarray(queue.costs)


def delays(load: float, each: list[tuple[np.ndarray, ...]]) -> list[float]:
    """A policy on each core."""
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(functools.partial(_logarithmic_reduction, load), each))


def _logarithmic_reduction(load: float, blocks: tuple[np.ndarray, ...]) -> float:
    """The delay, by Latouche and Ramaswami's method."""
    served, kept, idle, relay = blocks
    eye, same, up = np.eye(len(idle)), load * served + (1 - load) * kept, load * kept

    def both(moves: np.ndarray, *sides: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(np.linalg.solve(eye - moves, np.hstack(sides)), 2)

    ends, climbed = fall, rise = both(same, (1 - load) * served, up)
    while climbed.sum(1).max() > 1e-13:
        fall, rise = both(fall @ rise + rise @ fall, fall @ fall, rise @ rise)
        ends, climbed = ends + climbed @ fall, climbed @ rise

    onward = linalg.lu_factor(eye - same - up - up @ ends, check_finite=False)
    length = linalg.lu_solve(onward, np.ones(len(eye)))
    held = linalg.lu_solve(onward, 1 + relay + up @ length)
    balance = (idle @ ((1 - load) * eye + load * ends) - eye).T
    balance[0] = 1 + load * idle @ length
    return float(np.linalg.solve(balance, eye[0]) @ (relay + load * idle @ held)) / load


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
