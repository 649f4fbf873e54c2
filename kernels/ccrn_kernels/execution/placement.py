"""Where work runs: on the devices that the user chose, or else where it is likely to be fast.

A user chooses by putting an argument on a device, by setting a mesh, or by `jax.default_device`.
`on_users_devices` turns the first two into the third, so all other code asks only for JAX's default
device.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import jax

from ccrn_kernels.execution.arrays import is_tracer

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Devices = tuple[jax.Device, ...]

# A GPU has to make up for its compilation, its launches and the copies. These are estimates.
_LEAST_BATCH_FOR_GPU = 256
_LEAST_MULTIPLY_ADDS_FOR_GPU = 1 << 30

# JAX's default device is a single one. While it is the first of several that the user chose, this
# holds them all.
_users_devices = contextvars.ContextVar[Devices]("devices", default=())


def platform() -> str:
    """Where work would run: "cpu", "gpu" and so on."""
    default = jax.default_device.value  # a device, the name of a platform, or None
    if isinstance(default, jax.Device):
        return default.platform
    return default or jax.default_backend()


def devices() -> list[jax.Device]:
    """The devices that a search may spread over."""
    default = jax.default_device.value
    if not isinstance(default, jax.Device):
        return jax.local_devices(backend=default)
    chosen = _users_devices.get()
    return list(chosen) if default in chosen else [default]


def has_cpu() -> bool:
    """Whether JAX can run on the CPU. Asking starts its back ends, if they have not started."""
    try:
        return bool(jax.devices("cpu"))
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return False


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """A context that keeps work off a GPU, unless the user has asked for a device."""
    user_chose = jax.default_device.value is not None
    if user_chose or jax.default_backend() == "cpu" or not has_cpu():
        yield
    else:
        with jax.default_device("cpu"):
            yield


def on_cpu_unless_large(batch: int, work: int) -> contextlib.AbstractContextManager[None]:
    """`on_cpu`, unless `batch` items of `work` multiply-adds each are enough to gain from a GPU."""
    if batch >= _LEAST_BATCH_FOR_GPU and batch * work >= _LEAST_MULTIPLY_ADDS_FOR_GPU:
        return contextlib.nullcontext()
    return on_cpu()


class CopiedToHost:
    """A base for a class that copies its arrays to NumPy, so that work can go where they were.

    Attributes:
        source_devices: the devices that the user had put the arrays on, or (). It is a slot, so it
            is no part of `vars(self)`. A copy, a pickle or a rebuilt pytree does not have it.
    """

    __slots__ = ("source_devices",)

    source_devices: Devices

    def note_source_devices(self, *arrays: object) -> None:
        """Call this with the arrays as they were given. It works on a frozen dataclass too."""
        object.__setattr__(self, "source_devices", _devices_of(arrays))

    def __getstate__(self) -> dict[str, object]:
        """What a pickle holds, which leaves out the devices: they belong to this process."""
        return vars(self)


def on_users_devices(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a function to run on the devices of its arguments, or else on those of JAX's mesh.

    The function then sees no mesh, and the first of those devices is its default.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        chosen = _chosen_devices((*arguments, *keywords.values()))
        if not chosen:
            return function(*arguments, **keywords)
        with jax.set_mesh(None), jax.default_device(chosen[0]):
            before = _users_devices.set(chosen)
            try:
                return function(*arguments, **keywords)
            finally:
                _users_devices.reset(before)

    return call


def _chosen_devices(arguments: Iterable[object]) -> Devices:
    """The devices that the user chose for a call with these arguments, or ()."""
    try:
        mesh = jax.sharding.get_mesh()
    except ValueError:  # under a transformation, which decides for itself
        return ()
    of_mesh = () if mesh.empty else tuple(mesh.local_devices)
    return _devices_of(arguments) or of_mesh


def _devices_of(values: Iterable[object]) -> Devices:
    """The devices of the first value that was put on some, or that has such an attribute; or ()."""
    for value in values:
        if isinstance(value, CopiedToHost):
            source_devices = getattr(value, "source_devices", ())
            if source_devices:
                return source_devices
        attributes = getattr(value, "__dict__", {}).values()
        for part in (value, *attributes):
            if isinstance(part, jax.Array) and not is_tracer(part) and part.committed:
                holders = part.sharding.addressable_devices
                return tuple(sorted(holders, key=lambda device: device.id))
    return ()
