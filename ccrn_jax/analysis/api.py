"""The public analyses of given policies: checks in front, a batched solve behind.

On ordinary values they compute in float64 and return NumPy. They also work inside `jax.jit`,
`jax.vmap` and `jax.grad` when float64 is on; there, a probability outside [0, 1] gives NaN.

In all of them the leading axes of the policy are a batch, and broadcast with `rho` or `lambda_p`.
"""

from __future__ import annotations

from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.analysis import batches, models
from ccrn_jax.analysis.answer import Question
from ccrn_jax.analysis.batches import Loads
from ccrn_jax.analysis.coupled import Coupled
from ccrn_jax.analysis.decoupled import Decoupled, rates
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.results import OperatingPoint, Queues, Rates
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.policy import Policy, check_values, fitted
from ccrn_jax.model.tabulated import Tabulated, entries, states
from ccrn_kernels.execution.arrays import EitherArray, has_any_nan
from ccrn_kernels.execution.placement import on_users_devices
from ccrn_kernels.execution.precision import numbers

MAX_LONGEST = 100_000


@on_users_devices
def transition_matrix(
    net: Net, policy: Policy, rho: ArrayLike
) -> Float[EitherArray, "*batch states states"]:
    """The matrix of one slot of the battery and the relay: the paper's equations 5 to 10.

    Args:
        net: a `Network` or a `System`. An unbounded queue is no part of the state.
        policy: one policy, or a batch.
        rho: the probability that the primary user is busy.

    Returns:
        The probability of each move, (..., S, S), with (i, j) as state i·(N + 1) + j. Those of a
        `System` are in the order of its `states`.

    Raises:
        ValueError: if an argument is out of range, the shapes do not broadcast, or the result
            would be too large.

    Example:
        >>> import ccrn_jax as ccrn
        >>> matrix = ccrn.transition_matrix(ccrn.Network(M=1, N=1), ccrn.Policy(a=1, b=0), 0.5)
        >>> matrix[0].round(2)
        array([0.68, 0.07, 0.18, 0.07])
    """
    system = checked_system(net)
    policy, rho = _arguments(system, policy, "rho", rho, each=states(system) ** 2)
    check_values(policy)
    return batches.run(
        rates.transition_matrix, system, policy, rho, lambda _: 8 * states(system) ** 2
    )


@on_users_devices
def stationary(
    net: Net, policy: Policy, rho: ArrayLike
) -> Float[EitherArray, "*batch battery relay"]:
    """π, the long-run distribution of the battery and the relay from the empty state.

    Args:
        net: a `Network` or a `System`.
        policy: one policy, or a batch.
        rho: the probability that the primary user is busy.

    Returns:
        `pi[..., i, j]`, the share of slots with i quanta and j relayed packets. For a `System`, the
        axes are what its policy sees.

    Raises:
        ValueError: as `transition_matrix` does.

    Example:
        >>> import ccrn_jax as ccrn
        >>> pi = ccrn.stationary(ccrn.Network(M=3, N=2), ccrn.Policy(a=1, b=0), 0.5)
        >>> pi.sum(axis=1).round(2)  # the battery alone
        array([0.25, 0.25, 0.25, 0.25])
    """
    system = checked_system(net)
    policy, rho = _arguments(system, policy, "rho", rho, each=entries(system))
    check_values(policy)
    return Decoupled().distribution(system, policy, lambda_p=None, rho=rho)


@on_users_devices
def service_rates(net: Net, policy: Policy, rho: ArrayLike) -> Rates:
    """The service rates of both users at a given ρ: the paper's equations 2 and 4.

    μp = f_pd + (1 - f_pd)·f_ps·Σ a·π, and μs = (1 - ρ)·f_sd·Σ e·b·π, where e is δ with an empty
    battery and 1 otherwise. That takes one stationary solve.

    Args:
        net: a `Network` or a `System`.
        policy: one policy, or a batch.
        rho: the probability that the primary user is busy.

    Returns:
        `mu_p` and `mu_s`, each with the shape of the batch.

    Raises:
        ValueError: as `transition_matrix` does.

    Example:
        >>> import ccrn_jax as ccrn
        >>> rates = ccrn.service_rates(ccrn.Network(M=3, N=3), ccrn.Policy(a=0, b=1), [0, 0.5])
        >>> rates.mu_p, rates.mu_s.round(2)
        (array([0.3, 0.3]), array([0.4 , 0.35]))
    """
    system = checked_system(net)
    policy, rho = _arguments(system, policy, "rho", rho)
    found = batches.run(
        rates.service_rates, system, policy, rho, rates.footprint, rates.work(system)
    )
    if has_any_nan(found.mu_p) or has_any_nan(found.mu_s):
        check_values(policy)  # the kernel has checked every value on its way: name the bad one
    question = Question(system, policy, given={"rho": rho}, settings={})
    return found._to_batch(question, _service_rates_again, rates.work)


@on_users_devices
def evaluate(
    net: Net, policy: Policy, lambda_p: ArrayLike, model: str = "decoupled"
) -> OperatingPoint:
    """Where the network settles under each policy and primary load.

    Args:
        net: a `Network` or a `System`.
        policy: one policy, or a batch.
        lambda_p: the primary user's arrivals a slot.
        model: "decoupled", the paper's, in which ρ is the smallest root of ρ·μp(ρ) = λp. Or
            "coupled", which solves the real protocol with the primary queue in its state.

    Returns:
        `stable`, `rho`, `mu_p` and `mu_s`, and in the coupled model `primary_delay`, each with the
        shape of the batch.

    Raises:
        ValueError: if an argument is out of range, or the model cannot serve the network.
        ArithmeticError: if an operating point could not be resolved.

    Example:
        >>> import ccrn_jax as ccrn
        >>> point = ccrn.evaluate(ccrn.Network(M=3, N=3), ccrn.Policy(a=1, b=0), [0.28, 0.4])
        >>> point.stable, point.mu_s.round(4)
        (array([ True, False]), array([0.2209, 0.    ]))
    """
    point, question, chosen = _operating_point(net, policy, lambda_p, model)
    return point._to_batch(question, _evaluate_again, chosen.work)


def evaluate_snapshots(net: Net, policy: Policy, lambda_p: ArrayLike, model: str) -> OperatingPoint:
    """`evaluate`, for arguments that nothing will change. The result keeps them with no copy."""
    point, question, _ = _operating_point(net, policy, lambda_p, model)
    return point._keep(question)


@on_users_devices
def queues(net: Net, policy: Policy, lambda_p: ArrayLike, longest: int = 100) -> Queues:
    """The queues of the real protocol under each policy and load, from the coupled model.

    Args:
        net: a `Network` with finite M and N, or a `System`.
        policy: one policy, or a batch.
        lambda_p: the primary user's arrivals a slot.
        longest: the last length in the tail of the primary queue.

    Returns:
        The mean lengths, the distribution of the battery and the relay, and that tail.

    Raises:
        ValueError, ArithmeticError: as `evaluate` does.

    Example:
        >>> import ccrn_jax as ccrn
        >>> found = ccrn.queues(ccrn.Network(M=3, N=3), ccrn.Policy(a=0, b=1), 0.2)
        >>> print(f"{found.primary_queue:.3f} {found.primary_tail[10]:.6f}")
        1.600 0.003041
    """
    system = checked_system(net)
    model = Coupled()
    model.check(system)
    longest = checks.whole("longest", longest, 0, MAX_LONGEST)
    policy, lambda_p = _arguments(system, policy, "lambda_p", lambda_p)
    batches.batch_shape(
        system, policy, "lambda_p", lambda_p, each=max(states(system), entries(system), longest + 1)
    )
    check_values(policy)
    return model.queues(system, policy, lambda_p, longest)._to(
        system, policy, {"lambda_p": lambda_p}
    )


def _operating_point(
    net: Net, policy: Policy, lambda_p: ArrayLike, model: str
) -> tuple[OperatingPoint, Question, Model]:
    """The result of `evaluate`, the checked question in the caller's arrays, and the model."""
    system = checked_system(net)
    chosen = models.for_evaluation(system, model)
    policy, lambda_p = _arguments(system, policy, "lambda_p", lambda_p)
    check_values(policy)
    point = chosen.evaluate(system, policy, lambda_p)
    question = Question(system, policy, given={"lambda_p": lambda_p}, settings={"model": model})
    return point, question, chosen


def _service_rates_again(question: Question) -> Rates:
    return service_rates(question.network, question.policy, question.given["rho"])


def _evaluate_again(question: Question) -> OperatingPoint:
    model = str(question.settings["model"])
    return evaluate(question.network, question.policy, question.given["lambda_p"], model)


def _arguments(
    system: Tabulated, policy: Policy, name: str, values: ArrayLike, each: int = 1
) -> tuple[Policy, Loads]:
    """The policy and the argument `name` in float64, for a result with `each` values an entry."""
    policy = fitted(system, policy)
    loads = numbers(name, values)
    checks.probabilities(name, loads)
    batches.batch_shape(system, policy, name, loads, each)
    return policy, loads
