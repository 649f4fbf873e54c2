"""Reading a policy from a file: telling its format, and picking among the policies in it."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.formats import (
    contents,
    matlab,
    npz,
    octave_text,
    policy_json,
    policy_sheets,
    policy_tables,
    policy_variables,
    workbooks,
)
from ccrn_jax.formats.candidates import Candidate
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, PROBABILITIES, SIZES
from ccrn_jax.model.policy import Policy, written_out
from ccrn_kernels.execution.precision import numbers

_LOAD_TOLERANCE = 1.01e-6  # so that a load can be copied from a table printed to six decimals
_SAVE_AS_V7 = "use save('policy.mat', 'a', 'b', '-v7')"
_REFUSED_SIGNATURES = {
    b"\x93NUMPY": "holds one array; use numpy.savez('policy.npz', a=a, b=b)",
    b"Octave-1-": f"is in Octave's binary format; {_SAVE_AS_V7}",
    b"\x1f\x8b": f"is compressed with gzip, as from save -zip; unpack it, or {_SAVE_AS_V7}",
}


def read_policy(
    path: str | os.PathLike[str], net: Network | None = None, lambda_p: ArrayLike | None = None
) -> Policy:
    """Reads a policy from a saved result, from arrays named `a` and `b`, or from a table.

    The file may be JSON, delimited text such as CSV, .xlsx, .npz, a .mat file up to -v7, or
    Octave's text. Arrays are indexed [battery, relay] and broadcast. A table has the columns i, j,
    a and b, and a row for each state. A workbook holds such a table, or two sheets named a and b.

    Args:
        path: the file. Its content shows its format.
        net: the network that the policy is for. By default the file gives M and N.
        lambda_p: the load, or an array of loads, that picks among the policies of a saved result.
            It is ignored if the file holds only one policy for the network.

    Returns:
        A `Policy` whose `a` and `b` have the shape (M + 1, N + 1), with 1 for an unbounded queue
        and with the fixed entries in place. If loads picked it, their axes come first.

    Raises:
        ValueError: if the file is unreadable or ambiguous, or has no policy for this network and
            load. The message gives the cause.

    Example:
        >>> import pathlib, tempfile
        >>> import ccrn_jax as ccrn
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "policy.json")
        ...     _ = path.write_text('{"a": [[0.5, 0], [1, 0]], "b": 0.25}')
        ...     policy = ccrn.read_policy(path)
        >>> policy.a.tolist()
        [[0.5, 0.0], [1.0, 0.0]]
        >>> policy.b.tolist()
        [[1.0, 0.25], [1.0, 0.25]]
    """
    return PolicyFile(path).policy(net, lambda_p)


class PolicyFile:
    """The policies in a file, read once and then picked for any number of networks."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = contents.as_path(path)
        try:
            found = _candidates(self._path)
        except Unreadable as reason:
            raise self._refusal(reason) from None
        self._candidates = [each._replace(labels=_with_defaults(each.labels)) for each in found]

    def size(self, name: str) -> float:
        """The capacity `name`, "M" or "N", if all the file's policies show the same one."""
        axis = SIZES.index(name)
        sizes = set()
        for candidate in self._candidates:
            levels = candidate.shape[axis]
            sizes.add(candidate.labels.get(name, levels - 1 if levels > 1 else math.nan))
        size = sizes.pop()
        if sizes or math.isnan(size):
            problem = f"must be given, since {self._path} does not settle it"
            if doubt := self._candidates[0].doubt:
                problem += f": it is ambiguous whether {doubt}"
            raise checks.BadValue(name, problem)
        if name == "N" and (caveat := self._candidates[0].caveat):
            warnings.warn(f"{self._path} is taken to have N = {size:g}, but {caveat}", stacklevel=4)
        return float(size)

    def policy(self, net: Network | None, lambda_p: ArrayLike | None) -> Policy:
        """The policy for this network and these loads, as `read_policy` returns it."""
        loads = numbers("lambda_p", math.nan if lambda_p is None else lambda_p)
        try:
            if net is None:
                net = Network(self.size("M"), self.size("N"))
                found = self._candidates
            else:
                checks.instance("net", net, Network)
                found = self._for_network(net)
            if len(found) == 1:
                return written_out(net, found[0].policy(net))
            by_load = [written_out(net, _for_load(found, net, load)) for load in loads.flat]
        except Unreadable as reason:
            raise self._refusal(reason) from None
        shape = loads.shape + net.shape
        a = np.reshape([policy.a for policy in by_load], shape)
        b = np.reshape([policy.b for policy in by_load], shape)
        return Policy(a, b)

    def _for_network(self, net: Network) -> list[Candidate]:
        """The candidates saved for this network, or else, with a note, those of its M and N."""
        wanted = _with_defaults(vars(net))

        def differences(candidate: Candidate, names: Iterable[str]) -> list[str]:
            labels = candidate.labels
            return [name for name in names if name in labels and labels[name] != wanted[name]]

        same_size = [each for each in self._candidates if not differences(each, SIZES)]
        if not same_size:
            labels = self._candidates[0].labels
            saved = ", ".join(f"{name} = {labels.get(name, math.nan):g}" for name in SIZES)
            raise Unreadable(f"was saved for {saved}, not M = {net.M}, N = {net.N}")
        same_network = [each for each in same_size if not differences(each, PROBABILITIES)]
        if same_network:
            return same_network
        name = differences(same_size[0], PROBABILITIES)[0]
        saved = f"{name} = {same_size[0].labels[name]:g}"
        warnings.warn(f"{self._path} was saved for {saved}, not {wanted[name]:g}", stacklevel=4)
        return same_size

    def _refusal(self, reason: Unreadable) -> checks.BadValue:
        """The error that the user sees, which names the argument and the file."""
        return checks.BadValue("policy", f"{self._path} {reason}")


def _candidates(path: Path) -> list[Candidate]:
    """Every policy in a file of any format."""
    content = contents.read(path)
    for signature, reason in _REFUSED_SIGNATURES.items():
        if content.startswith(signature):
            raise Unreadable(reason)
    try:
        if matlab.is_mat_file(content):
            return policy_variables.candidates(matlab.read(content))
        if content.startswith(contents.ZIP_SIGNATURE):
            return _of_archive(content)
        # Octave counts a string in bytes, so its file is decoded only if an editor re-encoded it.
        if not octave_text.is_octave_text(content):
            text = contents.text(content)
            content = text.encode()
        if octave_text.is_octave_text(content):
            return [policy_variables.of_workspace(octave_text.read(content))]
    except Unreadable:
        raise
    except Exception as error:  # SciPy, zipfile and openpyxl have no one error for a damaged file
        raise Unreadable(f"is damaged: {str(error) or type(error).__name__}") from None
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        return policy_json.candidates(text)
    return policy_tables.of_text(text)


def _of_archive(content: bytes) -> list[Candidate]:
    """Every policy in a ZIP archive, which both .npz and .xlsx are."""
    archive = contents.archive(content)
    members = archive.namelist()
    if any(name.endswith(".npy") for name in members):
        return policy_variables.candidates(npz.read(archive))
    if "[Content_Types].xml" in members:
        return policy_sheets.candidates(workbooks.read(content))
    raise Unreadable("is neither .npz nor .xlsx; unpack it, or save a workbook as .xlsx or CSV")


def _with_defaults(labels: Mapping[str, float | None]) -> dict[str, float]:
    """The labels that are set. If they have the paper's parameters, the rest get defaults."""
    given = {
        name: value for name, value in labels.items() if value is not None and not math.isnan(value)
    }
    if "f_sd" not in given:
        return given
    defaults: dict[str, float] = dict.fromkeys(BEYOND_THE_PAPER, 0.0)
    defaults["f_rd"] = given["f_sd"]
    return defaults | given


def _for_load(found: list[Candidate], net: Network, load: float) -> Policy:
    """The policy that was saved for this load. NaN stands for a load that was not given."""
    if math.isnan(load):
        raise Unreadable(f"holds {len(found):,} policies; give the load of one as lambda_p")
    saved = np.array([candidate.labels.get("lambda_p", math.nan) for candidate in found])
    distance = np.abs(saved - load)
    nearest = np.flatnonzero(distance <= np.fmin(distance.min(), _LOAD_TOLERANCE))
    if not len(nearest):
        raise Unreadable(
            f"holds {len(found):,} policies, none for lambda_p = {load:g}; the nearest is "
            f"{saved[distance.argmin()]:.10g}"
        )
    first, *others = (found[place].policy(net) for place in nearest)
    for other in others:
        if not (np.array_equal(first.a, other.a) and np.array_equal(first.b, other.b)):
            raise Unreadable(
                f"holds {len(nearest)} policies for lambda_p = {load:g}; save one alone"
            )
    return first
