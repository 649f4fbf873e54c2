"""The two primitive operations, on whichever back end suits the platform.

Leading axes of the operands broadcast, and `jax.vmap` adds to them, so that however a batch is
formed it reaches a back end as one flat axis. Neither operation is differentiable: see `chain`.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_kernels import native, xla
from ccrn_kernels.band import Offsets


def cpu_backend() -> tuple[str, str]:
    """The back end for the CPU, "native" or "xla", and in the second case the reason."""
    forced = os.environ.get("CCRN_BACKEND", "")
    if forced not in ("", "native", "xla"):
        raise ValueError(f"CCRN_BACKEND must be xla or native; got {forced!r}")
    if forced == "xla":
        return "xla", "CCRN_BACKEND=xla"
    try:
        native.library()
    except native.Unavailable as reason:
        if forced:
            raise ValueError(f"CCRN_BACKEND=native, but {reason}") from None
        return "xla", str(reason)
    return "native", ""


def platform() -> str:
    """Where work would run: "cpu", "gpu" and so on."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def reads_numpy() -> bool:
    """Whether work would run on the C++ kernel, which can then read NumPy arrays where they lie."""
    return platform() == "cpu" and cpu_backend()[0] == "native"


def averages(
    table: Array,
    offsets: Offsets,
    split: int,
    choices: Sequence[Array],
    weights: Sequence[Array],
    active: Array,
) -> list[Array]:
    """Two long-run average rewards from state 0, as `controlled` defines them.

    `table[s, k]` holds move k of state s when its choice is taken, then when it is declined. The
    first `split` moves are the first mode's. Two more rows, after the moves, hold the rewards.
    """
    operands = (*choices, *weights, active)
    return _dispatch("averages", (offsets, split), (table,), operands, (1, 1, 0, 0, 0))


def solve(
    diagonals: Array, offsets: Offsets, leak: Array, right: Array, active: Array, transposed: bool
) -> list[Array]:
    """The x with A x = right, or x A = right if transposed, and the pivots of the elimination.

    A = diag(leak + the sum of each state's moves) - moves. The band must be canonical.
    """
    operands = (diagonals, leak, right, active)
    return _dispatch("solve", (offsets, transposed), (), operands, (2, 1, 1, 0))


def _dispatch(
    name: str,
    settings: tuple,
    shared: tuple[Array, ...],
    operands: tuple[Array, ...],
    ranks: tuple[int, ...],
) -> list[Array]:
    """Runs an operation. `ranks` counts the trailing axes of each operand that are not batch."""

    @jax.custom_batching.custom_vmap
    def call(shared: tuple[Array, ...], operands: tuple[Array, ...]) -> list[Array]:
        return _run(name, settings, ranks, cpu_backend()[0], shared, operands)

    @call.def_vmap
    def batch(size: int, batched: list, shared: tuple, operands: tuple) -> tuple[list, list[bool]]:
        if any(batched[0]):  # a kernel call has one table, so different tables take turns

            def one(index: Array) -> list[Array]:
                pick = lambda x, mapped: x[index] if mapped else x  # noqa: E731
                return call(*jax.tree.map(pick, [shared, operands], list(batched)))

            return jax.lax.map(one, jnp.arange(size)), [True, True]
        lifted = [x if mapped else x[None] for x, mapped in zip(operands, batched[1], strict=True)]
        depth = max(x.ndim - rank for x, rank in zip(lifted, ranks, strict=True))
        aligned = (
            jnp.expand_dims(x, range(1, 1 + depth + rank - x.ndim))
            for x, rank in zip(lifted, ranks, strict=True)
        )
        return call(shared, tuple(aligned)), [True, True]

    return call(shared, operands)


# The jit keeps the back ends' constants from `custom_vmap`, which cannot batch them in a loop.
@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    name: str, settings: tuple, ranks: tuple[int, ...], on_cpu: str, shared: tuple, operands: tuple
) -> list[Array]:
    shape = jnp.broadcast_shapes(*map(_leading, operands, ranks))
    chains = max(math.prod(shape), 1)
    rows = [_flatten(x, rank, shape) for x, rank in zip(operands, ranks, strict=True)]

    def bound(module: object, **options: bool) -> Callable[..., list[Array]]:
        return functools.partial(getattr(module, name), chains, *settings, **options)

    cpu = bound(native) if on_cpu == "native" else bound(xla, cpu=True)
    outputs = jax.lax.platform_dependent(*shared, *rows, cpu=cpu, default=bound(xla, cpu=False))
    return [y[: math.prod(shape)].reshape(*shape, *y.shape[1:]) for y in outputs]


def _leading(operand: Array, rank: int) -> tuple[int, ...]:
    return operand.shape[: operand.ndim - rank]


def _flatten(operand: Array, rank: int, shape: tuple[int, ...]) -> Array:
    """One row for each chain, or for each run of chains that the last batch axes repeat it over."""
    own, core = _leading(operand, rank), operand.shape[operand.ndim - rank :]
    if 0 in shape:
        return jnp.zeros((1, *core), operand.dtype)
    own = (1,) * (len(shape) - len(own)) + own
    varying = max((axis + 1 for axis, size in enumerate(own) if size > 1), default=0)
    full = shape[:varying] + own[varying:]
    return jnp.broadcast_to(operand, full + core).reshape(math.prod(full), *core)
