"""Chooses the model for a system: by name, and then by the premises that hold on it."""

import math

from ccrn_jax import checks
from ccrn_jax.analysis.coupled import Coupled
from ccrn_jax.analysis.decoupled import AnyTable, AnyTableSeenWhole, Decoupled
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.paper_slot import (
    PapersSlot,
    PapersSlotWithUnboundedRelay,
    UnboundedRelay,
    WithSensing,
    obeys_energy_identity,
)
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.network import Network
from ccrn_kernels.execution.precision import traced

# The most able model of each name.
MODELS: dict[str, type[Model]] = {kind.name: kind for kind in (PapersSlot, Coupled)}
DEFAULT = Decoupled.name
WITH_DELAY = Coupled.name  # which has the queues too


def named(name: str) -> type[Model]:
    """The class of the most able model of this name. Not every system has all its abilities."""
    checks.one_of("model", name, MODELS)
    return MODELS[name]


def those_with(ability: type[Model]) -> str:
    """The names of the models that have this ability on some systems, for a message."""
    return " or ".join(name for name, kind in MODELS.items() if issubclass(kind, ability))


def for_evaluation(net: Net, name: str) -> Model:
    """The model of this name for evaluating policies. That needs no premise, so none is checked.

    Raises:
        ValueError: if there is no such model, or it cannot serve the system.
    """
    system = checked_system(net)
    model: Model
    if issubclass(named(name), Coupled):
        model = Coupled()
    elif isinstance(system, Network) and system.N == math.inf:
        model = UnboundedRelay()
    else:
        model = Decoupled()
    model.check(system)
    return model


def choose(net: Net, name: str, max_delay: float | None = None) -> Model:
    """The model of this name for a search, with every shortcut whose premise the system meets.

    Raises:
        ValueError: as `for_evaluation` does, or if the model has no delay to bound.
    """
    system = checked_system(net)
    plain = for_evaluation(system, name)
    if traced(system):
        raise checks.BadValue("net", "cannot be traced in a search; differentiate `evaluate`")
    if max_delay is not None:
        if not plain.has_delay:
            problem = f"needs the {WITH_DELAY} model: the {name} one has no delay"
            raise checks.BadValue("max_delay", problem)
        max_delay = checks.positive("max_delay", max_delay)

    if isinstance(plain, Coupled):
        return Coupled(max_delay)
    if not isinstance(system, Network):
        return AnyTableSeenWhole() if system._sees_enough else AnyTable()
    if obeys_energy_identity(system):
        return PapersSlotWithUnboundedRelay() if isinstance(plain, UnboundedRelay) else PapersSlot()
    return WithSensing() if system._is_finite() else plain
