"""Other ways to get a stationary distribution, each on every core and from ready-built matrices."""

import ctypes
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np
from numba.extending import get_cython_function_address
from quantecon.markov.gth_solve import _gth_solve_jit

from ccrn_kernels.execution.precision import in_float64

Solver = Callable[[], np.ndarray]

_dgbsv = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dgbsv")
)
_BLOCKS = 64  # of the batch: each has one workspace, and the threads share them out


def quantecon_gth(matrices: np.ndarray) -> Solver:
    return lambda: _gth_loop(matrices)


@numba.njit(parallel=True)
def _gth_loop(matrices: np.ndarray) -> np.ndarray:
    count, size, _ = matrices.shape
    pi = np.zeros((count, size))
    for block in numba.prange(_BLOCKS):
        work = np.empty((size, size))
        for k in range(block * count // _BLOCKS, (block + 1) * count // _BLOCKS):
            _copy(matrices[k].ravel(), work.ravel())
            _gth_solve_jit(work, pi[k])
    return pi


def lapack_banded(matrices: np.ndarray, width: int) -> Solver:
    """Solves the balance equations, with the first replaced by π[0] = 1, then normalises."""
    count, size, _ = matrices.shape
    bands = np.zeros((count, size, 3 * width + 1))
    for offset in range(-width, width + 1):
        source = np.arange(max(0, -offset), min(size, size - offset))
        balance = matrices[:, source, source + offset] - (offset == 0)
        bands[:, source, 2 * width + offset] = np.where(source + offset == 0, offset == 0, balance)
    return lambda: _dgbsv_loop(bands, width)


@numba.njit(parallel=True)
def _dgbsv_loop(bands: np.ndarray, width: int) -> np.ndarray:
    count, size, rows = bands.shape
    pi = np.zeros((count, size))
    for block in numba.prange(_BLOCKS):
        work, pivots = np.empty((size, rows)), np.empty(size, np.int32)
        integers = np.array([size, width, 1, rows, 0], np.int32)
        for k in range(block * count // _BLOCKS, (block + 1) * count // _BLOCKS):
            _copy(bands[k].ravel(), work.ravel())
            pi[k, 0] = 1.0
            n, kl, one = integers.ctypes, integers[1:].ctypes, integers[2:].ctypes
            ld, info = integers[3:].ctypes, integers[4:].ctypes
            _dgbsv(n, kl, kl, one, work.ctypes, ld, pivots.ctypes, pi[k].ctypes, n, info)
            pi[k] /= pi[k].sum()
    return pi


@numba.njit
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):  # several times faster than Numba's slice assignment
        target[i] = source[i]


def jax_dense(matrices: np.ndarray) -> Solver:
    """`vmap(jnp.linalg.solve)`, with the last balance equation replaced by Σπ = 1."""
    size = matrices.shape[-1]
    systems = matrices.swapaxes(1, 2) - np.eye(size)
    systems[:, -1] = 1.0
    solve = jax.jit(jax.vmap(lambda system: jnp.linalg.solve(system, jnp.eye(size)[-1])))
    with jax.enable_x64():
        on_cpu = jax.device_put(systems, jax.devices("cpu")[0])
    return lambda: in_float64(solve, on_cpu)
