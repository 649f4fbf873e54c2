"""What each command does: refuse what cannot run, call the library, and report."""

import math
from collections.abc import Callable
from types import SimpleNamespace as Given  # a command's flags
from typing import Any

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax import checks, files, progress
from ccrn_jax.analysis import models, simulation
from ccrn_jax.analysis.api import MAX_LONGEST
from ccrn_jax.cli import inputs, terminal, values
from ccrn_jax.cli.outputs import PLOT_SUFFIXES, Report
from ccrn_jax.model.policy import unchecked
from ccrn_jax.search import api

_SIMULATED_POINTS = 8


def region(given: Given) -> None:
    options = inputs.numbers(**vars(given.runs))
    if options and not given.simulate:
        raise checks.BadValue(next(iter(options)), "needs --simulate")
    options = simulation.settings(
        _SIMULATED_POINTS, **options, **inputs.numbers(seed=given.methods.seed)
    )
    report = Report("region", given.outputs, given.plots)
    regions = _search(given, report, {"points": api.POINTS} | inputs.loads_or_points(given))
    cases = regions._cases()
    if given.simulate:
        pairs = zip(cases, regions, strict=True)
        cases = [case.with_columns(**_simulated(each, options)) for case, each in pairs]
    report.deliver(regions, cases)


def optimize(given: Given) -> None:
    report = Report("optimize", given.outputs, given.plots)
    report.deliver(_search(given, report, {"lambda_p": inputs.loads(given.lambda_p)}))


def evaluate(given: Given) -> None:
    report, loads, question, policy = _with_policy("evaluate", given)
    report.deliver(ccrn.sweep(question.net, loads, policy=policy, **question.swept))


def queues(given: Given) -> None:
    lengths = [checks.whole("tail", k, 0, MAX_LONGEST) for k in values.several("tail", given.tail)]
    given.model = models.WITH_DELAY
    report, loads, question, policy = _with_policy("queues", given)
    found = [ccrn.queues(net, policy(net), loads, max(lengths)) for net, _, _ in question.cases]
    tails = ({f"primary_above_{k}": each.primary_tail[..., k] for k in lengths} for each in found)
    pairs = zip(found, tails, strict=True)
    report.deliver(found, [each._cases()[0].with_columns(**tail) for each, tail in pairs])


def simulate(given: Given) -> None:
    options = inputs.numbers(lambda_s=given.lambda_s, **vars(given.runs), seed=given.seed)
    report, loads, question, policy = _with_policy("simulate", given)
    policies, found = [policy(case.net) for case in question.cases], []
    for case, own in zip(question.cases, policies, strict=True):
        with progress.bar("slots") as bar:
            found.append(ccrn.simulate(case.net, own, loads, **options, progress=bar))
    report.deliver(ccrn.Sweep(tuple(found)))


def compare(given: Given) -> None:
    from ccrn_jax.search import comparison  # optax is slow to import

    cases, loads = inputs.question(given).cases, inputs.loads_or_points(given)
    if len(cases) > 1:
        raise ValueError("compare takes one network, one --model and one --max-delay, not lists")
    (net, model, max_delay), count = cases[0], _count(loads, comparison.POINTS)
    levels = inputs.numbers(levels=given.levels).get("levels")
    methods = comparison.contenders(net, model, max_delay, count, levels)
    if "full grid" not in methods:
        asks = "; --levels 2 asks for it" * (levels is None)
        terminal.note(f"the full grid is left out as too large{asks}")
    report = Report("compare", given.outputs, given.plots)
    report.check(cases, len(methods) * count)
    with report.keep_best_so_far(), progress.bar("methods") as bar:
        parts = ccrn.compare(
            net, methods=methods, model=model, max_delay=max_delay, progress=bar, **loads
        )
    report.deliver(parts)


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
    for picture, title in paper.write(folder, f".{format}"):
        print(f"{picture}: {title}", flush=True)


def _search(given: Given, report: Report, loads: dict[str, Any]) -> ccrn.Sweep:
    (net, swept, cases), flags = inputs.question(given), given.methods
    if flags.checkpoint and len(cases) > 1:
        raise checks.BadValue("checkpoint", "holds one search, so it cannot go with a sweep")
    simulating, count = getattr(given, "simulate", False), _count(loads, api.POINTS)
    methods = {case.model: inputs.method(flags, case.model, simulating) for case in cases}
    report.check(cases, count, checkpoint=flags.checkpoint)

    first = methods[cases[0].model]
    shown = (
        ("", "sweep")
        if cases[1:]
        else (first._unit, first._name, getattr(first, "time_limit", None))
    )
    with report.keep_best_so_far(), progress.bar(*shown) as bar:
        return ccrn.sweep(
            net, **loads, method=methods, gap=given.gap or None, progress=bar, **swept
        )


def _count(loads: dict[str, Any], default: int) -> int:
    if "lambda_p" in loads:
        return int(loads["lambda_p"].size)
    return checks.whole("points", loads.get("points", default), 2, api.MAX_LOADS)


def _with_policy(kind: str, given: Given) -> tuple[Report, np.ndarray, inputs.Question, Callable]:
    report, loads = Report(kind, given.outputs, given.plots), inputs.loads(given.lambda_p)
    report.check([], 0, policy=given.policies.policy)  # before that is read
    question, policy = inputs.policy(given, loads)
    report.check(question.cases, loads.size)
    return report, loads, question, policy


def _simulated(region: ccrn.Region, options: dict[str, Any]) -> dict[str, np.ndarray]:
    """μs and its error under the region's own policies at some stable loads; NaN elsewhere."""
    stable = np.flatnonzero(region.stable)
    stride = math.ceil(max(len(stable), 1) / _SIMULATED_POINTS)
    picked, columns = stable[stride // 2 :: stride], np.full((2, len(region.lambda_p)), np.nan)
    if len(picked):
        policy = unchecked(region.policy.a[picked], region.policy.b[picked])
        with progress.bar("slots", "simulation") as bar:
            run = ccrn.simulate(
                region.network, policy, region.lambda_p[picked], **options, progress=bar
            )
        columns[:, picked] = run.mu_s, run.mu_s_error
    return {"simulated_mu_s": columns[0], "simulated_mu_s_error": columns[1]}
