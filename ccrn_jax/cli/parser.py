"""Builds the Typer application from the declarations in `commands.py`.

Typer reads a command's flags from the signature of a function. So each declaration becomes a
function with one parameter for each flag, which gathers them up again and calls the action.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Annotated

import typer

from ccrn_jax.cli import commands, flags
from ccrn_jax.version import __version__

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={
        "help_option_names": [],  # `flags.Help` takes their place
        "token_normalize_func": lambda name: name.replace("_", "-"),  # the paper's --f_pd
    },
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ccrn-jax {__version__}")
        raise typer.Exit


@app.callback()
def _ccrn(
    version: Annotated[
        bool, typer.Option("--version", metavar=" ", callback=_show_version, help="Print it.")
    ] = False,
    help: flags.Help = False,
) -> None:
    """Stable throughput of a cooperative cognitive radio network that harvests energy."""


def _add_command(declaration: type[commands.Command]) -> None:
    """Adds the command that has this class's name, and runs the action of that name."""
    name = declaration.__name__.lower()

    def callback(**values: object) -> None:
        from ccrn_jax.cli import actions, devices  # these import JAX

        action = getattr(actions, name)
        with devices.using(str(values["device"])):
            action(_gathered(declaration, values))

    help_flag = inspect.Parameter(
        "help", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=flags.Help
    )
    parameters = [*_flat_parameters(declaration), help_flag]
    callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {each.name: each.annotation for each in parameters}
    callback.__doc__ = declaration.__doc__
    app.command(name, epilog=f"Example: ccrn {name} {declaration.example}")(callback)


def _flat_parameters(declaration: type) -> list[inspect.Parameter]:
    """A parameter for each flag of a dataclass, with those of a group in the group's place."""
    flat = []
    for parameter in inspect.signature(declaration).parameters.values():
        if _is_group(parameter):
            flat += _flat_parameters(parameter.annotation)
        else:
            flat.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    return flat


def _gathered(declaration: type, values: Mapping[str, object]) -> object:
    """An instance of that dataclass, from the value of each of its flat parameters."""
    fields = {}
    for name, parameter in inspect.signature(declaration).parameters.items():
        if _is_group(parameter):
            fields[name] = _gathered(parameter.annotation, values)
        else:
            fields[name] = values[name]
    return declaration(**fields)


def _is_group(parameter: inspect.Parameter) -> bool:
    return dataclasses.is_dataclass(parameter.annotation)


for _declaration in commands.COMMANDS:
    _add_command(_declaration)


@app.command()
def info(json: flags.Json = False, help: flags.Help = False) -> None:
    """Versions, devices, back end and vector width."""
    from ccrn_jax.cli import devices, machine  # these import JAX

    devices.start_jax()
    machine.show(as_json=json)


@app.command()
def check(help: flags.Help = False) -> None:
    """Reference values and rates, on the CPU and any GPU, to paste into a bug report."""
    from ccrn_jax.cli import check, devices  # these import JAX

    devices.start_jax()
    check.run()
