"""The flags, in groups that the commands share. Values stay text here, and None means not given."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from ccrn_jax.model.parameters import FIELDS, SIZES


def flag(argument: str) -> str:
    """The flag that stands for a Python argument."""
    if argument == "folder":
        return "DIR"
    return f"-{argument}" if argument in ("M", "N", "a", "b") else f"--{argument.replace('_', '-')}"


def _option(panel: str, value: str | None, help: str, *names: str) -> Any:
    return typer.Option(
        *names, metavar=value or " ", help=help, rich_help_panel=panel, show_default=False
    )


_network = functools.partial(_option, "Network (P is a probability; a list such as 1,3,inf sweeps)")
_problem = functools.partial(_option, "Problem")
_method = functools.partial(_option, "Method")
_long = functools.partial(_option, "Long grid searches")
_policy = functools.partial(_option, "Policy")
_run = functools.partial(_option, "Simulation")
_plot = functools.partial(_option, "Figure")
_output = functools.partial(_option, "Output")
Text = str | None
File = Path | None


def _parameter(field: dataclasses.Field) -> tuple:
    name, meaning = field.name, field.metadata["meaning"]
    if name in SIZES:
        return (
            name,
            Annotated[Text, _network("SIZE", f"{meaning}: 0, 1, ... or inf.", flag(name))],
            None,
        )
    default = "as --f-sd" if field.default is None else f"{field.default:g}"
    return name, Annotated[Text, _network("P", f"{meaning} ({default}).", flag(name))], None


Networks: Any = dataclasses.make_dataclass(
    "Networks", map(_parameter, FIELDS.values()), frozen=True
)


@dataclasses.dataclass(frozen=True)
class Methods:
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
    checkpoint: Annotated[File, _long("FILE", "Save progress here, and resume from it.")] = None
    time_limit: Annotated[
        Text, _method("SECONDS", "Then give the best so far (not exact or lp).")
    ] = None
    within: Annotated[Text, _long("GAP", "Stop once this close to the exact optimum.")] = None
    workers: Annotated[Text, _long("K", "Start this many local Dask workers.")] = None
    scheduler: Annotated[Text, _long("WHERE", "A Dask cluster: its address or scheduler file.")] = (
        None
    )
    chunk_size: Annotated[Text, _long("K", "Policies on a device at once (to suit memory).")] = None


@dataclasses.dataclass(frozen=True)
class Policies:
    policy: Annotated[
        File,
        _policy(
            "FILE",
            "A result, arrays a and b, or a table of i, j, a, b. It can give M and N.",
        ),
    ] = None
    a: Annotated[Text, _policy("P", "Admit an overheard packet, in every state.", "-a")] = None
    b: Annotated[Text, _policy("P", "Send an own packet, in every state.", "-b")] = None


@dataclasses.dataclass(frozen=True)
class Runs:
    slots: Annotated[Text, _run("K", "Slots measured in each run (100000).")] = None
    runs: Annotated[Text, _run("K", "Independent runs (64).")] = None
    warmup: Annotated[Text, _run("K", "Slots before those (a tenth as many).")] = None


@dataclasses.dataclass(frozen=True)
class Outputs:
    output: Annotated[File, _output("FILE", "Save as .csv, .json or .mat.", "-o", "--output")] = (
        None
    )
    json: Annotated[bool, _output(None, "Print JSON in place of the table.", "--json")] = False


@dataclasses.dataclass(frozen=True)
class Plots:
    plot: Annotated[File, _plot("FILE", "Draw as .png, .pdf or .svg.")] = None
    x: Annotated[Text, _plot("NAME", "A parameter or a result (what is swept).", "--x")] = None
    y: Annotated[Text, _plot("NAME", "A result, such as primary_delay (mu_s).", "--y")] = None
    style: Annotated[Text, _plot("NAME", "default, or ieee: one column, 8 pt.")] = None
    size: Annotated[Text, _plot("WxH", "In inches, as 3.5x2.5.")] = None
    title: Annotated[Text, _plot("TEXT", "With any mathematics between two $.")] = None


Loads = Annotated[
    str, _problem("LOADS", "Primary packets a slot: one, a list, or first:step:last.", "--lambda-p")
]
SomeLoads = Annotated[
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
Gap = Annotated[bool, _problem(None, "Work out the gap even where that is slow.", "--gap")]
SecondaryLoad = Annotated[Text, _problem("LOAD", "Secondary packets a slot (it always has one).")]
Seed = Annotated[Text, _run("K", "Of the random numbers (0).")]
Simulate = Annotated[bool, _run(None, "Add simulated points.", "--simulate")]
Json = Annotated[bool, _output(None, "Print JSON.", "--json")]


def _show_help(context: typer.Context, wanted: bool) -> None:
    if wanted:
        print(context.get_help())
        raise typer.Exit


# Typer's own shows the type of its value.
Help = Annotated[
    bool,
    typer.Option(
        "-h", "--help", metavar=" ", help="Show this.", is_eager=True, callback=_show_help
    ),
]


def grouped(command: Callable[..., None], act: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of each parameter that is a group, and builds the group from them."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field.name) for field in dataclasses.fields(group)))
        del given["help"]
        act(SimpleNamespace(**given))

    flat = [
        each.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, p in own.items()
        for each in (inspect.signature(groups[name]).parameters.values() if name in groups else [p])
    ]
    flat.append(
        inspect.Parameter("help", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Help)
    )
    vars(call)["__signature__"] = inspect.Signature(flat)
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call
