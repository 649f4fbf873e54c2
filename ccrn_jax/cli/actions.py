"""What each command does: refuse what cannot run, call the library, and report."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax import checks, files
from ccrn_jax.analysis import simulation
from ccrn_jax.cli import flags, inputs, notes, terminal
from ccrn_jax.cli.inputs import Problem
from ccrn_jax.cli.outputs import PLOT_SUFFIXES, Report
from ccrn_jax.model.network import states
from ccrn_jax.model.policy import unchecked
from ccrn_jax.report import cases
from ccrn_jax.search import api

_SIMULATED_POINTS = 8
_UNITS = {"grid": "policies", "gradient": "starts"}


def region(
    problems: list[Problem],
    loads: dict[str, Any],
    methods: flags.Methods,
    runs: flags.Runs,
    simulate: bool,
    outputs: flags.Outputs,
    plot: Path | None,
) -> None:
    options = inputs.numbers(**vars(runs))
    if options and not simulate:
        raise checks.BadValue(next(iter(options)), "needs --simulate")
    options = simulation.settings(_SIMULATED_POINTS, **options, **inputs.numbers(seed=methods.seed))
    report = Report("region", outputs, plot)
    regions = _search(api.region, problems, loads, methods, report, simulate)
    found, points = [cases.of_search(each) for each in regions], []
    if simulate:
        points = [(each.lambda_p, *_simulated(each, options)) for each in regions]
        found = [
            case.with_columns(simulated_mu_s=mu_s, simulated_mu_s_error=error)
            for case, (_, mu_s, error) in zip(found, points, strict=True)
        ]
    notes.on_results(found)
    report.deliver(found, lambda plots: plots.regions_figure(regions, points))


def optimize(
    problems: list[Problem],
    loads: np.ndarray,
    methods: flags.Methods,
    outputs: flags.Outputs,
    plot: Path | None,
) -> None:
    if plot and len(problems) * loads.size > 1:
        raise checks.BadValue("plot", "draws one policy, so it needs one network and one load")
    report = Report("optimize", outputs, plot)
    optima = _search(api.optimize, problems, {"lambda_p": loads}, methods, report)
    notes.on_results(found := [cases.of_search(best) for best in optima])
    report.deliver(found, lambda plots: plots.policy_figure(optima[0]))


def evaluate(
    problems: list[Problem], loads: np.ndarray, policies: flags.Policies, outputs: flags.Outputs
) -> None:
    report = Report("evaluate", outputs)
    found = [
        cases.of_policy(net, policy, loads, ccrn.evaluate(net, policy, loads, model), model=model)
        for (net, model, _), policy in _with_policies(problems, loads, policies, report)
    ]
    notes.on_results(found)
    report.deliver(found)


def simulate(
    problems: list[Problem],
    loads: np.ndarray,
    policies: flags.Policies,
    options: dict[str, Any],
    outputs: flags.Outputs,
) -> None:
    options = {"lambda_s": options.pop("lambda_s", None)} | simulation.settings(
        loads.size, **options
    )
    report, found = Report("simulate", outputs), []
    for (net, _, _), policy in _with_policies(problems, loads, policies, report):
        with terminal.progress("slots") as progress:
            result = ccrn.simulate(net, policy, loads, **options, progress=progress)
        found.append(cases.of_policy(net, policy, loads, result, **options))
    notes.on_results(found)
    report.deliver(found)


def compare(
    problems: list[Problem],
    loads: dict[str, Any],
    levels: str | None,
    outputs: flags.Outputs,
    plot: Path | None,
) -> None:
    from ccrn_jax.search import comparison  # optax is slow to import

    if len(problems) > 1:
        raise ValueError("compare takes one network, one --model and one --max-delay, not lists")
    (net, model, max_delay), count = problems[0], _count(loads, comparison.POINTS)
    methods = comparison.contenders(net, model, count)
    if levels is not None:
        methods["full grid"] = ccrn.Grid(**inputs.numbers(levels=levels))
    elif "full grid" not in methods:
        terminal.note("the full grid is left out as too large; --levels 2 asks for it")
    report = Report("compare", outputs, plot)
    report.check(len(methods) * count * states(net))
    with terminal.progress("methods") as progress:
        parts = ccrn.compare(
            net, methods=methods, model=model, max_delay=max_delay, progress=progress, **loads
        )
    notes.on_results(found := [cases.of_comparison(name, part) for name, part in parts.items()])
    report.deliver(found, lambda plots: plots.comparison_figure(parts))


def figures(folder: Path, format: str) -> None:
    from ccrn_jax.report import figures as paper  # slow to import

    checks.one_of("format", format, [suffix[1:] for suffix in PLOT_SUFFIXES])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise checks.BadValue("folder", f"{folder} cannot be made: {error.strerror}") from None
    for pair in paper.paths(folder, f".{format}"):
        for path in pair:
            files.check_writable("folder", path)
    for picture in paper.write(folder, f".{format}"):
        print(picture, flush=True)


def _search(
    search: Callable[..., Any],
    problems: Sequence[Problem],
    loads: dict[str, Any],
    methods: flags.Methods,
    report: Report,
    seed_has_other_use: bool = False,
) -> list[Any]:
    if methods.checkpoint and len(problems) > 1:
        raise checks.BadValue("checkpoint", "holds one search, so it cannot go with a sweep")
    count = _count(loads, api.POINTS)
    chosen = [inputs.method(methods, each.model, seed_has_other_use) for each in problems]
    for (net, model, max_delay), method in zip(problems, chosen, strict=True):
        api.prepare(net, count, method, model, max_delay)
    report.check(count * sum(states(each.net) for each in problems), checkpoint=methods.checkpoint)

    results = []
    for k, ((net, model, max_delay), method) in enumerate(zip(problems, chosen, strict=True), 1):
        title = method._name + f" {k}/{len(problems)}" * (len(problems) > 1)
        unit, limit = _UNITS.get(method._name, "loads"), getattr(method, "time_limit", None)
        with terminal.progress(unit, title, limit) as progress:
            options = {"method": method, "model": model, "max_delay": max_delay}
            results.append(search(net, **loads, **options, progress=progress))
    return results


def _count(loads: dict[str, Any], default: int) -> int:
    if "lambda_p" in loads:
        return int(loads["lambda_p"].size)
    return checks.whole("points", loads.get("points", default), 2, api.MAX_LOADS)


def _with_policies(
    problems: list[Problem], loads: np.ndarray, policies: flags.Policies, report: Report
) -> list[tuple[Problem, ccrn.Policy]]:
    report.check(loads.size * sum(states(each.net) for each in problems), policy=policies.policy)
    return [(each, inputs.policy(policies, each.net, loads)) for each in problems]


def _simulated(region: ccrn.Region, options: dict[str, Any]) -> np.ndarray:
    """μs and its error under the region's own policies at some stable loads; NaN elsewhere."""
    stable = np.flatnonzero(region.stable)
    stride = math.ceil(max(len(stable), 1) / _SIMULATED_POINTS)
    picked, columns = stable[stride // 2 :: stride], np.full((2, len(region.lambda_p)), np.nan)
    if len(picked):
        policy = unchecked(region.policy.a[picked], region.policy.b[picked])
        with terminal.progress("slots", "simulation") as progress:
            run = ccrn.simulate(
                region.network, policy, region.lambda_p[picked], **options, progress=progress
            )
        columns[:, picked] = run.mu_s, run.mu_s_error
    return columns
