"""Long-run behaviour in many digits, by textbook elimination and differences. No product code."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 2400
# Far slower than the escape from any well that the tests build, and far above the rounding.
_DISCOUNT = mp.mpf(10) ** -1100
_STEP = mp.mpf(10) ** -40

exact = np.vectorize(mp.mpf, [object])


def long_run(moves):
    """The x with x·(ε - Q) = ε at state 0, for moves as a dictionary by (from, to)."""
    size = 1 + max(max(pair) for pair in moves)
    width = max(abs(s - t) for s, t in moves)
    rows = [{s: _DISCOUNT} for s in range(size)]  # of the transpose
    for (s, t), rate in moves.items():
        rows[s][s] += rate
        rows[t][s] = rows[t].get(s, 0) - rate
    x = [_DISCOUNT] + [mp.zero] * (size - 1)
    for k in range(size):
        for s in range(k + 1, min(k + width + 1, size)):
            if factor := rows[s].pop(k, 0) / rows[k][k]:
                x[s] -= factor * x[k]
                for t, value in rows[k].items():
                    if t > k:
                        rows[s][t] = rows[s].get(t, 0) - factor * value
    for k in reversed(range(size)):
        x[k] = (x[k] - sum(value * x[t] for t, value in rows[k].items() if t > k)) / rows[k][k]
    return np.array(x, object)


def banded(diagonals, offsets):
    size = diagonals.shape[1]
    return long_run(
        {
            (s, s + offset): row[s]
            for row, offset in zip(diagonals, offsets, strict=True)
            for s in range(max(0, -offset), min(size, size - offset))
        }
    )


def rates(net, a, b, rho):
    """μp and μs from every outcome of a slot."""
    f_pd, f_ps, f_sd, delta = map(mp.mpf, (net.f_pd, net.f_ps, net.f_sd, net.delta))
    moves, rewards, rows = {}, [], net.M + 1
    for j, i in np.ndindex(net.N + 1, rows):
        admitted = (1 - f_pd) * f_ps * a[i, j] * (j < net.N)
        own = b[i, j] if j else 1
        rewards.append([f_pd + admitted, (1 - rho) * f_sd * own * (1 if i else delta)])
        for fresh, chance in ((1, delta), (0, 1 - delta)):
            outcomes = [(rho, min(i + fresh, net.M), 1, admitted)]
            outcomes += [(1 - rho, i + fresh - 1, -1, f_sd * (1 - own))] * (i + fresh > 0)
            for weight, battery, step, p in outcomes:
                for relay, q in ((j + step, p), (j, 1 - p)):
                    pair = j * rows + i, relay * rows + battery
                    if 0 <= relay <= net.N and pair[0] != pair[1]:
                        moves[pair] = moves.get(pair, 0) + chance * weight * q
    return long_run(moves) @ np.array(rewards, object)


def queue(served, kept, idle, rewards, costs, load, busy_rewards=None):
    """A queue's busy share, mean reward, and mean length plus cost, by logarithmic reduction."""
    served, kept, idle = (mp.matrix(x.tolist()) for x in (served, kept, idle))
    eye, ones = mp.eye(len(rewards)), mp.ones(len(rewards), 1)
    same, up = load * served + (1 - load) * kept, load * kept
    fall, rise = ((eye - same) ** -1 * x for x in ((1 - load) * served, up))
    ends, climbed = fall, rise
    while mp.mnorm(climbed) > _DISCOUNT:
        wait = (eye - fall * rise - rise * fall) ** -1
        fall, rise = wait * fall * fall, wait * rise * rise
        ends, climbed = ends + climbed * fall, climbed * rise

    # Neuts's form: π[q + 1] = π[q]·R, from π[1] = π[0]·first.
    stay = (eye - same - up * ends) ** -1
    first, above = load * idle * stay, (eye - up * stay) ** -1
    busy, costs = first * above * ones, mp.matrix(list(costs))
    held = costs + first * above * (above * ones + costs)
    if busy_rewards is not None:
        rewards = mp.matrix(list(rewards)) + first * above * mp.matrix(list(busy_rewards))
    cycle = idle * ((1 - load) * eye + load * ends)
    pairs = np.ndindex(cycle.rows, cycle.cols)
    pi = long_run({(s, t): cycle[s, t] / (1 + busy[s]) for s, t in pairs if s != t})
    pi /= 1 + np.array(list(busy))
    return np.array([pi @ list(x) for x in (busy, rewards, held)])


def derivatives(function, order=2):
    """Its value, and its first and second derivatives from above, at 0."""
    values = [function(k * _STEP) for k in range(order + 1)]
    return np.array([np.diff(values, k, 0)[0] / _STEP**k for k in range(order + 1)]).astype(float)
