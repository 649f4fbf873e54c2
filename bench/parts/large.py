"""The default search of the real protocol on large networks, its bound, and the time limits."""

import functools
import threading
from collections.abc import Callable

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.analysis import models
from measure import afresh, fastest, table, timed
from parts.sensing import SENSING

LOAD = 0.2
MAX_DELAY = 4.5
TIME_LIMIT = 2.0


def run() -> None:
    header = ["default coupled search, with its gap", "s", "in lone evaluations", "μs", "gap"]
    jobs = {
        "M=N=20": (ccrn.Network(20, 20), LOAD, None),
        "M=N=30": (ccrn.Network(30, 30), LOAD, None),
        "M=N=50": (ccrn.Network(50, 50), LOAD, None),
        "M=N=20 with sensing": (ccrn.Network(20, 20, **SENSING), LOAD, None),
        f"M=N=20 with a delay of {MAX_DELAY}": (ccrn.Network(20, 20), LOAD, MAX_DELAY),
        "a region at M=N=20, 50 loads": (ccrn.Network(20, 20), None, None),
    }
    table(header, ([name, *afresh(_search, *job)[0]] for name, job in jobs.items()))

    sizes = 20, 30, 50
    table(["the informed bound alone", "s", "bound"], (afresh(_bound, n)[0] for n in sizes))

    header = ["M=N", "threshold k", "its μs", "its delay", "default's μs", "its delay", "bound"]
    table(header, map(_threshold, (10, *sizes)))

    methods = ["default", "Gradient", "Branch", "Grid"]
    header = [f"s over a limit of {TIME_LIMIT:g} s", "one evaluation", *methods]
    table(header, (_overruns(*job) for job in _LIMITED))


def _lone_evaluation(net: ccrn.Network, model: str = "coupled") -> float:
    evaluate = functools.partial(ccrn.evaluate, net, ccrn.Policy(1, 0), LOAD, model)
    return fastest({"lone": evaluate}, 5)["lone"]


def _search(net: ccrn.Network, load: float | None, max_delay: float | None) -> list[object]:
    """The first search of a process, so its time includes any import that it needs."""
    lone = _lone_evaluation(net)
    search: Callable[..., ccrn.Optimum] = ccrn.region if load is None else ccrn.optimize
    best, seconds = timed(search, net, load, model="coupled", max_delay=max_delay)
    assert best.complete
    mu_s = "" if load is None else f"{best.mu_s:.6f}"
    return [seconds, seconds / lone, mu_s, f"{np.max(best.gap):.1e}"]


def _bound(size: int) -> list[object]:
    net = ccrn.Network(size, size)
    (bound,), seconds = timed(models.choose(net, "coupled").ceiling, net, np.array([LOAD]))
    return [f"M=N={size}", seconds, f"{bound:.6f}"]


def _threshold(size: int) -> list[object]:
    net = ccrn.Network(size, size)
    admits = np.arange(size + 1)[:, None] >= np.arange(size + 1)[:, None, None]
    points = ccrn.evaluate(net, ccrn.Policy(admits, 0), LOAD, "coupled")
    k = int(np.argmax(points.mu_s))
    best = ccrn.optimize(net, LOAD, model="coupled")
    assert points.primary_delay is not None
    of_threshold = [k, f"{points.mu_s[k]:.6f}", float(points.primary_delay[k])]
    return [size, *of_threshold, f"{best.mu_s:.6f}", best.primary_delay, f"{best.bound:.6f}"]


_LIMITED = (
    ("M=N=20, 50 loads", ccrn.Network(20, 20), 50, "coupled"),
    ("M=N=44, one load", ccrn.Network(44, 44), 1, "coupled"),
    ("M=N=53, 50 loads", ccrn.Network(53, 53), 50, "coupled"),
    ("M=N=53 with sensing, one load", ccrn.Network(53, 53, **SENSING), 1, "coupled"),
    ("decoupled, M=N=60 with sensing, 5 loads", ccrn.Network(60, 60, **SENSING), 5, "decoupled"),
)


def _overruns(name: str, net: ccrn.Network, loads: int, model: str) -> list[object]:
    row: list[object] = [name, _lone_evaluation(net, model)]
    for method in (
        ccrn.Gradient(time_limit=TIME_LIMIT, warm_start=True),
        ccrn.Gradient(time_limit=TIME_LIMIT),
        ccrn.Branch(time_limit=TIME_LIMIT),
        ccrn.Grid(2, time_limit=TIME_LIMIT),
    ):
        best, seconds = timed(ccrn.optimize, net, np.linspace(LOAD, 0.01, loads), method, model)
        assert best.stable[0]
        row.append(f"{seconds - TIME_LIMIT:.2f}")
        for thread in threading.enumerate():  # a call that was given up would slow the next
            if thread is not threading.current_thread() and not thread.daemon:
                thread.join()
    return row
