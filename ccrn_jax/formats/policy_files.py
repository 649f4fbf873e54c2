"""Reading a policy from a saved result, from JSON, from a MATLAB file or from a table."""

import functools
import io
import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ccrn_jax import checks, files
from ccrn_jax.formats import policy_tables, spreadsheets
from ccrn_jax.formats.policy_tables import LABELS, Candidate
from ccrn_jax.formats.spreadsheets import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, PROBABILITIES
from ccrn_jax.model.policy import Policy, check_values, fitted, written_out
from ccrn_kernels.precision import numbers

MAX_BYTES = 256 << 20
_MAX_ITEMS = 25_000_000  # in JSON or a MATLAB file, where a few bytes can stand for many more
_SAME_LOAD = 5.1e-7  # so that a load can be copied from a printed table
_NO_POLICY = 'is neither a saved result nor {"a": ..., "b": ...}'


def read_policy(path: str | os.PathLike, net: Network, lambda_p: Any = None) -> Policy:
    """The policy for `net` in a file: a saved result, `a` and `b` in JSON or .mat, or a table.

    A table has the columns i, j, a and b. Where a saved result has a policy for each of several
    loads, `lambda_p` picks one, or a batch of them.
    """
    checks.instance("net", net, Network)
    if not isinstance(path, str | os.PathLike):
        raise checks.BadValue("path", f"must be a path; got {path!r:.60}")
    loads = numbers("lambda_p", math.nan if lambda_p is None else lambda_p)
    try:
        found = _for_network(_candidates(Path(path), net), net, path)
        if len(found) == 1:
            return written_out(net, found[0][1]())
        each = [written_out(net, _for_load(found, load)) for load in loads.flat]
    except Unreadable as reason:
        raise checks.BadValue("policy", f"{path} {reason}") from None
    shape = loads.shape + net.shape
    return Policy(np.reshape([p.a for p in each], shape), np.reshape([p.b for p in each], shape))


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
            if max(path.stat().st_size, len(content)) > MAX_BYTES:
                raise Unreadable(f"is larger than {MAX_BYTES >> 20} MiB, the limit")
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None
    if not content:
        raise Unreadable("is empty")
    return content


def _candidates(path: Path, net: Network) -> list[Candidate]:
    content = _content(path)
    if content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI"):
        return _from_matlab(content, net)
    text = spreadsheets.decoded(content)
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        return _from_json(text, net)
    return policy_tables.candidates(text, net)


def _for_network(found: list[Candidate], net: Network, path: object) -> list[Candidate]:
    ours = _parameters(vars(net))
    found = [(_parameters(labels), policy) for labels, policy in found]

    def matching(found: list[Candidate], names: tuple[str, ...]) -> list[Candidate]:
        return [each for each in found if all(each[0].get(k, ours[k]) == ours[k] for k in names)]

    if not (sized := matching(found, ("M", "N"))):
        theirs = ", ".join(f"{name} = {found[0][0].get(name, math.nan):g}" for name in "MN")
        raise Unreadable(f"was saved for {theirs}, not M = {net.M}, N = {net.N}")
    if not (same := matching(sized, PROBABILITIES)):
        name = next(name for name in PROBABILITIES if not matching(sized[:1], (name,)))
        theirs = f"{name} = {sized[0][0][name]:g}"
        warnings.warn(f"{path} was saved for {theirs}, not {ours[name]:g}", stacklevel=3)
    return same or sized


def _parameters(labels: dict[str, Any]) -> dict[str, Any]:
    """Where a file has the paper's parameters and not the others, those had their defaults."""
    if "f_sd" not in labels:
        return labels
    given = {name: x for name, x in labels.items() if x is not None and not math.isnan(x)}
    return dict.fromkeys(BEYOND_THE_PAPER, 0.0) | {"f_rd": labels["f_sd"]} | given


def _for_load(found: list[Candidate], load: float) -> Policy:
    saved = np.array([labels.get("lambda_p", math.nan) for labels, _ in found])
    distance = np.abs(saved - load)
    nearest = np.flatnonzero(distance <= np.fmin(distance.min(), _SAME_LOAD))
    if math.isnan(load):
        raise Unreadable(f"holds {len(found):,} policies; give the load of one as lambda_p")
    if not len(nearest):
        nearby = f"the nearest is {saved[distance.argmin()]:.10g}"
        raise Unreadable(f"holds {len(found):,} policies, none for lambda_p = {load:g}; {nearby}")
    first, *others = (found[k][1]() for k in nearest)
    if not all(np.array_equal(first.a, p.a) and np.array_equal(first.b, p.b) for p in others):
        raise Unreadable(f"holds {len(nearest)} policies for lambda_p = {load:g}; save one alone")
    return first


def _from_json(text: str, net: Network) -> list[Candidate]:
    if sum(map(text.count, ",[{")) > _MAX_ITEMS:
        raise Unreadable(f"holds more than {_MAX_ITEMS:,} items, the limit")
    try:
        document = json.loads(text, object_pairs_hook=_keys_once)
    except json.JSONDecodeError as error:
        where = f"row {error.lineno}, column {error.colno}"
        raise Unreadable(f"{where}: it is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise Unreadable("is nested too deeply, or has a number that is too long") from None
    if not isinstance(document, dict):
        raise Unreadable(_NO_POLICY)
    if document.get("kind") == "checkpoint":
        raise Unreadable("is a checkpoint; run its search with -o to get a result")
    _check_format(document.get("format", files.FORMAT))
    try:
        return [
            each for record in document.get("curves", [document]) for each in _saved(record, net)
        ]
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise Unreadable(_NO_POLICY) from None


def _keys_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if (key := spreadsheets.name(key)) in fields:
            raise Unreadable(f"has the key {key!r:.40} twice")
        fields[key] = value
    return fields


def _saved(record: dict[str, Any], net: Network) -> list[Candidate]:
    given = record.get("network", record)
    labels = {
        name: float(given[name.lower()])
        for name in LABELS[:-1]
        if given.get(name.lower()) is not None
    }
    policy = record.get("policy", record)
    a, b, loads = policy["a"], policy["b"], record.get("lambda_p")
    if "policy" in record and isinstance(loads, list) and isinstance(a[0][0], list):
        return [
            (labels | {"lambda_p": float(load)}, functools.partial(_policy, net, *arrays))
            for load, *arrays in zip(loads, a, b, strict=True)
        ]
    return [
        (labels | {"lambda_p": float(load)}, functools.partial(_policy, net, a, b))
        for load in np.ravel(math.nan if loads is None else loads)[
            : None if "policy" in record else 1
        ]
    ]


def _from_matlab(content: bytes, net: Network) -> list[Candidate]:
    from scipy.io import loadmat, whosmat  # slow to import

    try:
        if sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))) > _MAX_ITEMS:
            raise Unreadable(f"holds more than {_MAX_ITEMS:,} numbers, the limit")
        saved = loadmat(io.BytesIO(content), variable_names=["a", "b", "format", "kind", *LABELS])
    except Unreadable:
        raise
    except Exception as error:  # SciPy has no one error for a damaged file
        raise Unreadable(f"is damaged, or was not saved with -v7: {error}") from None
    if "a" not in saved or "b" not in saved:
        raise Unreadable("needs the variables a and b")
    names = [name for name in LABELS if name in saved or name not in BEYOND_THE_PAPER]
    if not {"format", "kind", *names} <= set(saved):
        return [({}, functools.partial(_policy, net, saved["a"], saved["b"]))]
    _check_format(saved["format"].item())
    a, b = (saved[name].flat if saved[name].dtype == object else [saved[name]] for name in "ab")
    rows = zip(*(saved[name].flat for name in names), strict=False)
    return [
        (dict(zip(names, row, strict=True)), functools.partial(_policy, net, *arrays))
        for row, *arrays in zip(rows, a, b, strict=False)
    ]


def _check_format(found: object) -> None:
    if found != files.FORMAT:
        raise Unreadable(f"has format {found!r:.40}; this version reads format {files.FORMAT}")


def _policy(net: Network, a: Any, b: Any) -> Policy:
    try:
        policy = fitted(net, Policy(a, b))
        check_values(policy)
    except ValueError as error:
        raise Unreadable(f"is no policy for this network: {error}") from None
    if max(policy.a.ndim, policy.b.ndim) > 2:
        raise Unreadable("must hold one policy, whose a and b have at most two axes")
    return policy
