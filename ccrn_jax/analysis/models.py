"""The models, by name."""

from typing import Any

from ccrn_jax import checks
from ccrn_jax.analysis.coupled import Coupled
from ccrn_jax.analysis.decoupled import Decoupled
from ccrn_jax.analysis.model import Model
from ccrn_jax.model.network import Network

MODELS: dict[str, Any] = {kind.name: kind for kind in (Decoupled, Coupled)}
DEFAULT = Decoupled.name


def named(name: str) -> Model:
    checks.one_of("model", name, MODELS)
    return MODELS[name]()


def those_with(ability: str) -> str:
    return " or ".join(name for name, kind in MODELS.items() if getattr(kind, ability))


def choose(net: Network, name: str, max_delay: float | None = None) -> Model:
    """The model of this name, if it can serve the network."""
    checks.instance("net", net, Network)
    (model := named(name).suited(net)).check(net)
    if max_delay is None:
        return model
    if not model.has_delay:
        problem = f"needs the {those_with('has_delay')} model: the {name} one has no delay"
        raise checks.BadValue("max_delay", problem)
    return MODELS[name](checks.positive("max_delay", max_delay))
