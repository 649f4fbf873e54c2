"""Where work runs: on the devices that the user chose, or else where it is likely to be fast."""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable)

# A GPU has to make up for its compilation, its launches and the copies. These are estimates.
_LEAST_BATCH, _LEAST_WORK = 256, 1 << 30

_chosen = contextvars.ContextVar[tuple[jax.Device, ...]]("devices", default=())
_origins = weakref.WeakKeyDictionary[Any, tuple[jax.Device, ...]]()


def platform() -> str:
    """Where work would run: "cpu", "gpu" and so on."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def devices() -> list[jax.Device]:
    """Those that a search may spread over."""
    default = jax.default_device.value
    if isinstance(default, jax.Device):
        return list(_chosen.get()) if default in _chosen.get() else [default]
    return jax.local_devices(backend=default)


def remember(owner: Any, *data: Any) -> None:
    """Notes where the user had placed data that `owner` is about to copy to the host."""
    if found := _placed(data):
        _origins[owner] = found


def follows_user(function: Function) -> Function:
    """Runs it on the devices that the user put an argument on, or else on those of JAX's mesh."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        try:
            mesh = jax.sharding.get_mesh()
        except ValueError:  # under a transformation, which decides for itself
            return function(*given, **named)
        of_mesh = () if mesh.empty else tuple(mesh.local_devices)
        found = _placed((*given, *named.values())) or of_mesh
        if not found:
            return function(*given, **named)
        with jax.set_mesh(None), jax.default_device(found[0]):
            before = _chosen.set(found)
            try:
                return function(*given, **named)
            finally:
                _chosen.reset(before)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def on_cpu(unless: bool = False) -> Iterator[None]:
    """Keeps work off a GPU that the user has not asked for."""
    free = jax.default_device.value is None and jax.default_backend() != "cpu"
    moved = free and not unless and has_cpu()
    with jax.default_device("cpu") if moved else contextlib.nullcontext():
        yield


def suiting(batch: int, work: int) -> contextlib.AbstractContextManager[None]:
    """For a batch of items that each take so many multiply-adds."""
    return on_cpu(unless=batch >= _LEAST_BATCH and batch * work >= _LEAST_WORK)


def for_thread(function: Function) -> Function:
    """Gives it the present default device, which another thread would not inherit."""
    device = jax.default_device.value

    def call(*arguments: Any) -> Any:
        with jax.default_device(device):
            return function(*arguments)

    return call  # type: ignore[return-value]


def _placed(data: tuple) -> tuple[jax.Device, ...]:
    for value in data:
        if type(value).__hash__ is object.__hash__ and value in _origins:
            return _origins[value]
        for part in (value, *getattr(value, "__dict__", {}).values()):
            if (
                isinstance(part, jax.Array)
                and not isinstance(part, jax.core.Tracer)
                and part.committed
            ):
                return tuple(sorted(part.sharding.addressable_devices, key=lambda each: each.id))
    return ()


def has_cpu() -> bool:
    """Starts the back ends, if they have not started."""
    try:
        return bool(jax.devices("cpu"))
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return False
