"""Runs an analysis on policies and loads that broadcast to a batch of any shape.

An analysis is a function `analysis(system, policy, values, active)` in plain array code. `values`
is λp or ρ, and entries that are not `active` may be skipped. On NumPy input a small batch is one
plain call. A large one is flattened and solved in chunks that fit in memory, of which a GPU may
take some. Under a JAX transformation it is one compiled call.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from ccrn_jax import checks
from ccrn_jax.model.policy import Policy, batch_shapes, unchecked
from ccrn_jax.model.tabulated import Tabulated, without_defaults
from ccrn_kernels.chains.batch_job import BatchJob, has_nan
from ccrn_kernels.execution.arrays import EitherArray, any_in_batch, common_shape
from ccrn_kernels.execution.precision import float64, traced
from ccrn_kernels.execution.tangents import jvp_along, varies
from ccrn_kernels.primitive import backend, sharding

Result = TypeVar("Result")
Loads: TypeAlias = Float[EitherArray, "*batch"]  # of λp, or of ρ
Active: TypeAlias = Bool[EitherArray | np.bool, "*batch"]
Analysis: TypeAlias = Callable[[Tabulated, Policy, Loads, Active], Result]

MAX_VALUES = 1 << 27  # in one result array: 1 GiB

_NUMBERS = frozenset({np.float64, np.bool})


def batch_shape(
    system: Tabulated, policy: Policy, name: str, values: Loads, each: int = 1
) -> tuple[int, ...]:
    """The shape that a fitted policy and the argument `name` broadcast to.

    Raises:
        ValueError: if they do not, or if `each` results for every entry would be too many.
    """
    of_a, of_b = batch_shapes(system, policy)
    try:
        shape = common_shape(of_a, of_b, values.shape)
    except ValueError:
        shapes = f"{values.shape}, {of_a} and {of_b}"
        problem = f"and the batch axes of a and b must broadcast; got {shapes}"
        raise checks.BadValue(name, problem) from None
    results = math.prod(shape) * each
    if results > MAX_VALUES:
        raise ValueError(
            f"the result would hold {results:,} numbers, and the limit is {MAX_VALUES:,}; "
            "use a smaller batch or network"
        )
    return shape


def run(
    analysis: Analysis[Result],
    system: Tabulated,
    policy: Policy,
    values: Loads,
    footprint: Callable[[Tabulated], int],
    work: int = 0,
) -> Result:
    """The analysis of every entry, as a pytree of arrays that begin with the batch's axes.

    One entry holds `footprint(system)` float64 values, and takes `work` multiply-adds. A batch of
    no work goes to a GPU only if the user chose it.
    """
    system = without_defaults(system)
    if traced(system, policy, values):
        with float64():
            return _run_traced(analysis, system, policy, values)

    shape = common_shape(*batch_shapes(system, policy), values.shape)
    job = BatchJob(analysis, system, math.prod(shape), footprint, work, _is_unresolved)
    result = job.run_at_once(policy, values[()])  # a lone load as a number, which is quicker
    if result is None:
        flat = job.run(_flat_arguments(system, policy, values, shape))
        result = jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), flat)
    return _as_users_get_it(result)


def _as_users_get_it(result: Result) -> Result:
    """The result with writable arrays in row-major order, and a number for one that has no axes."""
    if _NUMBERS.issuperset(map(type, jax.tree_util.tree_leaves(result))):
        return result
    return jax.tree.map(lambda x: np.require(x, requirements=["C", "WRITEABLE"])[()], result)


def _flat_arguments(
    system: Tabulated, policy: Policy, values: Loads, shape: tuple[int, ...]
) -> Callable[[slice], list[Policy | np.ndarray]]:
    """A function that gives the policies and the values of a run of the flattened batch."""
    rank = len(system.shape)
    rows_of_a = _row_reader(policy.a, shape, rank)
    rows_of_b = _row_reader(policy.b, shape, rank)
    rows_of_values = _row_reader(values, shape, 0)

    def with_every_state(rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to(rows, (len(rows), *system.shape))

    def arguments(chunk: slice) -> list[Policy | np.ndarray]:
        a = with_every_state(rows_of_a(chunk))
        b = with_every_state(rows_of_b(chunk))
        return [unchecked(a, b), rows_of_values(chunk)]

    return arguments


def _is_unresolved(results: object) -> Bool[np.ndarray, "rows"]:
    """Which rows lack a number that they should have. An unstable one has none."""
    return has_nan(results) & getattr(results, "stable", True)


def _row_reader(
    array: EitherArray, batch: tuple[int, ...], rank: int
) -> Callable[[slice], np.ndarray]:
    """A function that gives a run of the array's rows, as if it were broadcast and flattened.

    A row is its last `rank` axes. Only the rows of the run are ever copied.
    """
    own_batch = array.shape[: array.ndim - rank]
    rows = np.reshape(array, (math.prod(own_batch), *array.shape[array.ndim - rank :]))
    if len(rows) == math.prod(batch):
        return lambda chunk: rows[chunk]
    if len(rows) == 1:
        return np.broadcast_to(rows, (math.prod(batch), *rows.shape[1:])).__getitem__
    row_of_entry = np.broadcast_to(np.arange(len(rows)).reshape(own_batch), batch)
    return lambda chunk: rows[row_of_entry.flat[chunk]]


def _run_traced(
    analysis: Analysis[Result], system: Tabulated, policy: Policy, values: Loads
) -> Result:
    """The analysis under a JAX transformation.

    A system that is passed through `jit` has its optional parameters traced, though they are
    mostly 0, and their moves make the solve far slower. So on the C++ kernel, where a second
    program costs little to compile, it is decided at run time whether to leave them out.
    """
    optional = [name for name in system._optional_parameters() if traced(getattr(system, name))]

    def with_all_moves(system: Tabulated, policy: Policy, values: Loads) -> Result:
        return _compiled(analysis, system, policy, values)

    if not (optional and system._is_finite() and backend.uses_native()):
        return with_all_moves(system, policy, values)

    def with_needed_moves(system: Tabulated, policy: Policy, values: Loads) -> Result:
        is_set = jnp.array([getattr(system, name) for name in optional]) != 0
        return lax.cond(
            any_in_batch(is_set),
            lambda: _compiled(analysis, system, policy, values),
            lambda: _compiled(analysis, system._without_defaults(optional), policy, values),
        )

    @float64()
    def derivative(
        primals: tuple[Tabulated, Policy, Loads], tangents: tuple[Tabulated, Policy, Loads]
    ) -> tuple[Result, Result]:
        """A derivative along an optional parameter needs its moves, even where it is 0."""
        along_optional = any(varies(getattr(tangents[0], name)) for name in optional)
        return jvp_along(with_all_moves if along_optional else with_needed_moves, primals, tangents)

    differentiable = jax.custom_jvp(with_needed_moves)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable(system, policy, values)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(
    analysis: Analysis[Result], system: Tabulated, policy: Policy, values: EitherArray
) -> Result:
    """The analysis of every entry. If the batch is sharded, each device takes its own part."""
    parameters, kind = jax.tree.flatten(system)

    def of_shard(
        a: EitherArray, b: EitherArray, values: EitherArray, *parameters: EitherArray
    ) -> Result:
        return analysis(jax.tree.unflatten(kind, parameters), unchecked(a, b), values, np.True_)

    arrays = [policy.a, policy.b, values, *parameters]
    rank = len(system.shape)
    own_ranks = [rank, rank, 0] + [0] * len(parameters)
    return sharding.on_each_shard(of_shard, arrays, own_ranks)
