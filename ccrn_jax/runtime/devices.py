"""Spreading compiled work over the local devices, in batches that fit their memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh as Mesh
from jax.sharding import PartitionSpec

from ccrn_kernels import placement
from ccrn_kernels.native import cores

T = TypeVar("T")

_AXIS = "devices"
# A CPU is fastest when a batch stays in its caches. Another device gets a share of its memory.
_VALUES_PER_CORE = 1 << 19
_MEMORY_SHARE = 1 / 8
# Multiply-adds in a batch, so that a search can stop or save within about a second.
_CPU_WORK, _ACCELERATOR_WORK = 5e9, 2e11

_ceilings: dict[int, int] = {}  # for a batch size that ran out of memory, the next to try


def mesh() -> Mesh:
    return Mesh(np.array(placement.devices()), (_AXIS,))


def on_each(mesh: Mesh, function: Callable[..., T], shared: tuple, split: tuple = ()) -> T:
    """`function(*shared, *split)` on each device. `split` and the results divide along axis 0."""
    whole, divided = PartitionSpec(), PartitionSpec(_AXIS)
    specs: Any = (whole,) * len(shared) + (divided,) * len(split)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False)
    return mapped(*shared, *split)


def spread(mesh: Mesh, arrays: T) -> T:
    """Places arrays as `on_each` returns them, so that a loop over it compiles once."""
    return jax.device_put(arrays, jax.NamedSharding(mesh, PartitionSpec(_AXIS)))


def index() -> jax.Array:
    """Inside `on_each`, which device this is."""
    return jax.lax.axis_index(_AXIS)


def count() -> int:
    """Inside `on_each`, how many devices there are."""
    return jax.lax.axis_size(_AXIS)


def batch_size(values: int, work: int, cached: bool = True) -> int:
    """A power of two: how many items of so many float64 values and multiply-adds suit a device."""
    device = mesh().devices.flat[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        size = min(limit * _MEMORY_SHARE / 8 / values, _ACCELERATOR_WORK / work)
    else:
        size = min(_VALUES_PER_CORE * (cores() if cached else 64) / values, _CPU_WORK / work)
    return 1 << max(int(size).bit_length() - 1, 0)


def fitting_memory(run: Callable[[int], T], size: int) -> tuple[T, int]:
    """`run(size)` and the size, which is halved, now and later, for as long as memory runs out."""
    while size in _ceilings:
        size = _ceilings[size]
    try:
        return run(size), size
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        exhausted = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if not (exhausted or isinstance(error, MemoryError)):
            raise
        if size == 1:
            raise MemoryError("the device has too little memory for one policy") from error
    _ceilings[size] = size // 2
    return fitting_memory(run, size)
