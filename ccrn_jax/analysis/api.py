"""The public analyses: checks in front, a compiled function behind.

On ordinary values they compute in float64 and return NumPy. They also work inside `jax.jit`,
`jax.vmap` and `jax.grad` when float64 is on; there, a probability outside [0, 1] gives NaN.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.analysis import batches, models
from ccrn_jax.analysis.answer import Question
from ccrn_jax.analysis.coupled import Coupled
from ccrn_jax.analysis.decoupled import Decoupled, rates
from ccrn_jax.analysis.results import OperatingPoint, Queues, Rates
from ccrn_jax.model.network import Network, checked_system
from ccrn_jax.model.policy import Policy, check_values, fitted
from ccrn_jax.model.system import states
from ccrn_kernels.placement import follows_user
from ccrn_kernels.precision import numbers, traced

MAX_LONGEST = 100_000


@follows_user
def transition_matrix(net: Network, policy: Policy, rho: Any) -> Any:
    """The one-slot matrix of the battery and the relay, (..., S, S), with state i·(N + 1) + j.

    `rho` is the probability that the primary user is busy. An unbounded queue is no part of the
    state.
    """
    policy, rho = _arguments(net, policy, "rho", rho, state_axes=2)
    check_values(policy)
    return batches.run(rates.transition_matrix, net, policy, rho, lambda _: 8 * states(net) ** 2)


@follows_user
def stationary(net: Network, policy: Policy, rho: Any) -> Any:
    """The long-run distribution of (battery, relay) from the empty state, (..., M + 1, N + 1)."""
    policy, rho = _arguments(net, policy, "rho", rho, state_axes=1)
    check_values(policy)
    return Decoupled().distribution(net, policy, None, rho)


@follows_user
def service_rates(net: Network, policy: Policy, rho: Any) -> Rates:
    """μp and μs when the primary user is busy with probability `rho`: one stationary solve.

    μp = f_pd + (1 - f_pd)·f_ps·Σ a·π, and μs = (1 - ρ)·f_sd·Σ e·b·π, where e is δ with an empty
    battery and 1 otherwise.
    """
    policy, rho = _arguments(net, policy, "rho", rho)
    found = batches.run(rates.service_rates, net, policy, rho, rates.footprint, rates.work(net))
    if not traced(found) and math.isnan(np.sum(found.mu_p) + np.sum(found.mu_s)):
        check_values(policy)  # the kernel has checked every value on its way: name the bad one
    question = Question(net, policy, {"rho": rho}, {})
    return found._to_batch(question, _service_rates_again, rates.work(net))


@follows_user
def evaluate(
    net: Network, policy: Policy, lambda_p: Any, model: str = "decoupled"
) -> OperatingPoint:
    """The operating point of each policy under the primary load `lambda_p`.

    In the decoupled model ρ is the smallest root of ρ·μp(ρ) = λp. The coupled model solves the
    real protocol, with the primary queue in its state, and adds `primary_delay`.

    >>> import ccrn_jax as ccrn
    >>> point = ccrn.evaluate(ccrn.Network(M=3, N=3), ccrn.Policy(a=1, b=0), [0.28, 0.4])
    >>> point.stable, point.mu_s.round(4)
    (array([ True, False]), array([0.2209, 0.    ]))
    """
    point, question = _operating_point(net, policy, lambda_p, model)
    return point._to_batch(question, _evaluate_again, models.for_evaluation(net, model).work(net))


def evaluate_snapshots(
    net: Network, policy: Policy, lambda_p: ArrayLike, model: str
) -> OperatingPoint:
    """`evaluate`, for arguments that nothing will change. The result keeps them with no copy."""
    point, question = _operating_point(net, policy, lambda_p, model)
    return point._keep(question)


@follows_user
def queues(net: Network, policy: Policy, lambda_p: Any, longest: int = 100) -> Queues:
    """The queues of the real protocol under each policy and load, from the coupled model.

    Args:
        longest: the last length in the tail of the primary queue.

    >>> import ccrn_jax as ccrn
    >>> found = ccrn.queues(ccrn.Network(M=3, N=3), ccrn.Policy(a=0, b=1), 0.2)
    >>> print(f"{found.primary_queue:.3f} {found.primary_tail[10]:.6f}")
    1.600 0.003041
    """
    model = Coupled()
    model.check(checked_system(net))
    longest = checks.whole("longest", longest, 0, MAX_LONGEST)
    policy, lambda_p = _arguments(net, policy, "lambda_p", lambda_p)
    batches.batch_shape(net, policy, "lambda_p", lambda_p, max(states(net), longest + 1))
    check_values(policy)
    return model.queues(net, policy, lambda_p, longest)._to(net, policy, {"lambda_p": lambda_p})


def _operating_point(
    net: Network, policy: Policy, lambda_p: ArrayLike, model: str
) -> tuple[OperatingPoint, Question]:
    """The result of `evaluate`, and apart from it the checked question, in the caller's arrays."""
    chosen = models.for_evaluation(net, model)
    policy, lambda_p = _arguments(net, policy, "lambda_p", lambda_p)
    check_values(policy)
    point = chosen.evaluate(net, policy, lambda_p)
    return point, Question(net, policy, {"lambda_p": lambda_p}, {"model": model})


def _service_rates_again(question: Question) -> Rates:
    return service_rates(question.network, question.policy, **question.given)


def _evaluate_again(question: Question) -> OperatingPoint:
    return evaluate(question.network, question.policy, **question.given, **question.settings)


def _arguments(
    net: Network, policy: Policy, name: str, values: Any, state_axes: int = 0
) -> tuple[Policy, Any]:
    policy, values = fitted(checked_system(net), policy), numbers(name, values)
    checks.probabilities(name, values)
    batches.batch_shape(net, policy, name, values, states(net) ** state_axes)
    return policy, values
