"""The model written out plainly, with dense matrices and loops, and none of the product's code."""

import itertools

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph


def with_fixed_entries(net, a, b):
    shape = net.M + 1, net.N + 1
    a, b = np.broadcast_to(a, shape).copy(), np.broadcast_to(b, shape).copy()
    a[:, net.N], b[:, 0] = 0, 1
    return a, b


def transition_matrix(net, a, b, rho):
    """Equations 5 to 10 with the boundary rules. Complex input gives derivatives."""
    a, b = with_fixed_entries(net, a, b)
    M, N, f_pd, f_ps, f_sd, delta = net.M, net.N, net.f_pd, net.f_ps, net.f_sd, net.delta
    P = np.zeros((M + 1, N + 1, M + 1, N + 1), np.result_type(a, b, rho, float))
    for i, j in itertools.product(range(M + 1), range(N + 1)):
        stored = delta if i < M else 0
        if i < M and j < N:
            P[i, j, i + 1, j + 1] = rho * delta * (1 - f_pd) * f_ps * a[i, j]
        if i > 0 and j > 0:
            P[i, j, i - 1, j - 1] = (1 - rho) * (1 - delta) * f_sd * (1 - b[i, j])
        if i < M:
            P[i, j, i + 1, j] = rho * delta * (f_pd + (1 - f_pd) * (1 - f_ps * a[i, j]))
        if j < N:
            P[i, j, i, j + 1] = rho * (1 - stored) * (1 - f_pd) * f_ps * a[i, j]
        if j > 0:
            P[i, j, i, j - 1] = (1 - rho) * delta * f_sd * (1 - b[i, j])
        if i > 0:
            P[i, j, i - 1, j] = (1 - rho) * (1 - delta) * (b[i, j] + (1 - b[i, j]) * (1 - f_sd))
        P[i, j, i, j] = 1 - P[i, j].sum()
    return P.reshape((M + 1) * (N + 1), -1)


def long_run(moves):
    """The distribution from state 0: each closed class's, weighted by the chance to end there."""
    moves = moves - np.diag(np.diag(moves))
    Q, linked = moves - np.diag(moves.sum(1)), moves.real > 0
    count, label = csgraph.connected_components(linked, connection="strong")
    classes = [label == k for k in range(count) if not linked[label == k][:, label != k].any()]
    transient = ~np.any(classes, axis=0)
    start = np.eye(len(Q))[0]
    visits = np.linalg.solve(-Q[transient][:, transient].T, start[transient])
    arrivals = start + visits @ Q[transient]
    pi = np.zeros(len(Q), Q.dtype)
    for members in classes:
        system = Q[members][:, members].T.copy()
        system[0] = 1
        pi[members] = np.linalg.solve(system, np.eye(len(system))[0]) * arrivals[members].sum()
    return pi


def rates(net, a, b, rho):
    """Equations 2 and 4."""
    a, b = with_fixed_entries(net, a, b)
    pi = long_run(transition_matrix(net, a, b, rho)).reshape(a.shape)
    mu_p = net.f_pd + (1 - net.f_pd) * net.f_ps * (a * pi).sum()
    mu_s = (1 - rho) * net.f_sd * ((b * pi)[1:].sum() + net.delta * (b * pi)[0].sum())
    return np.array([mu_p, mu_s])


def operating_point(net, a, b, load, samples=200, rates=rates):
    """ρ, μp and μs at the first crossing that a scan finds, or None."""

    def excess(rho):
        return rho * rates(net, a, b, rho)[0] - load

    for left, right in itertools.pairwise(np.linspace(0, 1 - 1e-9, samples)):
        if excess(right) >= 0:
            rho = optimize.brentq(excess, left, right, xtol=1e-15)
            return rho, *rates(net, a, b, rho)
    return None


def derivative(function, x):
    """By a complex step, which is exact to rounding. The result has x's axes last."""
    x = np.asarray(x, float)
    steps = 1e-30j * np.eye(x.size).reshape(-1, *x.shape)
    columns = np.stack([np.imag(function(x + step)) / 1e-30 for step in steps], -1)
    return columns.reshape(columns.shape[:-1] + x.shape)


def slots(net, a, b):
    """From every outcome of a slot: the moves that serve, that keep and of an idle slot, and μs."""
    a, b = with_fixed_entries(net, a, b)
    p_fa, p_md, cost = (getattr(net, name, 0) for name in ("p_fa", "p_md", "listen_cost"))
    f_rd = net.f_sd if getattr(net, "f_rd", None) is None else net.f_rd
    served, kept, idle = moves = np.zeros((3, *a.shape, *a.shape), a.dtype)
    own = np.zeros_like(a)
    for (i, j), quantum in itertools.product(np.ndindex(a.shape), (0, 1)):
        chance, energy = net.delta if quantum else 1 - net.delta, i + quantum
        saved, spent, some = min(energy, net.M), max(energy - 1, 0), int(energy > 0)
        listens = (1 - p_md) * a[i, j]
        for p, battery, heard, clear in (
            (p_md, spent, 0, 1 - some),
            (listens * cost, spent, some, 1),
            (listens * (1 - cost), saved, 1, 1),
            ((1 - p_md) * (1 - a[i, j]), saved, 0, 1),
        ):
            direct, admitted = clear * net.f_pd, heard * (1 - net.f_pd) * net.f_ps
            served[i, j, battery, j] += chance * p * direct
            served[i, j, battery, min(j + 1, net.N)] += chance * p * admitted
            kept[i, j, battery, j] += chance * p * (1 - direct - admitted)
        relayed = some * f_rd * (1 - b[i, j])
        idle[i, j, saved, j] += chance * p_fa
        idle[i, j, spent, max(j - 1, 0)] += chance * (1 - p_fa) * relayed
        idle[i, j, spent, j] += chance * (1 - p_fa) * (1 - relayed)
        own[i, j] += chance * (1 - p_fa) * some * net.f_sd * b[i, j]
    return *moves.reshape(3, a.size, a.size), own.ravel()


def sensing_rates(net, a, b, rho):
    """μp and μs of the decoupled model, from those."""
    served, kept, idle, own = slots(net, np.asarray(a, float), np.asarray(b, float))
    pi = long_run(rho * (served + kept) + (1 - rho) * idle)
    return np.array([pi @ served.sum(1), (1 - rho) * pi @ own])


def queue(served, kept, idle, load, levels):
    """The long-run distribution over (level, phase), with the queue cut at `levels`."""
    level, eye = np.arange(levels + 1), np.eye(levels + 1)
    arrive = (1 - load) * eye + load * eye[np.minimum(level + 1, levels)]
    moves = (
        np.kron(arrive * (level == 0)[:, None], idle)
        + np.kron(np.eye(levels + 1, k=-1) @ arrive, served)
        + np.kron(arrive * (level > 0)[:, None], kept)
    )
    return long_run(moves).reshape(levels + 1, -1)


def coupled(net, a, b, load, levels):
    """ρ, μs and the delay."""
    *moves, own = slots(net, np.asarray(a, float), np.asarray(b, float))
    pi = queue(*moves, load, levels)
    q, _, j = np.indices((levels + 1, *net.shape)).reshape(3, *pi.shape)
    return pi[1:].sum(), pi[0] @ own, (pi * (q + j)).sum() / load
