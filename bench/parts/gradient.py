"""A region by `Gradient`, beside the linear programs, and what it costs to tune a rate."""

import optax

import ccrn_jax as ccrn
from measure import afresh, agree, table, timed
from parts.exact import linear_programs_seconds

_WAYS = "learning_rate", "a new transformation"


def run() -> None:
    (first, later), _ = afresh(_region_seconds)
    programs = linear_programs_seconds(10, sample=10)
    table(
        ["50 loads at M=N=10", "s", "linear programs / this"],
        [
            ["Gradient, first call", first, programs / first],
            ["Gradient, later call", later, programs / later],
            ["linear programs", programs, ""],
        ],
    )
    rows = ([name, *afresh(_tuning_seconds, name == "learning_rate")] for name in _WAYS)
    table(["20 rates of Adam at M=N=3, each by", "s", "peak MB"], rows)


def _region_seconds() -> list[float]:
    method = ccrn.Gradient()
    runs = [timed(ccrn.region, ccrn.Network(10, 10), method=method) for _ in range(2)]
    agree(runs[0][0].gap, 0, 1e-6)
    return [seconds for _, seconds in runs]


def _tuning_seconds(as_data: bool) -> float:
    def method(rate: float) -> ccrn.Gradient:
        if as_data:
            return ccrn.Gradient(optimizer=optax.adam, learning_rate=rate)
        return ccrn.Gradient(optimizer=optax.adam(rate))

    return sum(
        timed(ccrn.optimize, ccrn.Network(3, 3), 0.3, method(k / 100))[1] for k in range(1, 21)
    )
