"""What each command does: refuse what cannot run, call the library, and report."""

import math
from collections.abc import Callable
from types import SimpleNamespace as Given  # a command's flags
from typing import Any

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax import checks, files
from ccrn_jax.analysis import models, simulation
from ccrn_jax.analysis.api import MAX_LONGEST
from ccrn_jax.cli import inputs, notes, terminal, values
from ccrn_jax.cli.inputs import Question
from ccrn_jax.cli.outputs import PLOT_SUFFIXES, Report
from ccrn_jax.formats import cases
from ccrn_jax.model.network import states
from ccrn_jax.model.policy import unchecked
from ccrn_jax.search import api

_SIMULATED_POINTS = 8
_UNITS = {"grid": "policies", "gradient": "steps"}


def region(given: Given) -> None:
    options = inputs.numbers(**vars(given.runs))
    if options and not given.simulate:
        raise checks.BadValue(next(iter(options)), "needs --simulate")
    options = simulation.settings(
        _SIMULATED_POINTS, **options, **inputs.numbers(seed=given.methods.seed)
    )
    report = Report("region", given.outputs, given.plot)
    regions = _search(api.region, given, report)
    found, points = [cases.of_search(each) for each in regions], []
    if given.simulate:
        points = [(each.lambda_p, *_simulated(each, options)) for each in regions]
        found = [
            case.with_columns(simulated_mu_s=mu_s, simulated_mu_s_error=error)
            for case, (_, mu_s, error) in zip(found, points, strict=True)
        ]
    notes.on_results(found)
    report.deliver(found, lambda plots: plots.regions_figure(regions, points))


def optimize(given: Given) -> None:
    report = Report("optimize", given.outputs, given.plot)
    optima = _search(api.optimize, given, report)
    notes.on_results(found := [cases.of_search(best) for best in optima])
    report.deliver(found, lambda plots: plots.policy_figure(optima[0]))


def evaluate(given: Given) -> None:
    report, loads = Report("evaluate", given.outputs), inputs.loads(given.lambda_p)
    found = [
        cases.of_policy(net, policy, loads, ccrn.evaluate(net, policy, loads, model), model=model)
        for (net, model, _), policy in _with_policies(given, loads, report)
    ]
    notes.on_results(found)
    report.deliver(found)


def queues(given: Given) -> None:
    report, loads, found = Report("queues", given.outputs), inputs.loads(given.lambda_p), []
    lengths = [checks.whole("tail", k, 0, MAX_LONGEST) for k in values.several("tail", given.tail)]
    given.model = models.those_with("queues")
    for (net, _, _), policy in _with_policies(given, loads, report):
        result = ccrn.queues(net, policy, loads, max(lengths))
        found.append(cases.of_queues(net, policy, loads, result, lengths))
    notes.on_results(found)
    report.deliver(found)


def simulate(given: Given) -> None:
    options = inputs.numbers(lambda_s=given.lambda_s, **vars(given.runs), seed=given.seed)
    report, loads, found = Report("simulate", given.outputs), inputs.loads(given.lambda_p), []
    options = {"lambda_s": options.pop("lambda_s", None)} | simulation.settings(
        loads.size, **options
    )
    for (net, _, _), policy in _with_policies(given, loads, report):
        with terminal.progress("slots") as progress:
            result = ccrn.simulate(net, policy, loads, **options, progress=progress)
        found.append(cases.of_policy(net, policy, loads, result, **options))
    notes.on_results(found)
    report.deliver(found)


def compare(given: Given) -> None:
    from ccrn_jax.search import comparison  # optax is slow to import

    questions, loads = inputs.questions(given), inputs.loads_or_points(given)
    if len(questions) > 1:
        raise ValueError("compare takes one network, one --model and one --max-delay, not lists")
    (net, model, max_delay), count = questions[0], _count(loads, comparison.POINTS)
    levels = inputs.numbers(levels=given.levels).get("levels")
    methods = comparison.contenders(net, model, max_delay, count, levels)
    if "full grid" not in methods:
        asks = "; --levels 2 asks for it" * (levels is None)
        terminal.note(f"the full grid is left out as too large{asks}")
    report = Report("compare", given.outputs, given.plot)
    report.check(len(methods) * count * states(net))
    with report.keep_best_so_far(), terminal.progress("methods") as progress:
        parts = ccrn.compare(
            net, methods=methods, model=model, max_delay=max_delay, progress=progress, **loads
        )
    notes.on_results(found := [cases.of_comparison(name, part) for name, part in parts.items()])
    report.deliver(found, lambda plots: plots.comparison_figure(parts))


def figures(given: Given) -> None:
    from ccrn_jax.report import figures as paper  # slow to import

    folder, format = given.folder, given.format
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


def _search(search: Callable[..., Any], given: Given, report: Report) -> list[Any]:
    questions, loads = inputs.questions(given), inputs.loads_or_points(given)
    methods, simulating = given.methods, getattr(given, "simulate", False)
    if report.kind == "optimize" and report.plot and len(questions) * loads["lambda_p"].size > 1:
        raise checks.BadValue("plot", "draws one policy, so it needs one network and one load")
    if methods.checkpoint and len(questions) > 1:
        raise checks.BadValue("checkpoint", "holds one search, so it cannot go with a sweep")
    count = _count(loads, api.POINTS)
    chosen = [inputs.method(methods, each.model, simulating) for each in questions]
    for (net, model, max_delay), method in zip(questions, chosen, strict=True):
        api.prepare(net, count, method, model, max_delay)
    report.check(count * sum(states(each.net) for each in questions), checkpoint=methods.checkpoint)

    results = []
    with report.keep_best_so_far():
        for k, ((net, model, bound), method) in enumerate(zip(questions, chosen, strict=True), 1):
            title = method._name + f" {k}/{len(questions)}" * (len(questions) > 1)
            unit, limit = _UNITS.get(method._name, "loads"), getattr(method, "time_limit", None)
            with terminal.progress(unit, title, limit) as progress:
                options = {
                    "method": method,
                    "model": model,
                    "max_delay": bound,
                    "gap": given.gap or None,
                }
                results.append(search(net, **loads, **options, progress=progress))
    return results


def _count(loads: dict[str, Any], default: int) -> int:
    if "lambda_p" in loads:
        return int(loads["lambda_p"].size)
    return checks.whole("points", loads.get("points", default), 2, api.MAX_LOADS)


def _with_policies(given: Given, loads: np.ndarray, report: Report) -> list[tuple[Question, Any]]:
    questions, policies = inputs.questions(given), given.policies
    report.check(loads.size * sum(states(each.net) for each in questions), policy=policies.policy)
    return [(each, inputs.policy(policies, each.net, loads)) for each in questions]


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
