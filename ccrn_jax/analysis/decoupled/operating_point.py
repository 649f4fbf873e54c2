"""Where a policy settles: the smallest root of h(ρ) = ρ·μp(ρ) = λp.

μp depends on the chain, and the chain on ρ = λp/μp. The inner loop of the paper's Algorithm 1 scans
μp for that fixed point. Here the kernel finds it, and proves that no smaller ρ is one.
"""

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.decoupled.rates import with_busy_deliveries
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import choices_in_place
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.formulas.equation import Equation

# A stable primary queue is idle at least this often. Any closer to 1, and h(ρ) is h(1) to rounding.
BUSIEST = 1 - 1e-13


@RunsOnNumpy
def evaluate(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> OperatingPoint:
    """The rates at the smallest root. It is stable if there is one, which is equation 3."""
    return where_stable(primary_point(system, policy, lambda_p, active))


def primary_point(
    system: Tabulated,
    policy: Policy,
    lambda_p: Loads,
    active: Active,
    within: tuple[Loads, Loads] | None = None,
) -> OperatingPoint:
    """The rates at the first ρ with h(ρ) ≥ λp, of all ρ or of those `within` a start and an end.

    Where there is none, `stable` is false and the numbers mean nothing.
    """
    table = table_of(system)
    start, end = root_range(system, lambda_p) if within is None else within
    equation = Equation(table.most_idle, table.least_service, lambda_p, start, end)
    root = slot_chain(system).smallest_root(choices_in_place(system, policy), equation, active)
    rho, (extra_service, delivered), found = root
    _, idle_share = slot_weights(system, rho)
    return OperatingPoint(
        stable=found,
        rho=rho,
        mu_p=table.least_service + extra_service,
        mu_s=with_busy_deliveries(system, policy, rho, idle_share * delivered, found),
    )


def root_range(system: Tabulated, lambda_p: Loads) -> tuple[Loads, Loads]:
    """The start and the end of an interval that holds every policy's roots. It may be empty."""
    least, most = system._rho_range(lambda_p)
    return xp.minimum(least, 1.0), xp.minimum(most * (1 + 1e-14), BUSIEST)
