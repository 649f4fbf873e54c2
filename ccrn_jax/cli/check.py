"""`ccrn check`: whether this machine gets the right answers, and how fast, as Markdown tables.

Each table has a column for the CPU, and one for any GPU. The first compares with the values in
`ccrn_jax/reference`, which come from a separate brute-force implementation. The second times large
batches of random policies, and requires the GPU's answers to match the CPU's.
"""

import dataclasses
import functools
import importlib.resources
import json
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax.analysis.api import evaluate, service_rates
from ccrn_jax.analysis.results import OperatingPoint, Rates
from ccrn_jax.cli import machine
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.search.api import optimize
from ccrn_jax.search.grid import Grid
from ccrn_kernels.sharing import card, tally

_Record: TypeAlias = dict[str, Any]  # one entry of a reference file: a question and its answers
_Answers: TypeAlias = dict[str, ArrayLike]  # this machine's, under the names that the record uses

_BATCHES = {3: 1 << 20, 10: 1 << 16, 30: 1 << 12}  # the policies timed on a GPU, for each M = N
_CPU_SHARE = 16  # the CPU solves the first of so many parts of each batch
_TIMED_CALLS = 4  # the first compiles, and the quickest counts
_AGREEMENT = 1e-11  # between a GPU's μs and the CPU's


class _Cell(NamedTuple):
    """The outcome of one row of a table on one device."""

    text: str
    passed: bool


def _rates(net: Network, record: _Record) -> _Answers:
    return vars(service_rates(net, _policy(record), record["rho"]))


def _derivative(net: Network, record: _Record) -> _Answers:
    with jax.enable_x64():
        slope = jax.grad(lambda rho: service_rates(net, _policy(record), rho).mu_s)
        return {"dmu_s_drho": slope(record["rho"])}


def _point(net: Network, record: _Record, model: str = "decoupled") -> _Answers:
    point = evaluate(net, _policy(record), record["lambda_p"], model)
    return {"rho": point.rho, "mu_s": point.mu_s}


def _coupled(net: Network, record: _Record) -> _Answers:
    return _point(net, record, "coupled")


def _grid(net: Network, record: _Record) -> _Answers:
    best = optimize(net, record["lambda_p"], Grid(record["levels"], record["family"]))
    return {"mu_s": best.mu_s}


def _policy(record: _Record) -> Policy:
    return Policy(record["a"], record["b"])


class _Check(NamedTuple):
    """One row of the first table. It solves each record of `file` that has its `size` and `key`."""

    title: str
    file: str
    size: tuple[int, int]  # M and N
    key: str
    solve: Callable[[Network, _Record], _Answers]
    tolerance: float


# Each size has to be compiled, so there is just one for each form of the kernel.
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
    """Prints the report, a row at a time.

    Raises:
        ArithmeticError: at the end, if any check failed.
    """
    places = _places()
    _print_machine()
    cells = []

    _print_header("largest error from the reference", places)
    for check in _CHECKS:
        cells += _run_row(check.title, functools.partial(_against_reference, check), places)

    _print_header("policies a second under jit, on the device", places)
    for size in _BATCHES:
        cells += _run_row(f"service_rates, M=N={size}", _Speed(service_rates, size).measure, places)
    cells += _run_row("evaluate, M=N=3", _Speed(evaluate, 3).measure, places)

    failed = [cell for cell in cells if not cell.passed]
    if failed:
        raise ArithmeticError(f"{len(failed)} of {len(cells)} checks failed")
    print("\nAll checks passed." + (" JAX found no GPU." if len(places) == 1 else ""))


def _places() -> list[jax.Device]:
    """The CPU, and then JAX's default device if that is another."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
        default = jax.local_devices()[0]
    except RuntimeError:
        raise ValueError("the check compares with the CPU, so unset JAX_PLATFORMS") from None
    return [cpu] if default == cpu else [cpu, default]


def _run_row(title: str, test: Callable[[], _Cell], places: Sequence[jax.Device]) -> list[_Cell]:
    """Runs a test on each device in turn, prints the row, and returns its cells."""
    cells = []
    for device in places:
        try:
            with jax.default_device(device):
                cells.append(test())
        except Exception as error:  # whatever it is, it belongs in the report
            message = " ".join(str(error).split())
            cells.append(_Cell(f"FAILED: {type(error).__name__}: {message:.200}", passed=False))
    _print_row([title, *(cell.text for cell in cells)])
    return cells


def _against_reference(check: _Check) -> _Cell:
    """The largest error in any answer to the check's records."""
    file = importlib.resources.files("ccrn_jax").joinpath(f"reference/{check.file}.json")
    errors = []
    for record in json.loads(file.read_text()):
        net = Network(**record["network"])
        if (net.M, net.N) != check.size or check.key not in record:
            continue
        for name, answer in _answers(check, net, record).items():
            if name in record:
                errors.append(_largest_difference(answer, record[name]))
    worst = max(errors)
    passed = worst <= check.tolerance
    return _Cell(f"{'ok' if passed else 'FAILED'}: {worst:.0e}", passed)


def _answers(check: _Check, net: Network, record: _Record) -> _Answers:
    """Those of the default device. The CPU would cover for a faulty card, but here it fails."""
    with tally.recording() as counts:
        answers = check.solve(net, record)
    chosen = card.chosen()
    if chosen and counts and not counts[chosen.name]:
        raise RuntimeError("the card was dropped, and a note says why")
    return answers


def _largest_difference(answer: ArrayLike, expected: ArrayLike) -> float:
    """NaN, or a file's null, marks an unstable load. It counts as -1, so it matches only itself."""
    both = np.nan_to_num(np.array([answer, expected], float), nan=-1.0)
    return float(np.abs(both[0] - both[1]).max())


@dataclasses.dataclass
class _Speed:
    """One row of the second table: an analysis of a batch of random policies, with M = N = `size`.

    It is measured on the CPU first, and keeps those answers for the GPU to match.
    """

    analysis: Callable[[Network, Policy, float], Rates | OperatingPoint]
    size: int
    cpu_mu_s: Float[np.ndarray, "policies"] | None = None

    def measure(self) -> _Cell:
        """The policies a second on the default device, unless its answers are wrong."""
        net = Network(self.size, self.size)
        count = _BATCHES[self.size]
        if self.cpu_mu_s is None:
            count //= _CPU_SHARE
        # With one seed, the smaller batch is the start of the larger.
        a_and_b = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2, *net.shape))
        solve = jax.jit(lambda policy: self.analysis(net, policy, 0.25).mu_s)
        seconds = []
        with jax.enable_x64():
            policy = jax.device_put(unchecked(a_and_b[:, 0], a_and_b[:, 1]))
            for _ in range(_TIMED_CALLS):
                began = time.perf_counter()
                on_device = solve(policy).block_until_ready()
                seconds.append(time.perf_counter() - began)

        mu_s = np.asarray(on_device)
        if self.cpu_mu_s is None:
            self.cpu_mu_s = mu_s
        error = np.abs(mu_s[: len(self.cpu_mu_s)] - self.cpu_mu_s).max()
        if not error <= _AGREEMENT:  # so NaN fails too
            return _Cell(f"FAILED: {error:.0e} from the CPU's answers", passed=False)
        to_three_figures = float(f"{count / min(seconds):.3g}")
        return _Cell(f"{to_three_figures:,.0f}", passed=True)


def _print_machine() -> None:
    facts = machine.facts()
    del facts["compilation_cache"]  # its path may name the user
    facts["devices"] = " and ".join(machine.devices())
    print(", ".join(f"{name} {value}" for name, value in facts.items() if value))


def _print_header(title: str, places: Sequence[jax.Device]) -> None:
    headings = [title, *(device.device_kind for device in places)]
    print()
    _print_row(headings)
    print("|---" * len(headings) + "|")


def _print_row(cells: Sequence[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)
