"""Reading a policy from a saved result, from named arrays or from a table."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ccrn_jax import checks
from ccrn_jax.formats import candidates, contents, policy_tables, spreadsheets, variables, workbooks
from ccrn_jax.formats.candidates import LABELS, Candidate
from ccrn_jax.formats.spreadsheets import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, PROBABILITIES, SIZES
from ccrn_jax.model.policy import Policy, written_out
from ccrn_kernels.precision import numbers

_SAME_LOAD = 1.01e-6  # so that a load can be copied from a printed table
_NO_POLICY = 'is neither a saved result nor {"a": ..., "b": ...}'


def read_policy(
    path: str | os.PathLike, net: Network | None = None, lambda_p: Any = None
) -> Policy:
    """The policy for `net` in a file: a saved result, arrays named `a` and `b`, or a table.

    It reads JSON, text tables, .xlsx, .npz, and the files of MATLAB and Octave. A table has the
    columns i, j, a and b. With no `net`, the file gives M and N. Where a saved result has a policy
    for each of several loads, `lambda_p` picks one, or a batch of them.
    """
    return PolicyFile(path).policy(net, lambda_p)


class PolicyFile:
    """Read once, for any number of networks."""

    def __init__(self, path: str | os.PathLike) -> None:
        self._path = contents.as_path(path)
        try:
            self._found = [
                x._replace(labels=_parameters(x.labels)) for x in _candidates(self._path)
            ]
        except Unreadable as reason:
            raise self._refusal(reason) from None

    def size(self, name: str) -> float:
        """M or N, if the file leaves no doubt."""
        axis, found = SIZES.index(name), set()
        for labels, shape, _ in self._found:
            whole = len(shape) == 2 and shape[axis] > 1
            found.add(labels.get(name, shape[axis] - 1 if whole else math.nan))
        if len(found) != 1 or math.isnan(size := found.pop()):
            raise checks.BadValue(name, f"must be given, since {self._path} does not settle it")
        return float(size)

    def policy(self, net: Network | None, lambda_p: Any) -> Policy:
        loads, given = numbers("lambda_p", math.nan if lambda_p is None else lambda_p), net
        net = Network(self.size("M"), self.size("N")) if net is None else net
        checks.instance("net", net, Network)
        try:
            found = self._found if given is None else self._for_network(net)
            if len(found) == 1:
                return written_out(net, found[0].policy(net))
            each = [written_out(net, _for_load(found, net, load)) for load in loads.flat]
        except Unreadable as reason:
            raise self._refusal(reason) from None
        shape = loads.shape + net.shape
        return Policy(
            np.reshape([p.a for p in each], shape), np.reshape([p.b for p in each], shape)
        )

    def _for_network(self, net: Network) -> list[Candidate]:
        ours = _parameters(vars(net))

        def matching(found: list[Candidate], names: tuple[str, ...]) -> list[Candidate]:
            return [x for x in found if all(x.labels.get(k, ours[k]) == ours[k] for k in names)]

        if not (sized := matching(self._found, SIZES)):
            theirs = ", ".join(f"{k} = {self._found[0].labels.get(k, math.nan):g}" for k in SIZES)
            raise Unreadable(f"was saved for {theirs}, not M = {net.M}, N = {net.N}")
        if not (same := matching(sized, PROBABILITIES)):
            name = next(name for name in PROBABILITIES if not matching(sized[:1], (name,)))
            theirs = f"{name} = {sized[0].labels[name]:g}"
            warnings.warn(f"{self._path} was saved for {theirs}, not {ours[name]:g}", stacklevel=4)
        return same or sized

    def _refusal(self, reason: Unreadable) -> checks.BadValue:
        return checks.BadValue("policy", f"{self._path} {reason}")


def _candidates(path: Path) -> list[Candidate]:
    content = contents.read(path)
    try:
        if variables.is_matlab(content):
            return _from_variables(variables.from_matlab(content))
        if content.startswith(b"\x93NUMPY"):
            raise Unreadable("holds one array; use numpy.savez('policy.npz', a=a, b=b)")
        if content.startswith(b"PK\3\4"):
            return _from_archive(content)
        if variables.is_octave(text := contents.text(content)):
            return _from_variables(variables.from_octave(text))
    except Unreadable:
        raise
    except Exception as error:  # SciPy, zipfile and openpyxl have no one error for a damaged file
        raise Unreadable(f"is damaged: {str(error) or type(error).__name__}") from None
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        return _from_json(contents.json_document(text))
    return policy_tables.candidates(text)


def _parameters(labels: dict[str, Any]) -> dict[str, Any]:
    """Where a file has the paper's parameters and not the others, those had their defaults."""
    if "f_sd" not in labels:
        return labels
    given = {name: x for name, x in labels.items() if x is not None and not math.isnan(x)}
    return dict.fromkeys(BEYOND_THE_PAPER, 0.0) | {"f_rd": labels["f_sd"]} | given


def _for_load(found: list[Candidate], net: Network, load: float) -> Policy:
    saved = np.array([each.labels.get("lambda_p", math.nan) for each in found])
    distance = np.abs(saved - load)
    nearest = np.flatnonzero(distance <= np.fmin(distance.min(), _SAME_LOAD))
    if math.isnan(load):
        raise Unreadable(f"holds {len(found):,} policies; give the load of one as lambda_p")
    if not len(nearest):
        nearby = f"the nearest is {saved[distance.argmin()]:.10g}"
        raise Unreadable(f"holds {len(found):,} policies, none for lambda_p = {load:g}; {nearby}")
    first, *others = (found[k].policy(net) for k in nearest)
    if not all(np.array_equal(first.a, p.a) and np.array_equal(first.b, p.b) for p in others):
        raise Unreadable(f"holds {len(nearest)} policies for lambda_p = {load:g}; save one alone")
    return first


def _from_json(document: dict[str, Any]) -> list[Candidate]:
    try:
        found = [each for record in document.get("curves", [document]) for each in _saved(record)]
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, IndexError):
        found = []
    if not found:
        raise Unreadable(_NO_POLICY)
    return found


def _saved(record: dict[str, Any]) -> list[Candidate]:
    given = record.get("network", record)
    labels = {k: float(x) for k in LABELS[:-1] if (x := given.get(k.lower())) is not None}
    policy = record.get("policy", record)
    a, b, loads = policy["a"], policy["b"], record.get("lambda_p")
    if "policy" in record and isinstance(loads, list) and isinstance(a[0][0], list):
        rows = zip(loads, a, b, strict=True)
        return [candidates.of_arrays(labels | {"lambda_p": float(x)}, *pair) for x, *pair in rows]
    loads = np.ravel(math.nan if loads is None else loads)[: None if "policy" in record else 1]
    one = candidates.of_arrays(labels, a, b)
    return [one._replace(labels=labels | {"lambda_p": float(load)}) for load in loads]


def _from_archive(content: bytes) -> list[Candidate]:
    archive = contents.archive(content)
    if any(name.endswith(".npy") for name in archive.namelist()):
        return _from_variables(variables.from_numpy(archive))
    if "[Content_Types].xml" not in archive.namelist():
        raise Unreadable("is neither .npz nor .xlsx; unpack it, or save a workbook as CSV")
    sheets = workbooks.sheets(content)
    named = {spreadsheets.name(name): text for name, text in sheets.items()}
    if "a" in named and "b" in named:
        return [candidates.of_arrays({}, *(spreadsheets.matrix(named[name]) for name in "ab"))]
    tables = [name for name, text in sheets.items() if policy_tables.has_header(text)]
    if tables[1:]:
        raise Unreadable(f"has a policy in each of the sheets {tables[0]!r} and {tables[1]!r}")
    return policy_tables.candidates(sheets[tables[0]] if tables else max(sheets.values(), key=len))


def _from_variables(found: variables.Variables) -> list[Candidate]:
    names = [name for name in LABELS if name in found or name not in BEYOND_THE_PAPER]
    if {"format", "kind", "a", "b", *names} <= set(found):  # a saved result
        contents.check_format(found["format"].item())
        a, b = (found[name].flat if found[name].dtype == object else [found[name]] for name in "ab")
        rows = zip(zip(*(found[name].flat for name in names), strict=False), a, b, strict=False)
        return [candidates.of_arrays(dict(zip(names, x, strict=True)), *pair) for x, *pair in rows]

    owners = dict.fromkeys(name[: name.rfind(".") + 1] for name in found)
    pairs = [
        (owner + a, owner + b)
        for owner in owners
        for a, b in ("ab", "AB", "Ab", "aB")
        if owner + a in found and owner + b in found
    ]
    if ("a", "b") in pairs or len(pairs) == 1:
        a, b = ("a", "b") if ("a", "b") in pairs else pairs[0]
        return [candidates.of_arrays({}, found[a], found[b])]
    if pairs:
        raise Unreadable(f"holds both {pairs[0][0]} and {pairs[1][0]}; save one policy alone")
    if len(found) == 1:
        raise candidates.lone_matrix(np.shape(next(iter(found.values()))))
    raise Unreadable(f"needs the variables a and b; it has {', '.join(found) or 'none':.200}")
