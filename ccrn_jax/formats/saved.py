"""Results to a file, and back from JSON."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccrn_jax import checks, files
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.results import OperatingPoint, Queues, Rates
from ccrn_jax.analysis.simulation import Simulation
from ccrn_jax.formats import contents, export
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, fitted
from ccrn_jax.model.system import states
from ccrn_jax.search import api
from ccrn_jax.search.results import Optimum, Region
from ccrn_jax.search.sweeps import Sweep

_ANSWERS: dict[str, Any] = {
    kind._kind: kind for kind in (Rates, OperatingPoint, Queues, Simulation)
}
_SETTINGS = "model", "lambda_s", "slots", "runs", "seed", "warmup"


def save(result: Any, path: str | os.PathLike) -> None:
    """Writes any result as .json, .csv or .mat, as `-o` does. `load` opens the JSON."""
    path = contents.as_path(path)
    if path.suffix.lower() not in export.SUFFIXES:
        raise checks.BadValue(
            "path", f"must end in one of {', '.join(export.SUFFIXES)}; got {path}"
        )
    files.check_writable("path", path)
    kind, cases = as_cases(result)
    size = sum(states(case.network) * case.loads for case in cases)
    export.check_size("path", path.suffix.lower(), kind, size)
    export.write(path, kind, cases, swept=isinstance(result, Sweep))


def as_cases(result: Any) -> tuple[str, list[Case]]:
    """Its kind and its cases. That of `compare` is a dictionary."""
    if isinstance(result, Result):
        return result._kind, result._cases()
    parts = result if isinstance(result, Mapping) else {}
    if not parts or not all(getattr(part, "_kind", None) == "compare" for part in parts.values()):
        raise checks.BadValue(
            "result", f"must be what an analysis or a search gave; got {result!r:.60}"
        )
    each = ((name, part._cases()[0]) for name, part in parts.items())
    return "compare", [dataclasses.replace(c, settings={"name": k} | c.settings) for k, c in each]


def load(path: str | os.PathLike) -> Any:
    """The result in a JSON file that `save` or the command wrote. Several cases are a `Sweep`."""
    path = contents.as_path(path)
    try:
        if path.suffix.lower() in (".csv", ".mat"):
            raise Unreadable(
                "is a table for other programs; save as .json, or use read_policy on it"
            )
        document = contents.json_document(contents.text(contents.read(path)))
        if "kind" not in document:
            raise Unreadable("is not a saved result; read_policy opens a policy")
        return _result(document)
    except Unreadable as reason:
        raise checks.BadValue("path", f"{path} {reason}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise checks.BadValue("path", f"{path} is not a whole saved result: {cause}") from None


def _result(document: dict[str, Any]) -> Any:
    kind, records = document["kind"], document.get("curves", [document])
    if kind == "compare":
        return _compared(records)
    found = [(_answer if kind in _ANSWERS else _optimum)(kind, record) for record in records]
    return Sweep(tuple(found)) if found[1:] or document.get("sweep") else found[0]


def _array(value: Any) -> Any:
    """With NaN for null, and infinity for "inf"."""
    array = np.array(value)
    return (array if array.dtype == bool else np.array(value, float))[()]


def _question(record: dict[str, Any]) -> tuple[Network, Policy]:
    given = {name.upper() if len(name) == 1 else name: x for name, x in record["network"].items()}
    net = Network(**{name: math.inf if x == "inf" else x for name, x in given.items()})
    return net, fitted(net, Policy(record["policy"]["a"], record["policy"]["b"]))


def _answer(kind: str, record: dict[str, Any]) -> Any:
    names = [field.name for field in dataclasses.fields(_ANSWERS[kind])]
    answer = _ANSWERS[kind](**{name: _array(record[name]) for name in names if name in record})
    given = "rho" if kind == Rates._kind else "lambda_p"
    settings = {name: record[name] for name in _SETTINGS if name in record}
    return answer._to(*_question(record), {given: _array(record[given])}, **settings)


def _optimum(kind: str, record: dict[str, Any]) -> Optimum:
    net, policy = _question(record)
    fields = {name: _array(record[name]) for name in ("lambda_p", "stable", "rho", "mu_p", "mu_s")}
    fields |= {name: _array(record[name]) for name in ("gap", "converged")}
    fields["bound"] = _array(record.get("bound")) + 0 * fields["mu_s"]
    for name in ("primary_delay", "delay_met", "history"):
        fields[name] = _array(record[name]) if name in record else None
    fields |= {name: record[name] for name in ("complete", "evaluated", "model", "max_delay")}
    fields |= {name: record.get(name) for name in ("solved", "ruled_out")}
    settings = dict(record["method"])
    method = api.method_named(settings.pop("name"))._from_settings(settings)
    fields |= {"network": net, "policy": policy, "method": method}
    if kind == Optimum._kind:
        return Optimum(**fields)
    return Region(**fields, lambda_p_max=record["lambda_p_max"])


def _compared(records: list[dict[str, Any]]) -> Any:
    if "name" not in records[0]:  # one part, saved alone
        return _comparison(records[0])
    return {record["name"]: _comparison(record) for record in records}


def _comparison(record: dict[str, Any]) -> Any:
    from ccrn_jax.search.comparison import Comparison  # optax is slow to import

    region: Any = _optimum(Region._kind, record)
    # The first release saved only the end of the trace.
    times = _array(record.get("trace_seconds", [record["seconds"]]))
    trace = _array(record.get("trace_mu_s", [record["mu_s"]]))
    return Comparison(region, record["seconds"], record["compile_seconds"], times, trace)
