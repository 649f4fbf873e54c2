"""`service_rates` on NumPy batches, transitions included, beside solvers given ready matrices."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.policy import written_out
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.native import loader
from ccrn_kernels.primitive import backend
from measure import agree, fastest, table, text, timed
from peers import solvers

# For M = N: the policies in our batch, in the xla back end's and in the peers'.
BATCHES = {
    3: (1 << 20, 1 << 18, 1 << 16),
    10: (1 << 16, 1 << 13, 1 << 11),
    30: (1 << 12, 1 << 8, 1 << 6),
}
PEERS = ("QuantEcon GTH in Numba", "LAPACK dgbsv")
DENSE = "vmap(jnp.linalg.solve)"


def run() -> None:
    rates, compiling = zip(*map(solves_a_second, BATCHES), strict=True)
    header = [f"M=N={size}" for size in BATCHES]
    table(["solves a second", *header], ([name, *(r[name] for r in rates)] for name in rates[0]))
    table(
        ["first call less a later one, s", *header],
        ([n, *(c[n] for c in compiling)] for n in rates[0]),
    )
    rows = [["xla / " + DENSE, *(r["xla"] / r[DENSE] for r in rates)]]
    for ours in {"native", "GPU"} & set(rates[0]):
        rows.append([f"{ours} / fastest peer", *(r[ours] / best_peer(r) for r in rates)])
    if "native" in rates[0]:
        peak = _peak_flops()
        shares = (
            100 * r["native"] * _flops(size) / peak for size, r in zip(BATCHES, rates, strict=True)
        )
        rows.append([f"native, % of the measured peak of {text(peak / 1e9)} GFLOP/s", *shares])
    table(["ratio", *header], rows)


def best_peer(rates: dict[str, float]) -> float:
    return max(rates[name] for name in PEERS)


@functools.cache
def solves_a_second(size: int) -> tuple[dict[str, float], dict[str, float]]:
    """Each contender's rate, and the seconds that its first call takes beyond that."""
    net, rng = ccrn.Network(size, size), np.random.default_rng(0)
    most, some, few = BATCHES[size]
    a, b = rng.uniform(0.05, 0.95, (2, most, *net.shape))
    rho, cpu = rng.uniform(0.3, 0.7, most), jax.devices("cpu")[0]

    def ours(name: str, count: int, device: Any) -> tuple[int, Callable[[], np.ndarray]]:
        def call() -> np.ndarray:
            with mock.patch.dict(os.environ, CCRN_BACKEND=name), jax.default_device(device):
                rates = ccrn.service_rates(net, ccrn.Policy(a[:count], b[:count]), rho[:count])
                return np.asarray(rates.mu_p)

        return count, call

    contenders = (
        {"native": ours("native", most, cpu)} if backend.cpu_backend()[0] == "native" else {}
    )
    contenders["xla"] = ours("xla", some, cpu)
    if jax.default_backend() != "cpu":
        contenders["GPU"] = ours("xla", most, jax.devices()[0])
    sample = written_out(net, ccrn.Policy(a[:few], b[:few]))
    matrices = np.asarray(ccrn.transition_matrix(net, sample, rho[:few]))
    contenders[PEERS[0]] = few, solvers.quantecon_gth(matrices)
    contenders[PEERS[1]] = few, solvers.lapack_banded(matrices, size + 2)
    contenders[DENSE] = few, solvers.jax_dense(matrices)

    def mu_p(result: np.ndarray) -> np.ndarray:
        if result.ndim == 1:
            return result[:few]
        return net.f_pd + (1 - net.f_pd) * net.f_ps * (result * sample.a.reshape(few, -1)).sum(1)

    first = {name: timed(call) for name, (_, call) in contenders.items()}
    for result, _ in first.values():
        agree(mu_p(result), mu_p(first[PEERS[0]][0]), 1e-9)
    seconds = fastest({name: call for name, (_, call) in contenders.items()}, 3 if size > 10 else 7)
    rates = {name: count / seconds[name] for name, (count, _) in contenders.items()}
    return rates, {name: round(max(first[name][1] - seconds[name], 0.0), 1) for name in rates}


def _flops(size: int) -> int:
    """Of the elimination alone: a pivot updates its neighbours' moves and three more values."""
    neighbours = np.minimum(np.arange((size + 1) ** 2), size + 2)
    return int((2 * neighbours * (neighbours + 2)).sum())


def _peak_flops() -> float:
    """Independent multiply-adds in registers, on every core."""
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:

        def spin() -> float:
            return sum(pool.map(loader.library().ccrn_multiply_adds, [10**8] * cores()))

        return spin() / fastest({"peak": spin})["peak"]
