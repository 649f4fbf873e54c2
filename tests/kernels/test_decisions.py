"""The solver for decision processes, against every policy of small ones, and its prices."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

import dense
from ccrn_kernels.chains import decisions, policy_iteration, prices
from ccrn_kernels.native import decisions as native
from ccrn_kernels.processes import DecisionProcess, Limits, Questions
from samples import assert_close


def random_process(seed, parts, choices=1, density=0.6, instant=()):
    """The process, and its moves as a dense array (state, choice, answer, next state)."""
    rng = np.random.default_rng(seed)
    states = sum(parts)
    part_starts = np.cumsum([0, *parts])
    lowest = np.repeat([*part_starts[:-2], 0], parts)
    is_instant = np.isin(np.arange(states), instant)
    allowed = (np.arange(states) >= lowest[:, None]) & ~np.outer(is_instant, is_instant)
    moves = rng.random((states, choices, 2, states)) * allowed[:, None, None]
    moves *= rng.random(moves.shape) < density
    moves[..., -1] += moves.sum(-1) == 0
    moves /= moves.sum(-1, keepdims=True)
    rows, targets = np.nonzero(moves.reshape(-1, states))
    listed = decisions.compressed(rows, targets, moves[moves > 0], 2 * states * choices)
    rewards = rng.normal(size=(2, states, choices, 2))
    weights = rng.dirichlet(np.ones(choices))
    return DecisionProcess(*listed, rewards, weights, is_instant, part_starts), moves


def random_questions(seed, process, boxes=1):
    rng = np.random.default_rng(seed)
    shape = process.rewards.shape[1:3]
    ends = np.sort(rng.uniform(-0.5, 1.5, (boxes, 2, *shape)).clip(0, 1), axis=1)
    return Questions(ends, rng.normal(size=(boxes, 2)), rng.random((boxes, *shape)) < 0.5)


def means(process, moves, yes, start):
    """Of each kind of reward in a unit of time, from one state."""
    shares = process.weights[:, None] * np.stack([yes, 1 - yes], -1)
    order = np.roll(np.arange(len(yes)), -start)
    pi = dense.long_run(np.einsum("sca,scat->st", shares, moves)[order][:, order])
    return (process.rewards * shares).sum((2, 3))[:, order] @ pi / (pi @ ~process.instant[order])


def best_by_enumeration(process, moves, ends, at_prices, starts):
    low, high = ends
    return max(
        at_prices @ means(process, moves, np.where(np.reshape(bits, low.shape), high, low), start)
        for bits in itertools.product((False, True), repeat=low.size)
        for start in starts
    )


@pytest.mark.parametrize(
    "kind",
    [
        {"parts": [6]},
        {"parts": [3], "choices": 2},
        {"parts": [2, 1, 3]},
        {"parts": [3, 3], "instant": [0, 4]},
        {"parts": [1, 2, 2], "density": 0.1},  # with many closed classes
        {"parts": [5], "density": 0.1},
        {"parts": [1]},
    ],
    ids=str,
)
def test_the_best_of_every_policy(backend, kind):
    for seed in range(3):
        process, moves = random_process(seed, **kind)
        questions = random_questions(seed, process)
        bound, chosen, found, visits, _, live, finished, _ = (
            field[0] for field in decisions.solve(process, questions)
        )
        (ends,), (at_prices,), _ = questions
        best = best_by_enumeration(process, moves, ends, at_prices, np.flatnonzero(live))
        assert finished
        assert best - 1e-14 <= bound <= best + 1e-10
        yes = np.where(chosen, ends[1], ends[0])
        assert_close(found, means(process, moves, yes, visits.argmax()), 1e-9)
        assert_close(at_prices @ found, best, 1e-9)


def test_large_processes_on_each_instruction_set(instruction_set):
    """The hub spans several passes, and is large enough for the sweeps between rounds."""
    process, _ = random_process(0, [7, 1, 30, 12, 230], density=0.02, instant=[3, 20])
    questions = random_questions(0, process, boxes=3)
    limits = Limits(-math.inf, 0, 200, 16, math.inf)
    ours, expected = (each.solve(process, questions, limits) for each in (native, policy_iteration))
    assert_close(ours.bound, expected.bound, 1e-12)
    assert_close(ours.visits, expected.visits, 1e-12)
    assert (ours.live == expected.live).all()


@pytest.mark.parametrize("solver", [native, policy_iteration], ids=["native", "scipy"])
@pytest.mark.parametrize("plain_rounds", [0, 16])
def test_every_round_gives_a_bound(instruction_set, solver, plain_rounds):
    process, _ = random_process(1, [4, 8, 20], density=0.1)
    questions = random_questions(1, process, boxes=4)
    best = decisions.solve(process, questions).bound
    bounds = [
        solver.solve(process, questions, Limits(-math.inf, 0, rounds, plain_rounds, 9)).bound
        for rounds in (1, 2, 50)
    ]
    assert (bounds[0] > best + 1e-3).all()
    assert (np.diff(bounds, axis=0) <= 0).all()
    assert_close(bounds[-1], best, 1e-13)


def test_it_stops_at_a_deadline_or_at_enough(backend):
    process, _ = random_process(1, [4, 8, 20], density=0.1)
    questions = random_questions(1, process)
    late = decisions.solve(process, questions, deadline=0)
    content = decisions.solve(process, questions, enough=1e3)
    assert (late.rounds, late.finished, content.rounds, content.finished) == (1, False, 1, True)
    assert late.bound == content.bound > decisions.solve(process, questions).bound


def test_the_kernel_refuses_what_is_no_process(instruction_set):
    process, _ = random_process(0, [2, 2, 2], density=1)
    questions = random_questions(0, process)

    def changed(array, place, value):
        copy = array.copy()
        copy[place] = value
        return copy

    into_an_earlier_part = changed(process.targets, process.row_starts[4], 1)
    for change, words in (
        ({"targets": changed(process.targets, -1, 6)}, "state 5 has a move to 6, outside 0 to 5"),
        ({"targets": changed(process.targets, -1, -1)}, "has a move to -1"),
        ({"targets": into_an_earlier_part}, "state 2 has a move to 1, outside 2 to 5"),
        ({"row_starts": changed(process.row_starts, 3, 10**9)}, "'row_starts' must not fall"),
        ({"row_starts": process.row_starts + 1}, "'row_starts' must run from 0"),
        ({"part_starts": np.array([0, 6, 6])}, "part 1 is empty"),
        ({"part_starts": np.array([0, 7])}, "'part_starts' must run from 0 to 6"),
        ({"instant": np.ones(6, bool)}, "both are instant"),
        ({"chances": process.chances[1:]}, "'chances' must have the shape"),
    ):
        with pytest.raises(ValueError, match=words):
            decisions.solve(process._replace(**change), questions)


@pytest.mark.parametrize("least_price", [0.0, -math.inf])
@pytest.mark.parametrize("seed", range(6))
def test_the_lowest_bound_is_the_best_mixture(seed, least_price):
    rewards, slacks = np.random.default_rng(seed).normal(size=(2, 40))

    def solve(price):
        best = np.argmax(rewards + price * slacks)
        return rewards[best] + price * slacks[best], prices.Line(rewards[best], slacks[best], best)

    rules = prices.Rules(least_price, 0.01, lambda _: 1e-13, lambda _: False)
    lowest = prices.alone(solve, 5.0, rules)
    if least_price == 0:
        program = optimize.linprog(-rewards, [-slacks], [0], [np.ones(40)], [1])
    else:
        program = optimize.linprog(-rewards, A_eq=[slacks, np.ones(40)], b_eq=[0, 1])
    assert_close([lowest.bound, lowest.mean(lambda line: line.reward)], [-program.fun] * 2, 1e-9)
