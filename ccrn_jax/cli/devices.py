"""`--device`: where a command computes, and the report of who did the work."""

import contextlib
import os
from collections.abc import Iterator, Mapping

import jax

from ccrn_jax import checks
from ccrn_jax.cli import terminal
from ccrn_kernels.sharing import card, tally

_GPU_PLATFORMS = {"cuda", "gpu", "rocm"}  # as JAX_PLATFORMS names them


def start_jax() -> bool:
    """Starts JAX's back ends. Returns whether JAX_PLATFORMS asks for a GPU and nothing else.

    The CPU is then added, since it checks the card and solves the hard chains.

    Raises:
        ValueError: if JAX cannot give what that variable asks for.
    """
    asked = os.environ.get("JAX_PLATFORMS", "")
    only_gpu = set(asked.split(",")) <= _GPU_PLATFORMS
    if only_gpu:
        os.environ["JAX_PLATFORMS"] = f"{asked},cpu"  # for the workers too
        jax.config.update("jax_platforms", f"{asked},cpu")
    try:
        started = bool(card.present()) or not only_gpu
    except RuntimeError:
        if not asked:
            raise
        started = False
    if not started:
        problem = f"JAX finds no such device. Unset it to use the CPU. For a GPU, {card.REMEDY}"
        raise ValueError(f"JAX_PLATFORMS is {asked}, but {problem}")
    return only_gpu


@contextlib.contextmanager
def using(device: str) -> Iterator[None]:
    """A context for a command's work. If there is a GPU, it ends with a note of who did how much.

    Raises:
        ValueError: if `device` is unknown, or is not there.
    """
    checks.one_of("device", device, card.WISHES)
    if start_jax() and device == "auto":
        device = "gpu"
    if device == "gpu" and not card.present():
        problem = f"gpu needs a GPU, and JAX finds none. Leave it out, or {card.REMEDY}"
        raise checks.BadValue("device", problem)

    with card.choosing(device), tally.recording() as counts:
        yield
    if card.present():
        terminal.note(f"share of the work: {_shares(counts)}")


def _shares(counts: Mapping[str, int]) -> str:
    """Such as "cpu 12%, gpu:0 88%". A device that did nothing is named too."""
    if not any(counts.values()):  # only what a card can take part in is counted
        counts = {tally.CPU: 1}
    names = dict.fromkeys([tally.CPU, *(each.name for each in card.present()), *counts])
    total = sum(counts.values())
    return ", ".join(f"{name} {counts.get(name, 0) / total:.0%}" for name in names)
