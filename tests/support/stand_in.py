"""A card that is really the CPU running a GPU's programs. Its speed and its faults can be set."""

import contextlib
import dataclasses
import os
import time
from unittest import mock

import jax
import jax.numpy as jnp

from ccrn_kernels.execution import placement
from ccrn_kernels.sharing import card, driver
from ccrn_kernels.sharing.team import Team
from ccrn_kernels.xla import checked

_CHOOSING = card.choosing
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory"


@dataclasses.dataclass(frozen=True)
class StandIn(card.Card):
    name: str = "gpu:0"
    expected_seconds: float | None = 0.01  # to join, as the team is told. None for a real card's.
    compile_seconds: float = 0  # that it takes beyond the real compilation
    rate: float = float("inf")  # the most items a second
    capacity: int = 1 << 28  # bytes, as it reports them
    largest_batch: int = 1 << 62  # that really fits
    error: float = 0  # relative, in every solve
    hard_share: float = 0  # of the chains, which its quick method does not trust
    fault: str | None = None  # "fails" at its check, or after it "fails later" or "crashes"

    def seconds_to_join(self, job):
        return self.expected_seconds or super().seconds_to_join(job)

    def take_over_process(self):
        pass

    def memory(self):
        return self.capacity

    def check(self, job, piece, size):
        time.sleep(self.compile_seconds)
        if self.fault == "fails":
            raise jax.errors.JaxRuntimeError("INTERNAL: an illegal memory access\nand details")
        with self._running(size):
            return super().check(job, piece, size)

    def solve(self, job, piece, size):
        if self.fault == "fails later":
            raise jax.errors.JaxRuntimeError("INTERNAL: the card has fallen off the bus")
        if self.fault == "crashes":
            os._exit(139)
        time.sleep(size / self.rate)
        with self._running(size):
            return super().solve(job, piece, size)

    @contextlib.contextmanager
    def _running(self, size):
        if size > self.largest_batch:
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        restarted = self._altered(checked._quick_restarted)
        anchored = self._altered(checked._quick_anchored)
        with mock.patch.multiple(checked, _quick_restarted=restarted, _quick_anchored=anchored):
            yield

    def _altered(self, quick_way):
        def altered(*arguments):
            results, trusted = quick_way(*arguments)
            if not placement.is_on_card():
                return results, trusted
            if self.hard_share:  # a late digit of each chain's results serves as a random number
                total = sum(jnp.abs(x).reshape(len(trusted), -1).sum(1) for x in results)
                trusted &= (total * 31_415.9) % 1 >= self.hard_share
            return [result * (1 + self.error) for result in results], trusted

        return altered


@contextlib.contextmanager
def installed(*cards):
    """These are the machine's cards. The first is the one that a user's choice of device means."""

    def chosen():
        return cards[0] if cards and isinstance(jax.default_device.value, jax.Device) else None

    def choosing(wish):
        return jax.default_device(jax.devices()[0]) if wish == "gpu" and cards else _CHOOSING(wish)

    alters_programs = any(each.error or each.hard_share for each in cards)
    driver._warn_once.cache_clear()
    with (
        mock.patch.multiple(card, present=lambda: cards, chosen=chosen, choosing=choosing),
        mock.patch.multiple(driver, _distrusted=set(), _checked=set()),
        contextlib.ExitStack() as at_the_end,
    ):
        if alters_programs:
            jax.clear_caches()
            at_the_end.callback(jax.clear_caches)
        yield


@contextlib.contextmanager
def chosen(stand_in):
    """The user has chosen this card."""
    with installed(stand_in), card.choosing("gpu"):
        yield


def slow_cpu(rate):
    """The CPU's share of a job goes at so many items a second, so that a stand-in is fast."""
    on_cpu = Team._on_cpu

    def slowly(team, work, items):
        def after_a_wait(items):
            time.sleep((items.stop - items.start) * work.steps / rate)
            return work.on_cpu(items)

        return on_cpu(team, dataclasses.replace(work, on_cpu=after_a_wait), items)

    return mock.patch.object(Team, "_on_cpu", slowly)
