"""Queues with random moves, against the chain written out and against many digits."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dense
import precise
from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.xla.queue import busy_period
from samples import assert_close, with_gpu_forms

LOAD, LEVELS = 0.06, 14
YES = np.True_


def random_chain(lines, row, busy=None, rates=None, seed=0, busy_rewards=True):
    """`busy` lists the steps of a busy slot as (down the lines, along the row)."""
    rng, size = np.random.default_rng(seed), lines * row
    line, column = np.divmod(np.arange(size), row)
    rises = [(0, 0), (0, 1), (1, 0), (1, 1)]

    def moves(steps, total):
        drawn = (rates or (lambda rng, shape: rng.uniform(0.05, 0.2, shape)))(
            rng, (2, len(steps), size)
        )
        for k, (x, y) in enumerate(steps):
            drawn[:, k] *= np.isin(line + x, line) & np.isin(column + y, column) & (k > 0)
        drawn[:, 0] = 1 - drawn.sum(1)
        return drawn * total, tuple(x * row + y for x, y in steps)

    serving = rng.uniform(0.6, 0.9, (2, 1, size))
    served, kept = moves(busy or rises, serving), moves(busy or rises, 1 - serving)
    idle = moves([(-x, -y) for x, y in rises], 1.0)
    if_idle = rng.random((2, 1, size))
    rewards = np.concatenate([serving, busy_rewards * if_idle[::-1] ** 2, if_idle], 1)
    return QueueChain.of(served, kept, idle, row, rewards, rng.random(size))


def random_choices(chain, batch):
    return tuple(np.random.default_rng(batch).random((2, batch, len(chain.table))))


def matrices(chain, first, second):
    """Served, kept and idle, each made to add up exactly, and the rewards."""
    offsets, size = chain.pattern.offsets, len(chain.table)
    kinds, found = np.cumsum(np.equal(offsets, 0)) - 1, [0, 0, 0]

    def expected(k, yes):
        return yes * chain.table[:, k, 0] + (1 - yes) * chain.table[:, k, 1]

    for k, (kind, offset) in enumerate(zip(kinds, offsets, strict=True)):
        move = expected(k, second if kind == 2 else first)
        found[kind] += move[:, None] * np.eye(size, k=offset, dtype=int) * (offset != 0)
    totals = expected(-3, first), 1 - expected(-3, first), 1
    whole = (x + np.diag(total - x.sum(1)) for x, total in zip(found, totals, strict=True))
    return *whole, expected(-1, second), expected(-2, first)


def written_out(chain, first, second, load=LOAD):
    *moves, if_idle, if_busy = matrices(chain, first, second)
    pi = dense.queue(*moves, load, LEVELS)
    held = (pi * (np.arange(LEVELS + 1)[:, None] + chain.costs)).sum()
    return np.array([pi[1:].sum(), pi[0] @ if_idle + pi[1:].sum(0) @ if_busy, held]), pi


def in_many_digits(chain, first, second, load):
    chain = dataclasses.replace(chain, table=precise.exact(chain.table))
    *moves_and_rewards, if_busy = matrices(chain, first, second)
    return precise.queue(*moves_and_rewards, chain.costs, load, if_busy)


def check_values(chain, batch):
    choices = random_choices(chain, batch)
    averages, levels = chain.averages(choices, LOAD, YES), chain.levels(choices, LOAD, 3, YES)
    expected, pi = written_out(chain, *(x[-1] for x in choices))
    assert_close(np.array(averages)[:, -1], expected, 1e-13)
    assert_close([levels.idle[-1], levels.busy[-1]], [pi[0], pi[1:].sum(0)], 1e-13)
    assert_close(levels.length[-1], pi.sum(1) @ np.arange(LEVELS + 1), 1e-13)
    assert_close(levels.tail[-1], [pi[k:].sum() for k in (1, 2, 3)], 1e-13)


@jax.jit
def gradient(chain, choices, load):
    def total(choices, load):
        return (np.array([0.3, 1, 0.1]) @ jnp.stack(chain.averages(choices, load, YES))).sum()

    return jax.grad(total, (0, 1))(choices, load)


def check_gradient(chain, batch):
    choices, size = random_choices(chain, batch), len(chain.table)
    of_choices, of_load = gradient(chain, choices, np.full(batch, LOAD))
    found = np.concatenate([of_choices[0][-1], of_choices[1][-1], of_load[-1:]])
    step = np.random.default_rng(0).normal(size=found.shape)
    x = np.concatenate([choices[0][-1], choices[1][-1], [LOAD]]) + 1e-30j * step
    expected = written_out(chain, x[:size], x[size:-1], x[-1])[0].imag / 1e-30 @ [0.3, 1, 0.1]
    assert_close(found @ step, expected, 1e-11)


@pytest.mark.parametrize(("lines", "row"), [(1, 1), (11, 1), (4, 3), (3, 8), (3, 9), (2, 17)])
def test_every_layout_alone_and_packed(instruction_set, x64, lines, row):
    for batch in (1, 11):
        check_values(random_chain(lines, row), batch)
        check_gradient(random_chain(lines, row), batch)


@pytest.mark.parametrize("backend", ["xla", "xla-gpu"])
def test_by_tiers(backend, monkeypatch):
    monkeypatch.setattr(busy_period, "_FEW_PHASES", 0)
    check_values(random_chain(7, 2), 3)


BY_ROWS = [(0, 0), (0, -1), (0, 1), (1, -1), (1, 0)]


@pytest.mark.parametrize(("lines", "row"), [(4, 2), (3, 5), (2, 13)])
def test_phases_that_can_fall_within_a_row(instruction_set, x64, lines, row):
    for batch in (1, 11):
        check_values(random_chain(lines, row, BY_ROWS), batch)
        check_gradient(random_chain(lines, row, BY_ROWS), batch)


@pytest.mark.slow_on_xla
def test_phases_that_can_fall_anywhere(backend, x64):
    check_values(random_chain(1, 5, [(0, 0), (0, -3), (0, 2)]), 2)
    check_gradient(random_chain(3, 3, BY_ROWS), 2)


def test_wells_among_phases_that_can_fall(x64):
    def rates(rng, shape):
        return 0.2 * 1e-100 ** rng.random(shape)

    chain = random_chain(2, 2, BY_ROWS, rates)
    choices = random_choices(chain, 2)
    exact = [precise.exact(x[0]) for x in choices]
    value, slope = precise.derivatives(lambda h: in_many_digits(chain, *exact, h + LOAD), order=1)
    assert_close(np.array(chain.averages(choices, LOAD, YES))[:, 0], value, 1e-13)
    assert_close(gradient(chain, choices, np.full(2, LOAD))[1][0], slope @ [0.3, 1, 0.1], 1e-11)


def wells(seed):
    """Rates over 200 orders of magnitude, so that the cycles between wells underflow."""
    return random_chain(5, 1, rates=lambda rng, n: 0.2 * 1e-200 ** rng.random(n), seed=seed)


def two_wells():
    """Phase 1 falls back in each idle slot, so the way from 0 to 2 is two rises in a busy period.

    That has a chance of 1e-342. The way back is about as unlikely, by two falls.
    """
    rise, fall = np.array([[1e-170, 1e-170, 0.5, 0], [0, 1, 1e-171, 1e-171]])
    both = np.ones((2, 1, 1))
    busy, idle = (both * [1 - x, x] for x in (rise, fall))
    rewards = both * [np.full(4, 0.5), np.arange(4) / 7, np.arange(4) / 3]
    moves = (busy / 2, (0, 1)), (busy / 2, (0, 1)), (idle, (0, -1))
    return QueueChain.of(*moves, 1, rewards, np.arange(4.0))


@pytest.mark.slow_on_xla
def test_wells_too_deep_for_a_float(backend, x64):
    for chain in (two_wells(), wells(1), wells(2)):
        choices = random_choices(chain, 2)
        exact = [precise.exact(x[0]) for x in choices]
        value, slope = precise.derivatives(
            lambda h, chain=chain, exact=exact: in_many_digits(chain, *exact, h + LOAD), order=1
        )
        assert_close(np.array(chain.averages(choices, LOAD, YES))[:, 0], value, 1e-13)
        if backend == "native":
            levels = chain.levels(choices, LOAD, 1, YES)
            assert_close([levels.busy[0].sum(), levels.tail[0, 0]], value[0], 1e-13)
        if backend == "native" or len(chain.table) == 4:
            found = gradient(chain, choices, np.full(2, LOAD))[1][0]
            assert_close(found, slope @ [0.3, 1, 0.1], 1e-11)


def test_closed_classes_are_weighted_by_their_chance_and_not_their_cycles(backend):
    """From phase 0 it ends in 1 or in 2, whose busy periods differ in length."""
    both, serving = np.ones((2, 1, 1)), np.array([0.5, 0.9, 0.5, 0.7])
    busy = both * [[0.5, 1, 1, 1], [0.2, 0, 0, 0], [0.3, 0, 0, 0]]
    moves = (busy * serving, (0, 1, 2)), (busy * (1 - serving), (0, 1, 2))
    rewards = both * [serving, [0.3, 0, 0.1, 0], [0, 0.2, 1, 0]]
    chain = QueueChain.of(*moves, (np.ones((2, 1, 4)), (0,)), 1, rewards, np.arange(4.0))
    choices = np.ones(4), np.ones(4)
    assert_close(chain.averages(choices, LOAD, YES), written_out(chain, *choices)[0], 1e-13)


@pytest.mark.parametrize("busy", [None, BY_ROWS])
def test_no_reward_in_busy_slots(instruction_set, x64, busy):
    chain = random_chain(3, 3, busy, busy_rewards=False)
    check_values(chain, 2)
    check_gradient(chain, 2)


def test_a_phase_that_is_never_reached_and_never_serves_can_be_bypassed(backend):
    both, serving = np.ones((2, 1, 1)), np.array([0.5, 0.8, 0.0])
    busy = both * [[0.6, 0.7, 1], [0.4, 0, 0], [0, 0.3, 0]]
    moves = (busy * serving, (0, 1, -1)), (busy * (1 - serving), (0, 1, -1))
    rewards = both * [serving, [0.3, 0, 0.1], [0, 0.2, 1]]
    chain = QueueChain.of(*moves, (np.ones((2, 1, 3)), (0,)), 3, rewards, np.arange(3.0))
    choices = np.ones(3), np.ones(3)
    assert np.isnan(chain.averages(choices, LOAD, YES)).any()
    found = chain.averages(choices, LOAD, YES, bypassed=serving == 0)
    assert_close(found, written_out(chain, *choices)[0], 1e-13)


@with_gpu_forms
def test_inactive_chains_and_choices_that_are_no_probabilities(backend):
    chain = random_chain(2, 2)
    first, second = random_choices(chain, 4)
    first[1, 3], second[2, 0] = 1.5, -0.1
    busy = chain.averages((first, second), LOAD, np.arange(4) < 3).busy
    assert_close(busy, [written_out(chain, first[0], second[0])[0][0], None, None, 0], 1e-13)
