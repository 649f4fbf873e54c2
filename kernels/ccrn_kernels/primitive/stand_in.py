"""What serves in place of `rules.bind` under a JAX that lacks an internal which the rules need.

It uses only JAX's public interface. It gives values, compiled or not, and refuses `jax.vmap` and
every derivative.
"""

from typing import NoReturn

import jax
from jax import Array

from ccrn_kernels.execution import placement
from ccrn_kernels.operations import Operation
from ccrn_kernels.primitive import flat_batch

TESTED_JAX_VERSIONS = ("0.10.0", "0.10.2", "0.12.1")


def bind(*arrays: Array, operation: Operation, cpu_backend: str, missing: str) -> list[Array]:
    """The results of the operation, straight from a back end. `missing` says what JAX lacks.

    Raises:
        RuntimeError: under `jax.vmap` or a derivative.
    """
    on_cpu = placement.platform() == "cpu"

    def values(*arrays: Array) -> list[Array]:
        return flat_batch.call_in_program(
            *arrays, operation=operation, cpu_backend=cpu_backend, on_cpu=on_cpu
        )

    def refuse(*_: object) -> NoReturn:
        raise RuntimeError(
            f"JAX {jax.__version__} lacks an internal that ccrn-jax needs for jax.vmap and for "
            f"derivatives ({missing}). It was tested with JAX {', '.join(TESTED_JAX_VERSIONS)}: "
            "install one of those, or a later ccrn-jax"
        )

    without_vmap = jax.custom_batching.custom_vmap(values)
    without_vmap.def_vmap(refuse)
    without_derivatives = jax.custom_jvp(without_vmap)
    without_derivatives.defjvp(refuse)
    return without_derivatives(*arrays)
