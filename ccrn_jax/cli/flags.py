"""The flags and their help, alone or in groups that the commands share.

A group is a dataclass with a field for each flag. Values stay text here, and None means not given.
`inputs.py` reads them. A default that the help shows in brackets is the library's own.
"""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated, TypeAlias

import typer
from typer.models import OptionInfo

from ccrn_jax.model.parameters import FIELDS, SIZES

Text: TypeAlias = str | None
File: TypeAlias = Path | None


def flag(argument: str) -> str:
    """What a user types for a Python argument: "--max-delay" for "max_delay", and "-M" for "M"."""
    if argument == "folder":
        return "DIR"
    if argument in ("M", "N", "a", "b"):
        return f"-{argument}"
    return f"--{argument.replace('_', '-')}"


def _option(panel: str, placeholder: str | None, help: str, *names: str) -> OptionInfo:
    """A flag in one panel of the help.

    `placeholder` stands for its value there, and is None for a switch. With no `names`, Typer makes
    one from that of the field.
    """
    return typer.Option(
        *names, metavar=placeholder or " ", help=help, rich_help_panel=panel, show_default=False
    )


# One for each panel of the help.
_network = functools.partial(_option, "Network (P is a probability; a list such as 1,3,inf sweeps)")
_system = functools.partial(_option, "Another system, in place of the paper's network")
_problem = functools.partial(_option, "Problem")
_method = functools.partial(_option, "Method")
_long_grid = functools.partial(_option, "Long grid searches")
_policy = functools.partial(_option, "Policy")
_simulation = functools.partial(_option, "Simulation")
_figure = functools.partial(_option, "Figure")
_output = functools.partial(_option, "Output")


def _network_option(parameter: dataclasses.Field) -> OptionInfo:
    """The flag of one parameter of a `Network`, with its meaning and its default as the help."""
    name = flag(parameter.name)
    meaning = parameter.metadata["meaning"]
    if parameter.name in SIZES:
        return _network("SIZE", f"{meaning}: 0, 1, ... or inf.", name)
    default = "as --f-sd" if parameter.default is None else f"{parameter.default:g}"
    return _network("P", f"{meaning} ({default}).", name)


_NETWORK_FIELDS = [
    (name, Annotated[Text, _network_option(parameter)], None)  # its name, type and default
    for name, parameter in FIELDS.items()
]
_SYSTEM = _system("NAME", "secondaries, multipacket, markov-harvest, age, or FILE.py:CLASS.")
_SET = _system("NAME=VALUE", "A field of it. Repeat for more, and list values to sweep.")
_SAVED = _network("FILE", "Take them from a saved result. Flags beside it win.")
_SYSTEM_FIELDS = [
    ("network", Annotated[File, _SAVED], None),
    ("system", Annotated[Text, _SYSTEM], None),
    ("set", Annotated[list[str] | None, _SET], None),
]


_Networks = dataclasses.make_dataclass("Networks", [*_NETWORK_FIELDS, *_SYSTEM_FIELDS], frozen=True)


class Networks(_Networks):  # type: ignore[misc, valid-type]
    """A flag for each parameter of a `Network`, which may list values, and three for a system."""


@dataclasses.dataclass(frozen=True)
class Methods:
    """The method, and its settings. Each of those reaches the method's field of the same name."""

    method: Annotated[
        Text, _method("NAME", "exact, grid, branch, gradient or lp (exact; gradient if coupled).")
    ] = None
    family: Annotated[
        Text, _method("NAME", "full, identical, battery, relay or threshold (full).")
    ] = None
    levels: Annotated[Text, _method("D", "Values of each probability (grid 3, branch 2).")] = None
    steps: Annotated[Text, _method("K", "Gradient: the most steps (300).")] = None
    starts: Annotated[Text, _method("K", "Gradient: starts for each load (4).")] = None
    hops: Annotated[Text, _method("K", "Gradient, coupled: tries to leave an optimum (8).")] = None
    seed: Annotated[Text, _method("K", "Of the gradient's starts and of --simulate (0).")] = None
    energy_limited: Annotated[
        bool, _method(None, "lp, M = inf: keep the battery emptying.", "--energy-limited")
    ] = False
    checkpoint: Annotated[File, _long_grid("FILE", "Save progress here, and resume from it.")] = (
        None
    )
    time_limit: Annotated[
        Text, _method("SECONDS", "Then give the best so far (not exact or lp).")
    ] = None
    within: Annotated[Text, _long_grid("GAP", "Stop once this close to the exact optimum.")] = None
    workers: Annotated[Text, _long_grid("K", "Start this many local Dask workers.")] = None
    scheduler: Annotated[
        Text, _long_grid("WHERE", "A Dask cluster: its address or scheduler file.")
    ] = None
    chunk_size: Annotated[
        Text, _long_grid("K", "Policies on a device at once (to suit memory).")
    ] = None


@dataclasses.dataclass(frozen=True)
class Policies:
    """A policy: from a file, or with the same a and b in every state."""

    policy: Annotated[
        File,
        _policy("FILE", "A result, arrays a and b, or a table of i, j, a, b. It can give M and N."),
    ] = None
    a: Annotated[Text, _policy("P", "Admit an overheard packet, in every state.", "-a")] = None
    b: Annotated[Text, _policy("P", "Send an own packet, in every state.", "-b")] = None


@dataclasses.dataclass(frozen=True)
class Runs:
    """How long a simulation is."""

    slots: Annotated[Text, _simulation("K", "Slots measured in each run (100000).")] = None
    runs: Annotated[Text, _simulation("K", "Independent runs (64).")] = None
    warmup: Annotated[Text, _simulation("K", "Slots before those (a tenth as many).")] = None


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Where the numbers go."""

    output: Annotated[
        File, _output("FILE", "Save as .csv, .json, .mat or .tex.", "-o", "--output")
    ] = None
    json: Annotated[bool, _output(None, "Print JSON in place of the table.", "--json")] = False


@dataclasses.dataclass(frozen=True)
class Plots:
    """The figure's file, and how to draw it."""

    plot: Annotated[File, _figure("FILE", "Draw as .png, .pdf or .svg.")] = None
    x: Annotated[Text, _figure("NAME", "A parameter or a result (what is swept).", "--x")] = None
    y: Annotated[Text, _figure("NAME", "A result, such as primary_delay (mu_s).", "--y")] = None
    style: Annotated[Text, _figure("NAME", "default, or ieee: one column, 8 pt.")] = None
    size: Annotated[Text, _figure("WxH", "In inches, as 3.5x2.5.")] = None
    title: Annotated[Text, _figure("TEXT", "With any mathematics between two $.")] = None


# Flags that belong to no group.
Loads = Annotated[
    str, _problem("LOADS", "Primary packets a slot: one, a list, or first:step:last.", "--lambda-p")
]
OptionalLoads = Annotated[
    Text,
    _problem(
        "LOADS",
        "Primary packets a slot: a list, or first:step:last (from 0 to the highest stable).",
        "--lambda-p",
    ),
]
Points = Annotated[Text, _problem("K", "How many loads, without --lambda-p (50; compare 20).")]
Models = Annotated[
    str,
    _problem("NAME", "decoupled (the paper's, the default), coupled (the real protocol), or both."),
]
MaxDelay = Annotated[
    Text, _problem("SLOTS", "Coupled: bound the mean primary delay. A list sweeps.")
]
Tail = Annotated[str, _problem("LENGTHS", "Give the chance of a longer primary queue (1,10,100).")]
Levels = Annotated[Text, _method("D", "Of the full grid and of branch (as are quick).")]
MethodList = Annotated[
    Text, _method("NAMES", "Of exact, grid, identical, gradient, branch and lp (all but lp).")
]
TimeLimit = Annotated[Text, _method("SECONDS", "For each method. It then gives its best so far.")]
Gap = Annotated[bool, _problem(None, "Work out the tightest gap even where that is slow.", "--gap")]
Device = Annotated[str, _problem("NAME", "auto, cpu or gpu (auto: a GPU joins a long job).")]
SecondaryLoad = Annotated[Text, _problem("LOADS", "Secondary packets a slot (it always has one).")]
Seed = Annotated[Text, _simulation("K", "Of the random numbers (0).")]
Simulate = Annotated[bool, _simulation(None, "Add simulated points.", "--simulate")]
Json = Annotated[bool, _output(None, "Print JSON.", "--json")]


def _show_help(context: typer.Context, wanted: bool) -> None:
    if wanted:
        print(context.get_help())
        raise typer.Exit


# In place of Typer's own --help, which would list a type for its value.
Help = Annotated[
    bool,
    typer.Option(
        "-h", "--help", metavar=" ", help="Show this.", is_eager=True, callback=_show_help
    ),
]
