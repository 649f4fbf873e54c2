"""The commands that compute something, each declared as a dataclass of its flags.

The class's name in lower case is that of the command, and of the function in `actions.py` that
takes it. Its docstring is the help. A field is a flag or a group of flags, in the help's order.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import typer

from ccrn_jax.cli import flags

_GREEDY = "-M 3 -N 3 --lambda-p 0.25 -a 1 -b 0"


class Command:
    example: ClassVar[str]  # the arguments of the example that ends its help


@dataclass(frozen=True, kw_only=True)
class Region(Command):
    """The stable throughput region: the best mu_s at each primary load.

    mu_s: the secondary user's own packets delivered a slot.
    mu_p: the chance that a busy slot serves a primary packet.
    rho: the share of slots in which the primary user is busy.
    """

    example = "-M 1,3,10 -N 3 --plot region.pdf --style ieee"

    networks: flags.Networks
    lambda_p: flags.OptionalLoads = None
    points: flags.Points = None
    model: flags.Models = "decoupled"
    max_delay: flags.MaxDelay = None
    gap: flags.Gap = False
    methods: flags.Methods
    simulate: flags.Simulate = False
    runs: flags.Runs
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Optimize(Command):
    """The best policy under a primary load: when to admit a packet (a) and send one's own (b)."""

    example = "-M 1:10 -N 3 --lambda-p 0.2 --plot battery.png"

    networks: flags.Networks
    lambda_p: flags.Loads
    model: flags.Models = "decoupled"
    max_delay: flags.MaxDelay = None
    gap: flags.Gap = False
    methods: flags.Methods
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Evaluate(Command):
    """A given policy's share of busy slots (rho) and service rates (mu_p, mu_s)."""

    example = f"{_GREEDY} --model coupled"

    networks: flags.Networks
    lambda_p: flags.Loads
    model: flags.Models = "decoupled"
    policies: flags.Policies
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Queues(Command):
    """Queue lengths and their distribution under a given policy, in the real protocol."""

    example = f"{_GREEDY} --tail 5,10"

    networks: flags.Networks
    lambda_p: flags.Loads
    tail: flags.Tail = "1,10,100"
    policies: flags.Policies
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Compare(Command):
    """Gradient against grid: how near each method comes on one network, and at what cost."""

    example = "-M 2 -N 2 --plot compare.png"

    networks: flags.Networks
    lambda_p: flags.OptionalLoads = None
    points: flags.Points = None
    model: flags.Models = "decoupled"
    max_delay: flags.MaxDelay = None
    method: flags.MethodList = None
    levels: flags.Levels = None
    time_limit: flags.TimeLimit = None
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Simulate(Command):
    """The protocol itself, slot by slot, with standard errors."""

    example = _GREEDY

    networks: flags.Networks
    lambda_p: flags.Loads
    lambda_s: flags.SecondaryLoad = None
    policies: flags.Policies
    runs: flags.Runs
    seed: flags.Seed = None
    device: flags.Device = "auto"
    outputs: flags.Outputs
    plots: flags.Plots


@dataclass(frozen=True, kw_only=True)
class Figures(Command):
    """The paper's ten result figures, each with its CSV."""

    example = "paper --format pdf"

    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")]
    format: Annotated[str, typer.Option(metavar="NAME", help="png, pdf or svg.")] = "png"
    device: flags.Device = "auto"


COMMANDS = (Region, Optimize, Evaluate, Queues, Compare, Simulate, Figures)
