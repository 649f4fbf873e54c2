"""Where work runs: the devices that the user chose, and the contexts that put it on one.

A user chooses by putting an argument on a device, by setting a mesh, or by `jax.default_device`.
`on_users_devices` turns the first two into the third, so all other code asks only for JAX's default
device. The `sharing` package then runs each part of a job `on_host`, which is the CPU, or
`on_card`, which is a GPU.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, ParamSpec, TypeVar

import jax

from ccrn_kernels.execution.arrays import are_plain, is_tracer

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Value = TypeVar("Value")
Devices = tuple[jax.Device, ...]

# JAX's default device is a single one. While it is the first of several that the user chose, this
# holds them all.
_users_devices = contextvars.ContextVar[Devices]("devices", default=())
# "host" or "card" once work has been given to one, so that the calls within it stay there.
_place = contextvars.ContextVar[str | None]("place", default=None)
# The same function traces to another program for a card, so JAX's caches must see this.
_is_on_card = jax.make_user_context(False)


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


def on_host() -> contextlib.AbstractContextManager[None]:
    """A context in which work runs on the CPU, whatever device the user chose.

    If JAX_PLATFORMS leaves the CPU out, JAX's default device has to do the host's part.
    """
    if _place.get() == "host":
        return contextlib.nullcontext()
    if _place.get() is None and platform() == "cpu":
        return _Setting(_place, "host")
    return _back_from_a_gpu()


@contextlib.contextmanager
def _back_from_a_gpu() -> Iterator[None]:
    must_move = platform() != "cpu" and has_cpu()
    with (
        jax.default_device("cpu") if must_move else contextlib.nullcontext(),
        _is_on_card(False),
        _Setting(_place, "host"),
    ):
        yield


@contextlib.contextmanager
def on_card() -> Iterator[None]:
    """A context in which programs are made for a GPU: in its forms, and with no exact method.

    The exact method would be most of the time to compile, and is slow there. So a hard chain gets
    NaN, and the caller must solve it again `on_host`.
    """
    with _is_on_card(True), _Setting(_place, "card"):
        yield


def is_on_card() -> bool:
    return bool(_is_on_card.value)


def is_placed() -> bool:
    """Whether this is inside `on_host` or `on_card`."""
    return _place.get() is not None


@contextlib.contextmanager
def on_devices(chosen: Devices) -> Iterator[None]:
    """A context in which `devices()` are these, if any, and the first is JAX's default."""
    if not chosen:
        yield
        return
    with jax.default_device(chosen[0]), _Setting(_users_devices, chosen):
        yield


class _Setting(Generic[Value]):
    """A context in which a variable has a value."""

    def __init__(self, variable: contextvars.ContextVar[Value], value: Value) -> None:
        self._variable = variable
        self._value = value

    def __enter__(self) -> None:
        self._before = self._variable.set(self._value)

    def __exit__(self, *_: object) -> None:
        self._variable.reset(self._before)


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
        with jax.set_mesh(None), on_devices(chosen):
            return function(*arguments, **keywords)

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
        for part in (value,) if are_plain(attributes) else (value, *attributes):
            if isinstance(part, jax.Array) and not is_tracer(part) and part.committed:
                holders = part.sharding.addressable_devices
                return tuple(sorted(holders, key=lambda device: device.id))
    return ()
