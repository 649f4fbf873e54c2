"""What users call, in solves: the time of `service_rates` for one policy of a large batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ccrn_jax as ccrn
from measure import agree, fastest, table

BATCHES = {3: 1 << 19, 10: 1 << 14, 30: 1 << 9}
LONG_RELAYS = (
    (3, 10, 1 << 17),
    (3, 100, 1 << 14),
    (3, 10_000, 256),
    (10, 30, 1 << 12),
)  # M, N, batch
LOAD, RHO = 0.25, 0.5


def run() -> None:
    header = [f"M=N={size}" for size in BATCHES]
    costs = list(map(_in_solves, BATCHES))
    table(["in solves", *header], ([name, *(c[name] for c in costs)] for name in costs[0]))
    batches = [(ccrn.Network(size, size), count // 8) for size, count in BATCHES.items()]
    rows = (
        [analysis.__name__, *(gradient_in_values(analysis, *each, x) for each in batches)]
        for analysis, x in ((ccrn.service_rates, RHO), (ccrn.evaluate, LOAD))
    )
    table(["value and gradient, in values", *header], rows)
    _long_relays()
    _hard_chains()


def random_policies(net: ccrn.Network, count: int) -> ccrn.Policy:
    return ccrn.Policy(*np.random.default_rng(0).uniform(0.05, 0.95, (2, count, *net.shape)))


def seconds_a_policy(
    net: ccrn.Network, calls: dict[str, tuple[Callable[..., Any], ccrn.Policy, float]]
) -> dict[str, float]:
    bound = {name: functools.partial(f, net, policy, x) for name, (f, policy, x) in calls.items()}
    return {name: each / len(calls[name][1].a) for name, each in fastest(bound).items()}


def _in_solves(size: int) -> dict[str, float]:
    net = ccrn.Network(size, size)
    policy = random_policies(net, BATCHES[size])
    few = random_policies(net, BATCHES[size] // 128)
    reducible = ccrn.Policy(policy.a.round(), policy.b.round())
    point = ccrn.evaluate(net, few, LOAD)
    agree(point.rho * ccrn.service_rates(net, few, point.rho).mu_p, LOAD, 1e-12)
    calls: dict[str, Any] = {
        "solve": (ccrn.service_rates, policy, RHO),
        "evaluate": (ccrn.evaluate, policy, LOAD),
        "evaluate, a batch 128 times smaller": (ccrn.evaluate, few, LOAD),
        "service_rates of 0/1 policies": (ccrn.service_rates, reducible, RHO),
    }
    seconds = seconds_a_policy(net, calls)
    solve = seconds.pop("solve")
    return {name: each / solve for name, each in seconds.items()}


def gradient_in_values(
    analysis: Callable[..., Any], net: ccrn.Network, count: int, x: float, field: str = "mu_s"
) -> float:
    def total(policy: ccrn.Policy) -> Any:
        return getattr(analysis(net, policy, x), field).sum()

    with jax.enable_x64():
        policy = jax.device_put(random_policies(net, count))
        value, both = jax.jit(total), jax.jit(jax.value_and_grad(total))
        agree(value(policy) / both(policy)[0], 1, 1e-12)
        seconds = fastest(
            {
                "value": lambda: jax.block_until_ready(value(policy)),
                "both": lambda: jax.block_until_ready(both(policy)),
            }
        )
    return seconds["both"] / seconds["value"]


def _long_relays() -> None:
    """Swapping M and N keeps the band, but changes how the policies lie in memory."""
    rows = []
    for short, long, count in LONG_RELAYS:
        calls = {}
        for name, net in (
            ("relay", ccrn.Network(short, long)),
            ("battery", ccrn.Network(long, short)),
        ):
            policy = random_policies(net, count)
            calls[name] = functools.partial(ccrn.service_rates, net, policy, RHO)
        seconds = fastest(calls)
        rows.append([short, long, count, seconds["relay"] / seconds["battery"]])
    table(["M", "N", "batch", "service_rates, times that with M and N swapped"], rows)


def _hard_chains() -> None:
    """A relay that drains while it is short and fills while it is long has two deep wells."""
    net, count = ccrn.Network(0, 400, delta=1), 256
    long = np.broadcast_to(np.arange(401) >= 200, (count, 1, 401))
    wells = ccrn.Policy(np.where(long, 1, 0.01), np.where(long, 0.999, 0))
    calls: dict[str, Any] = {
        "ordinary": (ccrn.service_rates, random_policies(net, count), RHO),
        "wells": (ccrn.service_rates, wells, RHO),
    }
    ordinary, hard = (1e6 * each for each in seconds_a_policy(net, calls).values())
    header = ["M=0, N=400: a random policy, µs", "two deep wells, µs", "ratio"]
    table(header, [[ordinary, hard, hard / ordinary]])
