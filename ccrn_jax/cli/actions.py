"""What each command does: refuse what cannot run, call the library, and report.

Each public function has its command's name, and takes the flags that `commands.py` declares for it.
A case is one network, with its model and any bound on delay. Flags that list values make several.
"""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ccrn_jax import checks, files, progress
from ccrn_jax.analysis import api as analyses
from ccrn_jax.analysis import models, simulation
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli import commands, inputs, terminal, values
from ccrn_jax.cli.outputs import PLOT_SUFFIXES, Report
from ccrn_jax.model.given import Net
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.search import api as searches
from ccrn_jax.search import sweeps
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Optimum
from ccrn_jax.search.sweeps import Combination, Sweep

if TYPE_CHECKING:
    from ccrn_jax.search.lineup import Lineup

_SIMULATED_POINTS = 8  # the most loads of a region that --simulate plays


def region(given: commands.Region) -> None:
    """Finds the region of each case, and with --simulate plays its policies at a few loads."""
    run_lengths = inputs.numbers(**vars(given.runs))
    if run_lengths and not given.simulate:
        first_flag = next(iter(run_lengths))
        raise checks.BadValue(first_flag, "needs --simulate")
    seed = inputs.numbers(seed=given.methods.seed)
    settings = simulation.settings(_SIMULATED_POINTS, **run_lengths, **seed)

    report = Report("region", given.outputs, given.plots, every_load=given.lambda_p is not None)
    loads = inputs.loads_or_points(given.lambda_p, given.points, searches.POINTS)
    regions = _search(given, report, loads)
    if given.simulate:
        report.deliver(regions, [_with_simulation(each, settings) for each in regions])
    else:
        report.deliver(regions)


def optimize(given: commands.Optimize) -> None:
    """Finds the best policy of each case at the listed loads."""
    report = Report("optimize", given.outputs, given.plots)
    loads = inputs.loads_or_points(given.lambda_p, None, searches.POINTS)
    report.deliver(_search(given, report, loads))


def evaluate(given: commands.Evaluate) -> None:
    """Finds the operating points of a policy in each case."""
    report = Report("evaluate", given.outputs, given.plots)
    asked = _read_policy_question(given, given.model, report)
    report.deliver(sweeps.evaluate_each(asked.cases, asked.loads, asked.policy_for))


def queues(given: commands.Queues) -> None:
    """Finds the queues under a policy in each case, with a column for each length of --tail."""
    listed = values.several("tail", given.tail)
    lengths = [checks.whole("tail", length, 0, analyses.MAX_LONGEST) for length in listed]
    report = Report("queues", given.outputs, given.plots)
    asked = _read_policy_question(given, models.WITH_DELAY, report)

    results = [
        analyses.queues(case.net, asked.policy_for(case.net), asked.loads, longest=max(lengths))
        for case in asked.cases
    ]
    shown = []
    for result in results:
        tails = {f"primary_above_{length}": result.primary_tail[..., length] for length in lengths}
        (case,) = result._cases()
        shown.append(case.with_columns(**tails))
    report.deliver(results, shown)


def simulate(given: commands.Simulate) -> None:
    """Plays a policy slot by slot in each case, and under each load of the secondary user."""
    options = inputs.numbers(**vars(given.runs), seed=given.seed)
    own_loads = inputs.secondary_loads(given.lambda_s)
    report = Report("simulate", given.outputs, given.plots)
    asked = _read_policy_question(given, models.DEFAULT, report)

    policies = [asked.policy_for(case.net) for case in asked.cases]  # a bad one fails before work
    results = []
    for (case, policy), lambda_s in itertools.product(
        zip(asked.cases, policies, strict=True), own_loads
    ):
        with progress.bar("slots") as bar:
            result = simulation.simulate(
                case.net, policy, asked.loads, lambda_s, **options, progress=bar
            )
        results.append(result)
    report.deliver(Sweep(tuple(results)))


def compare(given: commands.Compare) -> None:
    """Runs and times several methods on one case."""
    from ccrn_jax.search import comparison  # optax is slow to import
    from ccrn_jax.search.lineup import Lineup

    cases = inputs.cases(given.networks, given.model, given.max_delay)
    loads = inputs.loads_or_points(given.lambda_p, given.points, comparison.POINTS)
    if len(cases) > 1:
        raise ValueError("compare takes one network, one --model and one --max-delay, not lists")
    net, model, max_delay = cases[0]
    load_count = loads.number()

    settings = inputs.numbers(levels=given.levels, time_limit=given.time_limit)
    if "time_limit" in settings:
        settings["time_limit"] = checks.positive("time_limit", settings["time_limit"])
    lineup = Lineup(net, models.choose(net, model, max_delay), load_count, **settings)
    methods = lineup.default() if given.method is None else _named_methods(given.method, lineup)

    report = Report("compare", given.outputs, given.plots, every_load=given.lambda_p is not None)
    report.check(cases, loads=len(methods) * load_count, network=given.networks.network)
    started = report.deliver_best_if_stopped()
    with progress.bar("methods") as bar:
        parts = comparison.compare_methods(
            net,
            loads.lambda_p,
            methods,
            model,
            points=int(loads.points),
            max_delay=max_delay,
            time_limit=lineup.time_limit,
            progress=bar,
            started=started,
        )
    report.deliver(parts)
    if given.method is None and "full grid" not in methods:
        terminal.note("the full grid is too large to finish; with --time-limit it takes part")


def _named_methods(text: str, lineup: "Lineup") -> dict[str, Method | str]:
    """Those that --method lists, with the settings that suit the problem."""
    makers: dict[str, Callable[[], Method | str]] = {
        "exact": lambda: "exact",
        "grid": lambda: lineup.grid("full"),
        "identical": lambda: lineup.grid("identical"),
        "gradient": lineup.gradient,
        "branch": lineup.branch,
        "lp": lambda: "lp",
    }
    names = inputs.names(text)
    for name in names:
        checks.one_of("method", name, makers)
    if lineup.levels is not None and not {"grid", "branch"} & set(names):
        raise checks.BadValue("levels", "needs grid or branch among the methods")
    return {name: makers[name]() for name in names}


def figures(given: commands.Figures) -> None:
    """Writes the paper's figures and their CSV files, once it knows that it can write them all."""
    from ccrn_jax.report import figures as paper  # Matplotlib is slow to import

    checks.one_of("format", given.format, [suffix.removeprefix(".") for suffix in PLOT_SUFFIXES])
    folder = given.folder
    suffix = f".{given.format}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise checks.BadValue("folder", f"{folder} cannot be made: {error.strerror}") from None
    for picture_and_table in paper.paths(folder, suffix):
        for path in picture_and_table:
            files.check_writable("folder", path)
    for picture, title in paper.write(folder, suffix):
        print(f"{picture}: {title}", flush=True)


def _search(
    given: commands.Region | commands.Optimize, report: Report, loads: inputs.LoadsOrPoints
) -> Sweep[Optimum]:
    """The region or the optimum of each case, after the checks of the flags and of the report."""
    cases = inputs.cases(given.networks, given.model, given.max_delay)
    checkpoint = given.methods.checkpoint
    if checkpoint and len(cases) > 1:
        raise checks.BadValue("checkpoint", "holds one search, so it cannot go with a sweep")
    load_count = loads.number()
    simulating = isinstance(given, commands.Region) and given.simulate
    methods = [inputs.method(given.methods, case, seed_has_other_use=simulating) for case in cases]
    report.check(cases, load_count, checkpoint=checkpoint, network=given.networks.network)

    if len(cases) > 1:
        progress_bar = progress.bar(unit="", title="sweep")
    else:
        (method,) = methods
        progress_bar = progress.bar(method._unit, method._name, getattr(method, "time_limit", None))
    started = report.deliver_best_if_stopped()
    with progress_bar as bar:
        return sweeps.search_each(
            cases,
            loads.lambda_p,
            methods,
            points=int(loads.points) if isinstance(given, commands.Region) else None,
            gap=given.gap or None,  # without --gap, it is still found where that is quick
            progress=bar,
            started=started,
        )


class _PolicyQuestion(NamedTuple):
    """What a command asks about a given policy."""

    cases: list[Combination]
    loads: Float[np.ndarray, "*loads"]
    policy_for: Callable[[Net], Policy]


def _read_policy_question(
    given: commands.Evaluate | commands.Queues | commands.Simulate, model: str, report: Report
) -> _PolicyQuestion:
    """Reads the flags that these commands share, and checks that the report can be delivered."""
    loads = inputs.loads(given.lambda_p)
    report.check(cases=[], loads=0, policy=given.policies.policy)  # the paths, before it is read
    policy = inputs.policy(given.policies, loads)
    cases = inputs.cases(given.networks, model, policy_file=policy.file)
    report.check(cases, loads.size, network=given.networks.network)
    return _PolicyQuestion(cases, loads, policy.for_network)


def _with_simulation(boundary: Optimum, settings: dict[str, int]) -> Case:
    """A region's case, with columns for the simulated μs of its own policies and for their error.

    Only a few of its stable loads are played, evenly spread. The columns are NaN at the others.
    """
    stable = np.flatnonzero(boundary.stable)
    stride = math.ceil(max(len(stable), 1) / _SIMULATED_POINTS)
    played = stable[stride // 2 :: stride]
    mu_s = np.full(len(boundary.lambda_p), np.nan)
    mu_s_error = mu_s.copy()
    if len(played):
        policy = unchecked(boundary.policy.a[played], boundary.policy.b[played])
        with progress.bar("slots", "simulation") as bar:
            result = simulation.simulate(
                boundary.network, policy, boundary.lambda_p[played], **settings, progress=bar
            )
        mu_s[played] = result.mu_s
        mu_s_error[played] = result.mu_s_error
    (case,) = boundary._cases()
    return case.with_columns(simulated_mu_s=mu_s, simulated_mu_s_error=mu_s_error)
