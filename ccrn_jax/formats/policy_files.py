"""Reading a policy from a file: picking among the policies in it, by network and by load."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.formats import (
    contents,
    policy_json,
    policy_sheets,
    policy_tables,
    policy_variables,
    sources,
    system_policies,
)
from ccrn_jax.formats.candidates import Candidate
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, PROBABILITIES, SIZES
from ccrn_jax.model.policy import Policy, written_out
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.precision import numbers

_LOAD_TOLERANCE = 1.01e-6  # so that a load can be copied from a table printed to six decimals


def read_policy(
    path: str | os.PathLike[str], net: Net | None = None, lambda_p: ArrayLike | None = None
) -> Policy:
    """Reads a policy from a saved result, from arrays named `a` and `b`, or from a table.

    The file may be JSON, delimited text such as CSV, .xlsx, .npz, a .mat file up to -v7, or
    Octave's text. Arrays are indexed [battery, relay] and broadcast. A table has the columns i, j,
    a and b, and a row for each state. A workbook holds such a table, or two sheets named a and b.

    For a `System`, arrays have its `shape`, and a table has a column for each thing that it sees.

    Args:
        path: the file. Its content shows its format.
        net: the network or the system that the policy is for. By default the file gives M and N.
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
        with self._refusing():
            self._source = sources.opened(self._path)
            self._is_of_system = system_policies.is_result_of_system(self._source)

    @functools.cached_property
    def _candidates(self) -> list[Candidate]:
        """Its policies for a `Network`."""
        with self._refusing():
            found = _candidates(self._source)
        return [each._replace(labels=_with_defaults(each.labels)) for each in found]

    def size(self, name: str) -> float:
        """The capacity `name`, "M" or "N", if all the file's policies show the same one."""
        if self._is_of_system:
            raise checks.BadValue("system", f"must be given, since {self._path} was saved for one")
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

    def policy(self, net: Net | None, lambda_p: ArrayLike | None) -> Policy:
        """The policy for this network and these loads, as `read_policy` returns it."""
        loads = numbers("lambda_p", math.nan if lambda_p is None else lambda_p)
        system = None if net is None else checked_system(net)
        with self._refusing():
            if isinstance(system, Network) and not self._is_of_system:
                found = self._for_network(system)
            elif system is None and not self._is_of_system:
                found = self._candidates
                system = Network(self.size("M"), self.size("N"))
            else:
                found = system_policies.candidates(self._source, system, self._path)

            def whole(policy: Policy) -> Policy:
                return policy if system is None else written_out(system, policy)

            if len(found) == 1:
                return whole(found[0].policy(system))
            by_load = [whole(_for_load(found, system, load)) for load in loads.flat]
        shape = loads.shape + (found[0].shape if system is None else system.shape)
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
            sizes = ", ".join(f"{name} = {labels.get(name, math.nan):g}" for name in SIZES)
            raise Unreadable(f"was saved for {sizes}, not M = {net.M}, N = {net.N}")
        same_network = [each for each in same_size if not differences(each, PROBABILITIES)]
        if same_network:
            return same_network
        saved = same_size[0].labels
        names = differences(same_size[0], PROBABILITIES)
        if net.f_rd is None and saved.get("f_rd") == saved.get("f_sd"):  # it only follows f_sd
            names = [name for name in names if name != "f_rd"]
        changes = "; ".join(f"{name} = {saved[name]:g}, not {wanted[name]:g}" for name in names)
        warnings.warn(
            f"{self._path} was saved for {changes}. On the command line, --network takes its own",
            stacklevel=4,
        )
        return same_size

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        """Turns what is wrong with the file into the error that the user sees."""
        try:
            yield
        except Unreadable as reason:
            raise checks.BadValue("policy", f"{self._path} {reason}") from None


def _candidates(source: sources.Source) -> list[Candidate]:
    """Every policy for a `Network` in a file of any format."""
    if isinstance(source, sources.Document):
        return policy_json.candidates(source.fields)
    if isinstance(source, sources.Text):
        return policy_tables.of_text(source.text)
    with sources.damage_explained():
        if isinstance(source, sources.Workbook):
            return policy_sheets.candidates(source.sheets)
        if source.may_be_result:
            return policy_variables.candidates(source.variables)
        return [policy_variables.of_workspace(source.variables)]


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


def _for_load(found: list[Candidate], net: Tabulated | None, load: float) -> Policy:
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
