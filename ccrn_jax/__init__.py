"""Stable throughput of a cooperative cognitive radio network that harvests energy.

>>> import ccrn_jax as ccrn
>>> best = ccrn.optimize(ccrn.Network(M=3, N=3), lambda_p=0.25)
>>> print(f"{best.mu_s:.6f}")
0.252520

The names below are the whole public interface. Submodules may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccrn_jax.analysis.api import evaluate as evaluate
    from ccrn_jax.analysis.api import service_rates as service_rates
    from ccrn_jax.analysis.api import stationary as stationary
    from ccrn_jax.analysis.api import transition_matrix as transition_matrix
    from ccrn_jax.analysis.results import OperatingPoint as OperatingPoint
    from ccrn_jax.analysis.results import Rates as Rates
    from ccrn_jax.analysis.simulation import Simulation as Simulation
    from ccrn_jax.analysis.simulation import simulate as simulate
    from ccrn_jax.model.network import Network as Network
    from ccrn_jax.model.policy import Policy as Policy
    from ccrn_jax.report.plots import plot_regions as plot_regions
    from ccrn_jax.report.policy_files import read_policy as read_policy
    from ccrn_jax.search.api import optimize as optimize
    from ccrn_jax.search.api import region as region
    from ccrn_jax.search.comparison import Comparison as Comparison
    from ccrn_jax.search.comparison import compare as compare
    from ccrn_jax.search.exact import Exact as Exact
    from ccrn_jax.search.gradient import Gradient as Gradient
    from ccrn_jax.search.grid import Grid as Grid
    from ccrn_jax.search.linear_program import LinearProgram as LinearProgram
    from ccrn_jax.search.results import Optimum as Optimum
    from ccrn_jax.search.results import Region as Region

__version__ = "0.1.0"

# Each name is imported on first use, so that `ccrn --help` need not start JAX.
_MODULES = {
    "model.network": ["Network"],
    "model.policy": ["Policy"],
    "analysis.api": ["transition_matrix", "stationary", "service_rates", "evaluate"],
    "analysis.results": ["Rates", "OperatingPoint"],
    "analysis.simulation": ["simulate", "Simulation"],
    "search.api": ["optimize", "region"],
    "search.results": ["Optimum", "Region"],
    "search.exact": ["Exact"],
    "search.grid": ["Grid"],
    "search.gradient": ["Gradient"],
    "search.linear_program": ["LinearProgram"],
    "search.comparison": ["compare", "Comparison"],
    "report.plots": ["plot_regions"],
    "report.policy_files": ["read_policy"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
