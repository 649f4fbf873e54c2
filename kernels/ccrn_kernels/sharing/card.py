"""Which cards (GPUs) there are, and whether the user has asked for one or for the CPU."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator

import jax

from ccrn_kernels.execution import placement
from ccrn_kernels.sharing import tally
from ccrn_kernels.sharing.job import Answer, Job, Piece

WISHES = ("auto", "cpu", "gpu")
REMEDY = 'check that nvidia-smi lists one, and pip install "jax[cuda12]" or "jax[cuda13]"'

START_SECONDS = 3.0  # for a new process to import JAX and open a card
_ASSUMED_MEMORY = 4 << 30  # bytes, for a card whose allocator reports no limit


@dataclasses.dataclass(frozen=True)
class Card:
    """One GPU. Or several that the user chose, which then split each batch evenly.

    Tests and the benchmark subclass it, to stand in for a card of a known speed or with a fault.

    Attributes:
        name: for the user, such as "gpu:0".
        devices: those that the user chose. Empty for a card that is given a process of its own.
        hardware_id: the number by which such a process finds it.
    """

    name: str
    devices: placement.Devices = ()
    hardware_id: int = 0

    def seconds_to_join(self, job: Job) -> float:
        """About how long it takes from the start of its process until it can work on the job."""
        return START_SECONDS + job.compile_seconds

    def take_over_process(self) -> None:
        """Makes this the only card of a new process. JAX must not have computed anything yet."""
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the user's process may need room
        jax.config.update("jax_cuda_visible_devices", str(self.hardware_id))
        if jax.default_backend() != "gpu":
            raise RuntimeError("a second process could not open it")

    def memory(self) -> int:
        """The bytes that JAX may use on it."""
        with self._in_use():
            statistics = placement.devices()[0].memory_stats() or {}
        return statistics.get("bytes_limit") or _ASSUMED_MEMORY

    def batch_size(self, job: Job) -> int:
        """The size of batch that the job chooses for this card's memory."""
        with self._in_use():
            return job.batch_size(self.memory())

    def solve(self, job: Job[Piece, Answer], piece: Piece, size: int) -> Answer:
        """Solves one piece of the job on this card, with the program compiled for `size` items."""
        with self._in_use():
            return job.solve(piece, size)

    def check(self, job: Job[Piece, Answer], piece: Piece, size: int) -> bool:
        """Solves one piece on this card, and raises `Disagreement` unless the CPU finds the same.

        Returns whether there was any answer to compare.
        """
        with self._in_use():
            return job.check(piece, size)

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        """What the host does for the card in here is left out of the caller's tally."""
        with placement.on_devices(self.devices), placement.on_card(), tally.recording():
            yield


@dataclasses.dataclass(frozen=True)
class Roster:
    """The cards that a call may use. With neither field, it stays on the CPU.

    Attributes:
        chosen: the card that the user asked for, which is to do all the work.
        may_join: if the user has asked for no device, the cards that may help the CPU. It is None
            if they have. So () still lets a worker on another machine use its own.
    """

    chosen: Card | None = None
    may_join: tuple[Card, ...] | None = None

    @property
    def has_cards(self) -> bool:
        return bool(self.chosen or self.may_join)

    def __reduce__(self) -> tuple[Callable[[str], Roster], tuple[str]]:
        """A pickle holds only the user's wish, so that each worker finds its own cards."""
        if self.chosen:
            return _roster_for, ("gpu",)
        return _roster_for, ("cpu" if self.may_join is None else "auto",)


CPU_ONLY = Roster()
_NO_CARDS = Roster(may_join=())


def roster() -> Roster:
    """The cards for a call that is made now, according to JAX's default device."""
    if placement.is_placed():
        return CPU_ONLY
    if jax.default_device.value is None:
        cards = present()
        if not cards:
            return _NO_CARDS
        if placement.has_cpu():
            return Roster(may_join=cards)
    return Roster(chosen=chosen())  # by the default device, or since JAX has no CPU


def present() -> tuple[Card, ...]:
    """Each GPU of this process."""
    if jax.default_backend() != "gpu":
        return ()
    return tuple(
        Card(f"gpu:{device.id}", hardware_id=device.local_hardware_id)
        for device in jax.local_devices()
    )


def chosen() -> Card | None:
    """JAX's default devices as a card, or None if they are CPUs."""
    if placement.platform() == "cpu":
        return None
    devices = tuple(placement.devices())
    numbers = "+".join(str(device.id) for device in devices)
    return Card(f"{devices[0].platform}:{numbers}", devices)


@contextlib.contextmanager
def choosing(wish: str) -> Iterator[None]:
    """A context in which work runs as one of `WISHES` says. With no card, that is on the CPU."""
    is_default = wish == "auto" or not present()
    with contextlib.nullcontext() if is_default else jax.default_device(wish):
        yield


def _roster_for(wish: str) -> Roster:
    """The roster of a worker, which uses its CPU if it has no card."""
    with choosing(wish):
        return roster()
