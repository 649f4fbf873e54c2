"""Monte Carlo estimates of what the protocol does, with their standard errors."""

from ccrn_jax.analysis.simulation.api import settings, simulate
from ccrn_jax.analysis.simulation.result import Simulation, SystemSimulation

__all__ = ["Simulation", "SystemSimulation", "settings", "simulate"]
