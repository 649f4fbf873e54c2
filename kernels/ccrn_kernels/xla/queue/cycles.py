"""The chain of a queue's idle phases. A step is a cycle: an idle slot, and any busy period.

This is where the chains of a tile come together again, for the eliminations of `long_run`.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_kernels import band
from ccrn_kernels.operation import Operation
from ccrn_kernels.xla.chains import Chain, States
from ccrn_kernels.xla.elimination import Numbers, each
from ccrn_kernels.xla.extended import Extended
from ccrn_kernels.xla.queue.busy_period import BusyPeriod
from ccrn_kernels.xla.queue.rising import BusySlot


class Cycle(NamedTuple):
    """From each phase."""

    rates: Numbers  # (S, S): the chance to end in each phase, times `unit`
    unit: Array
    totals: Array  # (3, S): busy slots, the reward, and packets and costs held
    begins: Array  # (S, S): the chance that a busy period begins in each phase
    period: BusyPeriod


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cycles(Chain):
    operation: Operation = dataclasses.field(metadata={"static": True})
    cycle: Cycle  # with the chains first

    @classmethod
    def of(cls, operation: Operation, *operands: Array, exact: bool) -> "Cycles":
        chains = max(map(len, operands))
        full = (jnp.broadcast_to(x, (chains, *x.shape[1:])) for x in operands)
        cycle = jax.vmap(functools.partial(_cycle, operation, exact))(*full)
        return cls(operation.eliminated, operation, cycle)

    @property
    def shape(self) -> tuple[int, int]:
        return self.cycle.unit.shape[1], len(self.cycle.unit)

    @property
    def moves(self) -> Array:
        return self._diagonals(self.cycle.rates)

    @property
    def extended_moves(self) -> Extended:
        return each(self._diagonals, self.cycle.rates)

    def move(self, states: States, diagonal: int) -> Array:
        return self.moves[states, diagonal]

    def net_inflow(self, mass: Array) -> Array:
        flows = jnp.where(jnp.eye(len(mass), dtype=bool), 0.0, mass.T[..., None] * self.cycle.rates)
        return (flows.sum(1) - flows.sum(2)).T

    def results(self, pi: Array) -> list[Array]:
        return jax.vmap(functools.partial(_results, self.operation))(self.cycle, pi.T)

    def _diagonals(self, matrices: Array) -> Array:
        """Rows read one longer than they are put each diagonal in a column."""
        (states, chains), below = self.shape, self.pattern.reach[0]
        flat = jnp.pad(matrices, ((0, 0), (0, 0), (below, 0))).reshape(chains, -1)
        skewed = jnp.pad(flat, ((0, 0), (0, states))).reshape(chains, states, -1)
        return jnp.concatenate([skewed[..., :below], skewed[..., below + 1 : -1]], 2).transpose(
            1, 2, 0
        )


def _cycle(
    operation: Operation,
    exact: bool,
    table: Array,
    first: Array,
    second: Array,
    costs: Array,
    load: Array,
) -> Cycle:
    offsets, idle = operation.pattern.offsets, operation.split
    kept, count = offsets.index(0, 1), len(offsets)

    def expected(yes: Array, rows: Array) -> Array:
        yes = jnp.where(yes * (1 - yes) < 0, jnp.nan, yes)
        return yes * rows[..., 0].T + (1 - yes) * rows[..., 1].T

    busy_moves, idle_moves = (
        expected(first, table[:, :idle]),
        expected(second, table[:, idle:count]),
    )
    slot = BusySlot(
        band.dense(busy_moves[:kept], offsets[:kept]),
        band.dense(busy_moves[kept:], offsets[kept:idle]),
        expected(first, table[:, count] - load),
        load,
    )
    period, ends = BusyPeriod.of(operation, slot, exact)
    begins = load * band.dense(idle_moves, offsets[idle:])
    busy, held = (begins @ total for total in period.totals(costs))
    totals = jnp.stack([busy, expected(second, table[:, count + 1]), costs + held])

    # Dividing each row by its cycle's length weights any closed classes by time.
    number, unit = (Extended.of, 1 / (1 + busy)) if exact else (jnp.asarray, jnp.ones_like(busy))
    onward = number(jnp.diag(jnp.full(len(busy), 1 - load))) + number(load) * ends
    rates = (
        number((unit * move)[:, None]) * each(functools.partial(jnp.roll, shift=-k, axis=0), onward)
        for move, k in zip(idle_moves, offsets[idle:], strict=True)
    )
    return Cycle(functools.reduce(operator.add, rates), unit, totals, begins, period)


def _results(operation: Operation, cycle: Cycle, pi: Array) -> list[Array]:
    idle = pi * cycle.unit / ((pi * cycle.unit) @ (1 + cycle.totals[0]))
    busy, reward, held = cycle.totals @ idle
    if operation.name == "queue_averages":
        return [busy, reward, held]
    entering, count = idle @ cycle.begins, operation.tail
    return [idle, cycle.period.slots(entering), held, cycle.period.tail(entering, count)]
