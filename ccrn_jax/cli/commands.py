"""The commands and their flags. What each does has its name in `actions`, which imports JAX."""

import importlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer

from ccrn_jax.cli import flags
from ccrn_jax.cli.flags import Methods, Networks, Outputs, Policies, Runs
from ccrn_jax.version import __version__

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda name: name.replace("_", "-"),  # the paper's --f_pd
    },
)


def _command(declaration: Callable[..., None]) -> Callable[..., None]:
    def act(given: SimpleNamespace) -> None:
        getattr(importlib.import_module("ccrn_jax.cli.actions"), declaration.__name__)(given)

    return app.command()(flags.grouped(declaration, act))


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


@_command
def region(
    *,
    networks: Networks,
    lambda_p: flags.SomeLoads = None,
    points: flags.Points = None,
    model: flags.Models = "decoupled",
    max_delay: flags.MaxDelay = None,
    gap: flags.Gap = False,
    methods: Methods,
    simulate: flags.Simulate = False,
    runs: Runs,
    outputs: Outputs,
    plot: flags.Plot = None,
) -> None:
    """The stable throughput region: the best mu_s at each primary load."""


@_command
def optimize(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    model: flags.Models = "decoupled",
    max_delay: flags.MaxDelay = None,
    gap: flags.Gap = False,
    methods: Methods,
    outputs: Outputs,
    plot: flags.Plot = None,
) -> None:
    """The best policy under a primary load."""


@_command
def evaluate(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    model: flags.Models = "decoupled",
    policies: Policies,
    outputs: Outputs,
) -> None:
    """The operating point of a given policy."""


@_command
def queues(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    tail: flags.Tail = "1,10,100",
    policies: Policies,
    outputs: Outputs,
) -> None:
    """Queue lengths and their distribution under a given policy, in the real protocol."""


@_command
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
    """Exact, grid, branch and gradient on one network, side by side."""


@_command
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


@_command
def figures(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    format: Annotated[str, typer.Option(metavar="NAME", help="png, pdf or svg.")] = "png",
) -> None:
    """The paper's ten result figures, each with its CSV."""


@app.command()
def info(json: flags.Json = False) -> None:
    """Versions, devices, back end and vector width."""
    from ccrn_jax.cli import machine

    machine.show(json)


@app.command()
def check() -> None:
    """Reference values and rates, on the CPU and any GPU, to paste into a bug report."""
    from ccrn_jax.cli import check

    check.run()
