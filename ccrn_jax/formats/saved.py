"""`save` and `load`: results to a file, and back from JSON.

`export.py` writes the files. A JSON file names its `kind` of result, and has a record for each
case: an object with the network, the settings, the policy and the numbers.
"""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from ccrn_jax import checks, files
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.results import OperatingPoint, Queues, Rates, SystemQueues
from ccrn_jax.analysis.simulation import Simulation, SystemSimulation
from ccrn_jax.formats import contents, export, saved_systems
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, fitted
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_jax.search import api
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Optimum, Region
from ccrn_jax.search.sweeps import Sweep

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison

# A JSON object that nothing has checked. Its fields are used as if they were right, and `load`
# turns whatever that raises into an error that names the file.
_Record: TypeAlias = Mapping[str, Any]
_Analysis: TypeAlias = Rates | OperatingPoint | Queues | Simulation

_ANALYSES: dict[str, type[_Analysis]] = {
    Rates._kind: Rates,
    OperatingPoint._kind: OperatingPoint,
    Queues._kind: Queues,
    Simulation._kind: Simulation,
}
_OF_A_SYSTEM: dict[type[_Analysis], type[_Analysis]] = {
    Queues: SystemQueues,
    Simulation: SystemSimulation,
}
_ANALYSIS_SETTINGS = ("model", "lambda_s", "slots", "runs", "seed", "warmup")


def save(result: Result | Mapping[str, "Comparison"], path: str | os.PathLike[str]) -> None:
    """Writes a result to a file, as the command's `-o` does.

    Args:
        result: what any analysis or search returned, `sweep` and `compare` included.
        path: the file, which is replaced whole or left as it was. Its suffix gives the format:
            .json, which `load` opens, or .csv or .mat, which hold a table for other programs. Those
            round no number. A .tex file has the printed table as a LaTeX `tabular`.

    Raises:
        ValueError: if `result` is no result, if the suffix is another, if the folder is missing or
            may not be written, or if the policies are too large for the format.
        OSError: if the writing fails, as on a full disk.

    Example:
        >>> import pathlib, tempfile
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=1, N=1), lambda_p=0.2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "best.csv")
        ...     ccrn.save(best, path)
        ...     header, *rows = path.read_text().splitlines()
        >>> len(rows)  # one for each state of the battery and the relay
        4
    """
    path = contents.as_path(path)
    suffix = path.suffix.lower()
    if suffix not in export.SUFFIXES:
        allowed = ", ".join(export.SUFFIXES)
        raise checks.BadValue("path", f"must end in one of {allowed}; got {path}")
    files.check_writable("path", path)
    kind, cases = as_cases(result)
    states_in_all = sum(entries(case.network) * case.loads for case in cases)
    export.check_size("path", suffix, kind, states_in_all)
    export.write(path, kind, cases, swept=isinstance(result, Sweep))


def as_cases(result: object) -> tuple[str, list[Case]]:
    """A result's kind, as a file names it, and its cases.

    `compare` returns a dictionary. Each entry is one case, whose setting "name" is its key.

    Raises:
        BadValue: if this is no result.
    """
    if isinstance(result, Result):
        return result._kind, result._cases()
    if not (isinstance(result, Mapping) and _holds_comparisons(result)):
        problem = f"must be what an analysis or a search gave; got {result!r:.60}"
        raise checks.BadValue("result", problem)
    from ccrn_jax.search.comparison import Comparisons  # optax is slow to import

    return "compare", Comparisons(result)._cases()


def _holds_comparisons(parts: Mapping[str, object]) -> bool:
    """Whether it has `Comparison`s and nothing else. It asks their kind, to spare the import."""
    kinds = [getattr(part, "_kind", None) for part in parts.values()]
    return bool(kinds) and all(kind == "compare" for kind in kinds)


def load(
    path: str | os.PathLike[str],
) -> "_Analysis | Optimum | Region | Sweep | Comparison | dict[str, Comparison]":
    """Opens a result that `save` or the command wrote as JSON, in this release or an earlier one.

    Args:
        path: the JSON file. `read_policy` takes the policy from a .csv or .mat file.

    Returns:
        The result, of the class that was saved. Several cases come back as a `Sweep`, and what
        `compare` returned as its dictionary. No code that the file names is imported or run. In
        place of a `System`, `network` is then its table of moves, with its parameters as
        attributes.

    Raises:
        ValueError: if the file cannot be read, or is not a whole saved result.

    Example:
        >>> import pathlib, tempfile
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), lambda_p=0.25)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "best.json")
        ...     ccrn.save(best, path)
        ...     again = ccrn.load(path)
        >>> print(type(again).__name__, again.mu_s == best.mu_s)
        Optimum True
    """
    path = contents.as_path(path)
    try:
        if path.suffix.lower() in (".csv", ".mat", ".tex"):
            raise Unreadable(
                "is a table for other programs; save as .json, or use read_policy on it"
            )
        text = contents.text(contents.read(path))
        document: _Record = contents.json_document(text)
        if "kind" not in document:
            raise Unreadable("is not a saved result; read_policy opens a policy")
        if document["kind"] == "compare":
            return _read_comparisons(document)
        return _read_result(document)
    except Unreadable as reason:
        raise checks.BadValue("path", f"{path} {reason}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise checks.BadValue("path", f"{path} is not a whole saved result: {cause}") from None


def _records(document: _Record) -> list[_Record]:
    """The record of each case. A document with no `curves` is itself the only one."""
    return document.get("curves", [document])


def _read_result(document: _Record) -> _Analysis | Optimum | Sweep:
    """The one result in a document, or the `Sweep` of them all."""
    kind = document["kind"]
    results: list[_Analysis | Optimum] = []
    for record in _records(document):
        if kind in _ANALYSES:
            results.append(_read_analysis(_ANALYSES[kind], record))
        elif kind == Optimum._kind:
            results.append(_read_optimum(record))
        else:
            results.append(_read_region(record))
    if len(results) > 1 or document.get("sweep"):
        return Sweep(tuple(results))
    return results[0]


def _read_analysis(result_class: type[_Analysis], record: _Record) -> _Analysis:
    """What an analysis said of a policy, joined again to the question that it answered."""
    net = _read_network(record)
    if not isinstance(net, Network):
        result_class = _OF_A_SYSTEM.get(result_class, result_class)
    names = [field.name for field in dataclasses.fields(result_class) if field.name in record]
    fields: dict[str, Any] = {name: _array_or_named_arrays(record[name]) for name in names}
    answer = result_class(**fields)
    policy = _read_policy(record, net)
    asked_at = "rho" if result_class is Rates else "lambda_p"
    settings = {name: record[name] for name in _ANALYSIS_SETTINGS if name in record}
    return answer._to(net, policy, {asked_at: _array(record[asked_at])}, **settings)


def _read_optimum(record: _Record) -> Optimum:
    """The best policies of one search. Fields that the first release did not save may be absent."""
    net = _read_network(record)
    policy = _read_policy(record, net)
    required = ("lambda_p", "stable", "rho", "mu_p", "mu_s", "gap", "converged")
    arrays = {name: _array(record[name]) for name in required}
    # With no bound saved this is one NaN, and the sum gives it the shape of the loads.
    bound = _array(record.get("bound")) + 0 * arrays["mu_s"]
    return Optimum(
        **arrays,
        bound=bound,
        primary_delay=_optional_array(record, "primary_delay"),
        delay_met=_optional_array(record, "delay_met"),
        history=_optional_array(record, "history"),
        complete=record["complete"],
        evaluated=record["evaluated"],
        model=record["model"],
        max_delay=record["max_delay"],
        solved=record.get("solved"),
        ruled_out=record.get("ruled_out"),
        network=net,
        policy=policy,
        method=_read_method(record),
    )


def _read_region(record: _Record) -> Region:
    """An optimum over a row of loads, with the load at which the region ends."""
    optimum = _read_optimum(record)
    return Region(**vars(optimum), lambda_p_max=record["lambda_p_max"])


def _read_comparisons(document: _Record) -> "Comparison | dict[str, Comparison]":
    """The dictionary that `compare` returned, or one of its values that was saved alone."""
    from ccrn_jax.search.comparison import Comparisons  # optax is slow to import

    records = _records(document)
    if "name" not in records[0]:
        return _read_comparison(records[0])
    return Comparisons({record["name"]: _read_comparison(record) for record in records})


def _read_comparison(record: _Record) -> "Comparison":
    """One method's region and times."""
    from ccrn_jax.search.comparison import Comparison  # optax is slow to import

    region = _read_region(record)
    # The first release saved only the end of the trace.
    trace_seconds = _array(record.get("trace_seconds", [record["seconds"]]))
    trace_mu_s = _array(record.get("trace_mu_s", [record["mu_s"]]))
    return Comparison(
        region=region,
        seconds=record["seconds"],
        compile_seconds=record["compile_seconds"],
        trace_seconds=trace_seconds,
        trace_mu_s=trace_mu_s,
    )


def _read_network(record: _Record) -> Tabulated:
    if "system" in record["network"]:
        return saved_systems.read(record["network"], record["table_of_moves"])
    parameters = {}
    for key, value in record["network"].items():
        name = key.upper() if len(key) == 1 else key  # M and N, since keys are read in lower case
        parameters[name] = math.inf if value == "inf" else value
    return Network(**parameters)


def _read_policy(record: _Record, net: Tabulated) -> Policy:
    saved = record["policy"]
    return fitted(net, Policy(a=saved["a"], b=saved["b"]))


def _read_method(record: _Record) -> Method:
    settings = dict(record["method"])
    name = settings.pop("name")
    return api.method_named(name)._from_settings(settings)


def _array(value: object) -> Shaped[np.ndarray, "..."]:
    """Nested lists as booleans or floats, with NaN for null and infinity for "inf".

    One value gives a NumPy scalar, as in the result that was saved.
    """
    array = np.array(value)
    if array.dtype != bool:
        array = np.array(value, float)
    return array[()]


def _array_or_named_arrays(value: object) -> object:
    if isinstance(value, dict):
        return {name: _array(each) for name, each in value.items()}
    return _array(value)


def _optional_array(record: _Record, name: str) -> Shaped[np.ndarray, "..."] | None:
    """That field as an array, or None if the record lacks it."""
    return _array(record[name]) if name in record else None
