"""From the text of flags to the library's objects. Bad text raises a `ValueError`."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.cli import flags, own_systems, values
from ccrn_jax.cli.terminal import note
from ccrn_jax.formats.policy_files import PolicyFile
from ccrn_jax.formats.saved_networks import saved_networks
from ccrn_jax.model.given import Net
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import FIELDS, SIZES
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import api, sweeps
from ccrn_jax.search.method import Method

MAX_SWEEP = 200  # cases
# The settings of a method that go to it as they are. All the others are read as numbers.
_NOT_NUMBERS = ("family", "energy_limited", "checkpoint", "scheduler", "warm_start")


def numbers(**texts: str | None) -> dict[str, Any]:
    """The flags that were given, each as one number, to pass on as keyword arguments.

    Whether each has to be whole is left to the function that takes it.
    """
    return {name: values.one(name, text) for name, text in texts.items() if text is not None}


def cases(
    networks: flags.Networks,
    model: str,
    max_delay: str | None = None,
    policy_file: PolicyFile | None = None,
) -> list[sweeps.Combination]:
    """Every combination of the listed parameters, models and bounds on delay, each checked.

    The file of --network gives what the flags do not. Failing that, a policy's file gives M and N.
    """
    given = {name: text for name in FIELDS if (text := getattr(networks, name)) is not None}
    first_network: Net
    saved = [] if networks.network is None else saved_networks(networks.network)
    if saved and networks.system is not None:
        raise checks.BadValue("network", "cannot go with --system; give its fields with --set")
    if networks.system is not None:
        first_network, lists = own_systems.with_lists(networks.system, networks.set or [], given)
    elif networks.set:
        raise checks.BadValue("set", "needs --system")
    elif saved and not isinstance(saved[0], Network):
        first_network, lists = _saved_system(saved, given), {}
    else:
        lists = _parameter_lists(given, saved, policy_file)
        first_values: dict[str, Any] = {name: listed[0] for name, listed in lists.items()}
        first_network = Network(**first_values)
    model_names = names(model)
    delays = None if max_delay is None else values.reals("max_delay", max_delay, most=math.inf)
    swept: dict[str, Sequence[object]] = {**lists, "model": model_names, "max_delay": delays or []}
    for name, listed in swept.items():
        if len({*map(str, listed)}) < len(listed):
            note(f"{name} has a value twice, which counts once")
    return sweeps.combinations(first_network, model_names, delays, lists, most=MAX_SWEEP)


def names(text: str) -> list[str]:
    """Those of a list such as "grid,gradient"."""
    return [name.lower() for name in re.split(r"\s*,\s*|\s+", text.strip())]


def _saved_system(saved: Sequence[Tabulated], given: dict[str, str]) -> Tabulated:
    """A user's system from a file, which holds its table of moves and none of its code."""
    if given or len(saved) > 1:
        problem = "holds only tables of moves, which cannot be changed or swept; use --system"
        raise checks.BadValue("network", problem)
    return saved[0]


def _parameter_lists(
    given: dict[str, str], saved: Sequence[Tabulated], policy_file: PolicyFile | None
) -> dict[str, list[float]]:
    """The values of M, of N, and of each other parameter that was given or saved."""
    lists = {
        name: list(dict.fromkeys(getattr(net, name) for net in saved)) for name in FIELDS if saved
    }
    for name, text in given.items():
        lists[name] = values.several(name, text) if name in SIZES else values.reals(name, text)
    for name in SIZES:
        if name in lists:
            continue
        if policy_file is None:
            raise ValueError(f"Missing option '-{name}'.")
        lists[name] = [policy_file.size(name)]
    return lists


def loads(text: str) -> Float[np.ndarray, "*loads"]:
    """The loads of --lambda-p as a row, except that one load has no axis, as in Python."""
    lambda_p = np.array(values.reals("lambda_p", text), float).squeeze()
    checks.probabilities("lambda_p", lambda_p)
    return lambda_p


def secondary_loads(text: str | None) -> Sequence[float | None]:
    """Those of --lambda-s, each once. None stands for a user who always has a packet."""
    if text is None:
        return [None]
    listed = list(dict.fromkeys(values.reals("lambda_s", text)))
    checks.probabilities("lambda_s", np.array(listed, float).squeeze())
    if len(listed) > MAX_SWEEP:
        raise checks.BadValue("lambda_s", f"is limited to {MAX_SWEEP} values; got {len(listed):,}")
    return listed


class LoadsOrPoints(NamedTuple):
    """The loads of a search: listed in `lambda_p`, or else so many `points` of its region."""

    lambda_p: Float[np.ndarray, "*loads"] | None
    points: float

    def number(self) -> int:
        """How many loads there are. It refuses `points` that no region can have."""
        return api.checked_points(self.points) if self.lambda_p is None else self.lambda_p.size


def loads_or_points(lambda_p: str | None, points: str | None, default_points: int) -> LoadsOrPoints:
    """What --lambda-p or --points asks for. At most one of them may be given."""
    if lambda_p is not None and points is not None:
        raise checks.BadValue("points", "cannot go with --lambda-p, which lists the loads itself")
    return LoadsOrPoints(
        lambda_p=None if lambda_p is None else loads(lambda_p),
        points=default_points if points is None else values.one("points", points),
    )


def method(
    given: flags.Methods, case: sweeps.Combination, seed_has_other_use: bool = False
) -> Method:
    """The method that the flags name, or else the case's default, with their settings.

    A flag that the method would ignore is a mistake, and is refused.
    """
    if given.method is None:
        name = api.default_method(models.choose(case.net, case.model))._name
    else:
        name = given.method.lower()
    checks.one_of("method", name, api.METHODS)

    settings = {
        setting: value
        for setting, value in vars(given).items()
        if setting != "method" and value is not None and value is not False
    }
    if seed_has_other_use and name != "gradient":
        settings.pop("seed", None)
    for setting in settings:
        if not _has_setting(name, setting):
            others = " or ".join(other for other in api.METHODS if _has_setting(other, setting))
            raise checks.BadValue(setting, f"needs --method {others}; the method here is {name}")
    asks_for_random_starts = "starts" in settings or ("seed" in settings and not seed_has_other_use)
    is_full = settings.get("family", "full") == "full"
    if given.method is None and name == "gradient" and is_full and not asks_for_random_starts:
        settings["warm_start"] = True
    numeric = {setting: text for setting, text in settings.items() if setting not in _NOT_NUMBERS}
    return api.method_named(name)(**settings | numbers(**numeric))


def _has_setting(method_name: str, setting: str) -> bool:
    method_class: type = api.method_named(method_name)
    return any(field.name == setting for field in dataclasses.fields(method_class))


class GivenPolicy(NamedTuple):
    """A policy for each network, and the file that it comes from, if any."""

    for_network: Callable[[Net], Policy]
    file: PolicyFile | None


def policy(given: flags.Policies, lambda_p: Float[np.ndarray, "*loads"]) -> GivenPolicy:
    """The policy of --policy at these loads, or else that of -a and -b."""
    constants = numbers(a=given.a, b=given.b)
    if given.policy is not None and not constants:
        file = PolicyFile(given.policy)
        return GivenPolicy(lambda net: file.policy(net, lambda_p), file)
    if given.policy is None and len(constants) == 2:
        return GivenPolicy(lambda net: Policy(**constants), file=None)
    raise checks.BadValue("policy", "FILE, or else both -a and -b, must give the policy")
