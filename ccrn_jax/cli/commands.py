"""The commands and their flags. Each hands over to `actions`, which is what imports JAX."""

from pathlib import Path
from typing import Annotated

import typer

from ccrn_jax import __version__
from ccrn_jax.cli import flags
from ccrn_jax.cli.flags import Methods, Networks, Outputs, Policies, Runs, grouped

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda name: name.replace("_", "-"),  # the paper's --f_pd
    },
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ccrn-jax {__version__}")
        raise typer.Exit


@app.callback()
def _ccrn(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print it.")
    ] = False,
) -> None:
    """Stable throughput of a cooperative cognitive radio network that harvests energy."""


@app.command()
@grouped
def region(
    *,
    networks: Networks,
    lambda_p: flags.SomeLoads = None,
    points: flags.Points = None,
    model: flags.Models = "decoupled",
    max_delay: flags.MaxDelay = None,
    methods: Methods,
    simulate: flags.Simulate = False,
    runs: Runs,
    outputs: Outputs,
    plot: flags.Plot = None,
) -> None:
    """The stable throughput region: the best mu_s at each primary load."""
    from ccrn_jax.cli import actions, inputs

    problems = inputs.problems(networks, model, max_delay)
    loads = inputs.loads_or_points(lambda_p, points)
    actions.region(problems, loads, methods, runs, simulate, outputs, plot)


@app.command()
@grouped
def optimize(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    model: flags.Models = "decoupled",
    max_delay: flags.MaxDelay = None,
    methods: Methods,
    outputs: Outputs,
    plot: flags.Plot = None,
) -> None:
    """The best policy under a primary load."""
    from ccrn_jax.cli import actions, inputs

    problems = inputs.problems(networks, model, max_delay)
    actions.optimize(problems, inputs.loads(lambda_p), methods, outputs, plot)


@app.command()
@grouped
def evaluate(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    model: flags.Models = "decoupled",
    policies: Policies,
    outputs: Outputs,
) -> None:
    """The operating point of a given policy."""
    from ccrn_jax.cli import actions, inputs

    actions.evaluate(inputs.problems(networks, model), inputs.loads(lambda_p), policies, outputs)


@app.command()
@grouped
def compare(
    *,
    networks: Networks,
    lambda_p: flags.SomeLoads = None,
    points: flags.Points = None,
    model: flags.Models = "decoupled",
    max_delay: flags.MaxDelay = None,
    levels: flags.Levels = None,
    outputs: Outputs,
    plot: flags.Plot = None,
) -> None:
    """Grid, gradient and exact on one network, side by side."""
    from ccrn_jax.cli import actions, inputs

    problems = inputs.problems(networks, model, max_delay)
    actions.compare(problems, inputs.loads_or_points(lambda_p, points), levels, outputs, plot)


@app.command()
@grouped
def simulate(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    lambda_s: flags.SecondaryLoad = None,
    policies: Policies,
    runs: Runs,
    seed: flags.Seed = None,
    outputs: Outputs,
) -> None:
    """The protocol itself, slot by slot, with standard errors."""
    from ccrn_jax.cli import actions, inputs

    options = inputs.numbers(lambda_s=lambda_s, **vars(runs), seed=seed)
    actions.simulate(inputs.problems(networks), inputs.loads(lambda_p), policies, options, outputs)


@app.command()
def figures(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    format: Annotated[str, typer.Option(metavar="NAME", help="png, pdf or svg.")] = "png",
) -> None:
    """The paper's ten result figures, each with its CSV."""
    from ccrn_jax.cli import actions

    actions.figures(folder, format)


@app.command()
def info(json: flags.Json = False) -> None:
    """Versions, devices, back end and vector width."""
    from ccrn_jax.cli import machine

    machine.show(json)
