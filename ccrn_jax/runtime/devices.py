"""Spreading compiled work over the local devices, in batches that fit their memory.

The devices form a mesh with one axis. A batch is the items, such as policies, that one device
works on at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh as Mesh
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from ccrn_kernels.execution import placement
from ccrn_kernels.execution.threads import cores

T = TypeVar("T")

_AXIS = "devices"
_WHOLE_ON_EACH = PartitionSpec()
_DIVIDED = PartitionSpec(_AXIS)  # along an array's axis 0

# The float64 values in a batch. A CPU is fastest when they stay in its caches.
_CACHED_VALUES_PER_CORE = 1 << 19
_UNCACHED_VALUES = 1 << 25  # 256 MiB
_ACCELERATOR_MEMORY_SHARE = 1 / 8
_BYTES_PER_VALUE = 8
# The multiply-adds in a batch, so that a search can stop or save within about a second.
_CPU_WORK = 5e9
_ACCELERATOR_WORK = 2e11

_ceilings: dict[int, int] = {}  # for each batch size that ran out of memory, the next to try


def mesh() -> Mesh:
    """The devices on which work is placed at present, in a row."""
    return Mesh(np.array(placement.devices()), (_AXIS,))


def on_each(
    mesh: Mesh,
    function: Callable[..., T],
    shared: tuple[object, ...],
    split: tuple[object, ...] = (),
) -> T:
    """Runs `function(*shared, *split)` on each device, and joins the results along axis 0.

    Each device gets the whole of the pytrees in `shared`, and its slice along axis 0 of those in
    `split`.
    """
    in_specs = (_WHOLE_ON_EACH,) * len(shared) + (_DIVIDED,) * len(split)
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=_DIVIDED, check_vma=False
    )
    return mapped(*shared, *split)


def spread(mesh: Mesh, arrays: T) -> T:
    """The arrays, placed as `on_each` returns them, so that a loop over it compiles once."""
    return jax.device_put(arrays, jax.NamedSharding(mesh, _DIVIDED))


def index() -> Int[Array, ""]:
    """Inside `on_each`, which device this is."""
    return jax.lax.axis_index(_AXIS)


def count() -> int:
    """Inside `on_each`, how many devices there are."""
    return jax.lax.axis_size(_AXIS)


def batch_size(values: int, work: int, cached: bool = True) -> int:
    """How many items a device should take at once: a power of two.

    Args:
        values: the float64 values that one item holds.
        work: the multiply-adds that one item takes.
        cached: on a CPU, whether to keep the batch within the caches.
    """
    device = mesh().devices.flat[0]
    memory = (device.memory_stats() or {}).get("bytes_limit")  # a CPU reports none
    if memory:
        most_values = memory * _ACCELERATOR_MEMORY_SHARE / _BYTES_PER_VALUE
        most_work = _ACCELERATOR_WORK
    else:
        most_values = _CACHED_VALUES_PER_CORE * cores() if cached else _UNCACHED_VALUES
        most_work = _CPU_WORK
    most_items = min(most_values / values, most_work / work)
    return _power_of_two_within(most_items)


def _power_of_two_within(limit: float) -> int:
    """The largest power of two that does not exceed the limit, and at least 1."""
    exponent = int(limit).bit_length() - 1
    return 2 ** max(exponent, 0)


def fitting_memory(run: Callable[[int], T], size: int) -> tuple[T, int]:
    """Calls `run(size)`, and halves the batch size for as long as memory runs out.

    A size that has failed is not tried again in this process.

    Returns:
        What `run` returned, and the size with which it did.

    Raises:
        MemoryError: if even a batch of one does not fit.
    """
    while True:
        while size in _ceilings:
            size = _ceilings[size]
        try:
            return run(size), size
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
            if size == 1:
                raise MemoryError("the device has too little memory for one policy") from error
        _ceilings[size] = size // 2


def _is_out_of_memory(error: Exception) -> bool:
    """Whether memory ran out. XLA has one class for all errors, so only its words can tell."""
    if isinstance(error, MemoryError):
        return True
    message = str(error)
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()
