"""A user's system beside `Network`, logarithmic reduction and a Monte Carlo loop."""

import dataclasses
import functools

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.given import checked_system
from ccrn_jax.systems import Age, MarkovHarvest, Multipacket, Secondaries
from measure import afresh, agree, fastest, table, timed
from peers import played, protocol

LOAD = 0.2
TIME_LIMIT = 30.0
ACCURACY = 1e-4
TWO_USERS = Secondaries(K=2, M=3, N=3)


def run() -> None:
    header = ["the paper as a `System`, `evaluate` at M=N=10", "one policy", "2,048 policies"]
    table(header, ([f"{model}, times `Network`", *_over_network(model)] for model in _MODELS))

    header = ["coupled `evaluate`", "states", "policies a second", "times logarithmic reduction"]
    systems: tuple[ccrn.System, ...]
    systems = TWO_USERS, MarkovHarvest(M=15, N=7), Multipacket(M=15, N=15), Age(M=3, N=3, oldest=16)
    table([*header, "the same for a lone policy"], (_over_reduction(each) for each in systems))

    header = ["the best 0/1 policy of `Secondaries(K=2, M=3, N=3)`", "s", "μs", "bound", "proved"]
    table(header, (_branch(model, delta) for delta in (0.5, 0.25) for model in _MODELS))

    header = ["a first coupled answer, in a new process", "states", "finding them, s", "in all, s"]
    systems = (
        Secondaries(M=3, N=7),
        MarkovHarvest(M=24, N=19),
        Multipacket(M=39, N=24),
        Age(M=9, N=9, oldest=10),
    )
    table(
        [*header, "peak MB"], ([*row, mb] for row, mb in (afresh(_first, each) for each in systems))
    )

    header = [f"μs to ±{ACCURACY:g}", "slots", "s", "over a first answer", "over a later one"]
    table(header, [_monte_carlo()])


_MODELS = "decoupled", "coupled"


@dataclasses.dataclass(frozen=True)
class _Paper(Age):
    """`Age` that never ages is the paper's slot."""

    oldest: int = 1


def _policies(shape: tuple[int, ...], *batch: int) -> ccrn.Policy:
    return ccrn.Policy(*np.random.default_rng(0).uniform(0.1, 0.9, (2, *batch, *shape)))


def _name(system: ccrn.System) -> str:
    sizes = (f"{name}={x}" for name, x in vars(system).items() if name in ("K", "M", "N", "oldest"))
    return f"{type(system).__name__}({', '.join(sizes)})"


def _over_network(model: str) -> list[float]:
    ratios = []
    for batch in (), (2048,):
        policy = _policies((11, 11), *batch)
        nets: dict[str, ccrn.System | ccrn.Network] = {
            "system": _Paper(10, 10),
            "network": ccrn.Network(10, 10),
        }
        calls = {
            name: functools.partial(ccrn.evaluate, net, policy, LOAD, model)
            for name, net in nets.items()
        }
        agree(calls["system"]().mu_s, calls["network"]().mu_s, 1e-12)
        seconds = fastest(calls, 15)
        ratios.append(seconds["system"] / seconds["network"])
    return ratios


def _over_reduction(system: ccrn.System) -> list[object]:
    """The peer has a policy on each core. A lone policy has one core on both sides."""
    policies = _policies(system.shape, 256)
    few = [ccrn.Policy(a, b) for a, b in zip(policies.a[:8], policies.b[:8], strict=True)]
    blocks = [protocol.blocks(checked_system(system), policy) for policy in few]
    ours = functools.partial(ccrn.evaluate, system, lambda_p=LOAD, model="coupled")
    agree(np.asarray(ours(policies).primary_delay)[:8] / protocol.delays(LOAD, blocks), 1, 1e-9)
    seconds = fastest(
        {
            "ours": lambda: ours(policies),
            "peer": lambda: protocol.delays(LOAD, blocks),
            "ours alone": lambda: ours(few[0]),
            "peer alone": lambda: protocol.delays(LOAD, blocks[:1]),
        }
    )
    each = seconds["ours"] / len(policies.a)
    ratios = seconds["peer"] / len(few) / each, seconds["peer alone"] / seconds["ours alone"]
    return [_name(system), len(system.states), 1 / each, *ratios]


def _branch(model: str, delta: float) -> list[object]:
    system = dataclasses.replace(TWO_USERS, delta=delta)
    best, seconds = timed(ccrn.optimize, system, LOAD, ccrn.Branch(2, TIME_LIMIT), model)
    return [
        f"{model}, δ = {delta}",
        seconds,
        f"{best.mu_s:.6f}",
        f"{best.bound:.6f}",
        "yes" if best.complete else "no",
    ]


def _first(system: ccrn.System) -> list[object]:
    """JAX and the library are imported by then, and nothing else."""
    evaluate = ccrn.evaluate
    shape, finding = timed(lambda: system.shape)
    _, solving = timed(evaluate, system, _policies(shape), LOAD, "coupled")
    return [_name(system), len(system.states), finding, finding + solving]


def _monte_carlo() -> list[object]:
    """A run of a few seconds gives the variance, and so the slots for that standard error."""
    blocks, slots = 200, 5_000
    system = dataclasses.replace(TWO_USERS)
    policy = _policies(TWO_USERS.shape)
    exact, first = timed(ccrn.evaluate, system, policy, LOAD, "coupled")
    later = fastest({"later": lambda: ccrn.evaluate(system, policy, LOAD, "coupled")})["later"]
    by_block, seconds = timed(played.mu_s_by_block, system, policy, LOAD, blocks, slots)
    error = by_block.std(ddof=1) / blocks**0.5
    agree(by_block.mean(), exact.mu_s, 5 * error)
    longer = float(error / ACCURACY) ** 2
    needed = longer * seconds
    return [
        "its slot in a Monte Carlo loop",
        longer * blocks * slots,
        needed,
        needed / first,
        needed / later,
    ]
