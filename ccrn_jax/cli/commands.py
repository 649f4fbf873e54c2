"""The commands and their flags. What each does has its name in `actions`, which imports JAX."""

import importlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import typer

from ccrn_jax.cli import flags
from ccrn_jax.cli.flags import Methods, Networks, Outputs, Plots, Policies, Runs
from ccrn_jax.version import __version__

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={
        "help_option_names": [],
        "token_normalize_func": lambda name: name.replace("_", "-"),  # the paper's --f_pd
    },
)


_GREEDY = "-M 3 -N 3 --lambda-p 0.25 -a 1 -b 0"
_EXAMPLES = {
    "region": "-M 1,3,10 -N 3 --plot region.pdf --style ieee",
    "optimize": "-M 1:10 -N 3 --lambda-p 0.2 --plot battery.png",
    "evaluate": f"{_GREEDY} --model coupled",
    "queues": f"{_GREEDY} --tail 5,10",
    "compare": "-M 2 -N 2 --plot compare.png",
    "simulate": _GREEDY,
    "figures": "paper --format pdf",
}


def _command(declaration: Callable[..., None]) -> Callable[..., None]:
    def act(given: SimpleNamespace) -> None:
        getattr(importlib.import_module("ccrn_jax.cli.actions"), declaration.__name__)(given)

    epilog = f"Example: ccrn {declaration.__name__} {_EXAMPLES[declaration.__name__]}"
    return app.command(epilog=epilog)(flags.grouped(declaration, act))


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ccrn-jax {__version__}")
        raise typer.Exit


@app.callback()
def _ccrn(
    version: Annotated[
        bool, typer.Option("--version", metavar=" ", callback=_version, help="Print it.")
    ] = False,
    help: flags.Help = False,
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
    plots: Plots,
) -> None:
    """The stable throughput region: the best mu_s at each primary load.

    mu_s: the secondary user's own packets delivered a slot.
    mu_p: the chance that a busy slot serves a primary packet.
    rho: the share of slots in which the primary user is busy.
    """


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
    plots: Plots,
) -> None:
    """The best policy under a primary load: when to admit a packet (a) and send one's own (b)."""


@_command
def evaluate(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    model: flags.Models = "decoupled",
    policies: Policies,
    outputs: Outputs,
    plots: Plots,
) -> None:
    """A given policy's share of busy slots (rho) and service rates (mu_p, mu_s)."""


@_command
def queues(
    *,
    networks: Networks,
    lambda_p: flags.Loads,
    tail: flags.Tail = "1,10,100",
    policies: Policies,
    outputs: Outputs,
    plots: Plots,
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
    plots: Plots,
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
    plots: Plots,
) -> None:
    """The protocol itself, slot by slot, with standard errors."""


@_command
def figures(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    format: Annotated[str, typer.Option(metavar="NAME", help="png, pdf or svg.")] = "png",
) -> None:
    """The paper's ten result figures, each with its CSV."""


@app.command()
def info(json: flags.Json = False, help: flags.Help = False) -> None:
    """Versions, devices, back end and vector width."""
    from ccrn_jax.cli import machine

    machine.show(json)


@app.command()
def check(help: flags.Help = False) -> None:
    """Reference values and rates, on the CPU and any GPU, to paste into a bug report."""
    from ccrn_jax.cli import check

    check.run()
