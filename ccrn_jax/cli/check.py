"""`ccrn check`: the reference values and the rates, on the CPU and on any card, as Markdown."""

import functools
import importlib.resources
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ccrn_jax.analysis.api import evaluate, service_rates
from ccrn_jax.cli import machine
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.search.api import optimize
from ccrn_jax.search.grid import Grid

Case = dict[str, Any]
Outcome = tuple[str, bool]  # a cell of a table, and whether it passed

_BATCHES = {3: 1 << 20, 10: 1 << 16, 30: 1 << 12}  # of a card, for M = N
_CPU_SHARE = 16  # the CPU solves the first of so many parts
_AGREEMENT = 1e-11


def _rates(net: Network, case: Case) -> Case:
    return vars(service_rates(net, _policy(case), case["rho"]))


def _derivative(net: Network, case: Case) -> Case:
    with jax.enable_x64():
        slope = jax.grad(lambda rho: service_rates(net, _policy(case), rho).mu_s)
        return {"dmu_s_drho": slope(case["rho"])}


def _point(net: Network, case: Case, model: str = "decoupled") -> Case:
    point = evaluate(net, _policy(case), case["lambda_p"], model)
    return {"rho": point.rho, "mu_s": point.mu_s}


def _coupled(net: Network, case: Case) -> Case:
    return _point(net, case, "coupled")


def _grid(net: Network, case: Case) -> Case:
    return {"mu_s": optimize(net, case["lambda_p"], Grid(case["levels"], case["family"])).mu_s}


class _Check(NamedTuple):
    title: str
    file: str
    size: tuple[int, int]  # M and N of the cases that it takes
    key: str  # that they have
    solve: Callable[[Network, Case], Case]
    tolerance: float


# Each size has to be compiled, so there is one for each form of the kernel.
_CHECKS = [
    _Check("rates, small lattice", "rates", (3, 2), "rho", _rates, 1e-11),
    _Check("rates, wide band", "rates", (10, 10), "rho", _rates, 1e-11),
    _Check("rates in deep wells", "hard", (0, 400), "dmu_s_drho", _rates, 1e-11),
    _Check("their derivative", "hard", (0, 400), "dmu_s_drho", _derivative, 1e-8),
    _Check("operating points", "operating-points", (3, 3), "lambda_p", _point, 1e-9),
    _Check("narrow humps", "hard", (0, 400), "lambda_p", _point, 1e-9),
    _Check("real protocol", "coupled", (3, 3), "rho", _coupled, 1e-8),
    _Check("grid", "grids", (1, 2), "levels", _grid, 1e-9),
]


def run() -> None:
    places = _places()
    facts = machine.facts()
    del facts["compilation_cache"]  # its path may name the user
    facts["devices"] = " and ".join(facts["devices"])
    print(", ".join(f"{name} {value}" for name, value in facts.items() if value))
    names = [device.device_kind for device in places]
    passed: list[bool] = []

    def row(title: str, outcome: Callable[[], Outcome]) -> None:
        cells, verdicts = zip(*(_on(device, outcome) for device in places), strict=True)
        passed.extend(verdicts)
        _line(title, *cells)

    _header("largest error from the reference", *names)
    for check in _CHECKS:
        row(check.title, functools.partial(_against_reference, check))
    _header("policies a second under jit, on the device", *names)
    for size in _BATCHES:
        row(f"service_rates, M=N={size}", functools.partial(_rate, service_rates, size, []))
    row("evaluate, M=N=3", functools.partial(_rate, evaluate, 3, []))

    if not all(passed):
        raise ArithmeticError(f"{passed.count(False)} of {len(passed)} checks failed")
    print("\nAll checks passed." + (" JAX found no GPU." if len(places) == 1 else ""))


def _places() -> list[jax.Device]:
    try:
        return list(dict.fromkeys([jax.local_devices(backend="cpu")[0], jax.local_devices()[0]]))
    except RuntimeError:
        raise ValueError("the check compares with the CPU, so unset JAX_PLATFORMS") from None


def _on(device: jax.Device, outcome: Callable[[], Outcome]) -> Outcome:
    try:
        with jax.default_device(device):
            return outcome()
    except Exception as error:  # whatever it is, it belongs in the report
        return f"FAILED: {type(error).__name__}: {' '.join(str(error).split()):.200}", False


def _against_reference(check: _Check) -> Outcome:
    _, file, size, key, solve, tolerance = check
    text = importlib.resources.files("ccrn_jax").joinpath(f"reference/{file}.json").read_text()
    errors = []
    for case in json.loads(text):
        net = Network(**case["network"])
        if (net.M, net.N) == size and key in case:
            found = solve(net, case)
            for name in found.keys() & case.keys():
                pair = np.array([found[name], case[name]], float)
                errors.append(np.ptp(np.nan_to_num(pair, nan=-1.0), 0).max())
    worst = max(errors)
    return f"{'ok' if worst <= tolerance else 'FAILED'}: {worst:.0e}", bool(worst <= tolerance)


def _rate(analysis: Callable, size: int, answers: list[np.ndarray]) -> Outcome:
    """The CPU leaves its answers in the list, and a card has to match them."""
    net, count = Network(size, size), _BATCHES[size] // (1 if answers else _CPU_SHARE)
    values = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2, *net.shape))
    solve, seconds = jax.jit(lambda policy: analysis(net, policy, 0.25).mu_s), []
    with jax.enable_x64():
        policy = jax.device_put(unchecked(values[:, 0], values[:, 1]))
        for _ in range(4):
            began = time.perf_counter()
            mu_s = solve(policy).block_until_ready()
            seconds.append(time.perf_counter() - began)
    answers.append(np.asarray(mu_s))
    error = np.abs(answers[-1][: len(answers[0])] - answers[0]).max()
    if not error <= _AGREEMENT:
        return f"FAILED: {error:.0e} from the CPU's answers", False
    return f"{float(f'{count / min(seconds):.3g}'):,.0f}", True


def _policy(case: Case) -> Policy:
    return Policy(case["a"], case["b"])


def _header(*cells: str) -> None:
    print()
    _line(*cells)
    print("|---" * len(cells) + "|")


def _line(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)
