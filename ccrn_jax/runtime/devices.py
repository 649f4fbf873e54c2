"""Spreading compiled work over the local devices.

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
from ccrn_kernels.execution.chunks import previous_power_of_two
from ccrn_kernels.execution.cores import cores

T = TypeVar("T")

_AXIS = "devices"
_WHOLE_ON_EACH = PartitionSpec()
_DIVIDED = PartitionSpec(_AXIS)  # along an array's axis 0

# The float64 values in a batch. A CPU is fastest when they stay in its caches.
_CACHED_VALUES_PER_CORE = 1 << 19
_UNCACHED_VALUES = 1 << 25  # 256 MiB
_WORK = 5e9  # multiply-adds in a batch, so that a search can stop or save within about a second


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


def index() -> Int[Array, ""]:
    """Inside `on_each`, which device this is."""
    return jax.lax.axis_index(_AXIS)


def count() -> int:
    """Inside `on_each`, how many devices there are."""
    return jax.lax.axis_size(_AXIS)


def cpu_batch_size(values: int, work: int, cached: bool = True) -> int:
    """How many items a CPU device should take at once: a power of two.

    Args:
        values: the float64 values that one item holds.
        work: the multiply-adds that one item takes.
        cached: whether to keep the batch within the caches.
    """
    most_values = _CACHED_VALUES_PER_CORE * cores() if cached else _UNCACHED_VALUES
    most_items = int(min(most_values / values, _WORK / work))
    return previous_power_of_two(max(most_items, 1))
