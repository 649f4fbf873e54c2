"""What a user may pass as `net`, and the form in which the library works with it."""

import math
from collections.abc import Collection, Mapping
from typing import TypeAlias

from ccrn_jax import checks
from ccrn_jax.model.network import Network, is_default
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.played.system import System, explored
from ccrn_jax.model.tabulated import Tabulated

# A `Tabulated` that is no `Network` is the `network` of a result that was loaded.
Net: TypeAlias = Network | System | Tabulated


def checked_system(net: object) -> Tabulated:
    """A `Network` with its probabilities in float64, or a `System` with its slot played.

    Raises:
        ValueError: if it is neither, or its slot makes a mistake.
    """
    if isinstance(net, Tabulated):
        return net._as_float64()
    if isinstance(net, System):
        return explored(net)
    if isinstance(net, type) and issubclass(net, System):
        raise checks.BadValue("net", f"must be an instance, as in {net.__name__}(), and no class")
    raise checks.BadValue("net", f"must be a Network or a System; got {net!r:.60}")


def described(system: Tabulated, also: Collection[str] = ()) -> dict[str, object]:
    """The system as JSON holds it.

    For a `Network` that is the paper's parameters, others that are set, and those in `also`. For a
    user's system it is its name, its parameters, and as `rules` a digest of its table of moves.
    """

    def with_infinity_as_text(values: Mapping[str, object]) -> dict[str, object]:
        return {name: "inf" if value == math.inf else value for name, value in values.items()}

    if isinstance(system, Explored):
        parameters = with_infinity_as_text(system.parameters)
        return {"system": system._name, "parameters": parameters, "rules": system._digest}
    values = vars(system._as_float64())
    return with_infinity_as_text(
        {name: x for name, x in values.items() if name in also or not is_default(name, x)}
    )
