"""--system and --set: a ready system or a user's class, and the values of its fields.

This is the only place where the command runs a user's code.
"""

import ast
import contextlib
import dataclasses
import inspect
import re
import sys
import traceback
import types
from collections.abc import Mapping, Sequence
from pathlib import Path

from ccrn_jax import checks, systems
from ccrn_jax.cli import values
from ccrn_jax.model.played.system import System

_READY = {re.sub(r"\B([A-Z])", r"-\1", name).lower(): name for name in systems.__all__}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_MODULE = "_ccrn_system"  # the name under which a user's file runs, so never "__main__"


def with_lists(
    name: str, settings: Sequence[str], flags: Mapping[str, str]
) -> tuple[System, dict[str, list]]:
    """The system with the first value of each field that was given, and all the values of each.

    Args:
        name: that of a ready system, or FILE.py:CLASS.
        settings: each --set, as NAME=VALUES.
        flags: the text of each flag of a `Network` that was given, by the name of its field.
    """
    kind = _class_named(name)
    fields: dict[str, dataclasses.Field] = {}
    if dataclasses.is_dataclass(kind):
        fields = {field.name: field for field in dataclasses.fields(kind) if field.init}

    lists: dict[str, list] = {}
    for field_name, text in [*flags.items(), *map(_name_and_text, settings)]:
        if field_name not in fields:
            advice = ". Its class needs @dataclass for that" if hasattr(kind, field_name) else ""
            known = ", ".join(fields) or "none"
            raise ValueError(f"{kind.__name__} has no field {field_name}; it has {known}{advice}")
        if field_name in lists:
            raise checks.BadValue("set", f"gives {field_name} twice; list its values with commas")
        lists[field_name] = _values(fields[field_name], text)
    try:
        return kind(**{name: listed[0] for name, listed in lists.items()}), lists
    except Exception as error:
        raise checks.BadValue("system", f"{kind.__name__} cannot be made: {error}") from None


def _name_and_text(setting: str) -> tuple[str, str]:
    name, equals, text = setting.partition("=")
    if not equals:
        raise checks.BadValue("set", f"takes NAME=VALUE, as in K=1,2,3; got {setting!r:.40}")
    return name.strip().replace("-", "_"), text


def _values(field: dataclasses.Field, text: str) -> list:
    """The values in the text, read as its default is: numbers, truth values, words or one tuple."""
    kind = type(field.default) if field.default is not dataclasses.MISSING else field.type
    words = [word.strip() for word in text.split(",")]
    try:
        if kind in (str, "str"):
            return words
        if kind in (bool, "bool"):
            return [_TRUTH[word.lower()] for word in words]
        if kind is tuple:
            return [tuple(ast.literal_eval(text if text.strip()[:1] in "([" else f"[{text}]"))]
        if kind in (float, "float"):
            return [float(number) for number in values.reals(f"set {field.name}", text)]
        return values.several(f"set {field.name}", text)
    except checks.BadValue as error:
        raise checks.BadValue("set", f"{field.name} {error.problem}") from None
    except (KeyError, SyntaxError, TypeError, ValueError):
        problem = f"{field.name} takes a value like {field.default!r:.40}; got {text!r:.40}"
        raise checks.BadValue("set", problem) from None


def _class_named(name: str) -> type[System]:
    plain = name.lower().replace("_", "").replace("-", "")
    for ready in _READY.values():
        if plain == ready.lower():
            return getattr(systems, ready)

    file, _, class_name = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    if not file.endswith(".py"):
        raise checks.BadValue(
            "system", f"must be {', '.join(_READY)} or FILE.py:CLASS; got {name!r:.60}"
        )
    found = _systems_in(Path(file))
    own = [key for key, kind in found.items() if kind.__module__ == _MODULE]
    if not class_name and len(own) == 1:
        return found[own[0]]
    if class_name not in found:
        problem = f"needs a subclass of ccrn.System after {file}:, and that file has"
        raise checks.BadValue("system", f"{problem} {', '.join(found) or 'none'}")
    return found[class_name]


def _systems_in(path: Path) -> dict[str, type[System]]:
    """Runs a file as a module, which may import those beside it. Returns its systems by name."""
    if not path.is_file():
        raise checks.BadValue("system", f"names a file that does not exist: {path}")
    module = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.modules[_MODULE] = module  # where a dataclass looks for it
    sys.path.append(str(path.resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # or what it prints would spoil --json
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            each.lineno
            for each in traceback.extract_tb(error.__traceback__)
            if each.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise checks.BadValue("system", f"{place}: {type(error).__name__}: {error}") from None
    return {
        name: kind
        for name, kind in vars(module).items()
        if inspect.isclass(kind) and issubclass(kind, System) and kind is not System
    }
