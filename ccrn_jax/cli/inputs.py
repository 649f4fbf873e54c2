"""From the text of flags to the library's objects."""

import dataclasses
import itertools
import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.cli import flags, values
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import SIZES
from ccrn_jax.model.policy import Policy
from ccrn_jax.search.api import default_method
from ccrn_jax.search.method import Method

MAX_SWEEP = 200
_METHODS = {
    "exact": "Exact",
    "grid": "Grid",
    "gradient": "Gradient",
    "lp": "LinearProgram",
    "branch": "Branch",
}
_NOT_NUMBERS = ("family", "energy_limited", "checkpoint", "scheduler")


class Question(NamedTuple):
    """One case of a sweep."""

    net: Network
    model: str
    max_delay: float | None


def questions(given: SimpleNamespace) -> list[Question]:
    """Every combination. Beside a model with a delay, one with none goes without the bound."""
    model, max_delay = getattr(given, "model", models.DEFAULT), getattr(given, "max_delay", None)
    lists = {
        name: list(dict.fromkeys((values.several if name in SIZES else values.reals)(name, text)))
        for name, text in vars(given.networks).items()
        if text is not None
    }
    names = list(dict.fromkeys(name.strip().lower() for name in model.split(",")))
    bounds: list[Any] = (
        [None] if max_delay is None else values.reals("max_delay", max_delay, math.inf)
    )
    bounded = [name for name in names if models.named(name).has_delay] or names
    settings = [
        (name, bound) for name in names for bound in (bounds if name in bounded else [None])
    ]
    if (count := math.prod(map(len, lists.values())) * len(settings)) > MAX_SWEEP:
        longest = max(lists | {"max_delay": bounds}, key=lambda name: len(lists.get(name, bounds)))
        raise checks.BadValue(
            longest, f"makes a sweep of {count:,} cases; the limit is {MAX_SWEEP}"
        )
    nets = [
        Network(**dict(zip(lists, each, strict=True)))
        for each in itertools.product(*lists.values())
    ]
    found = [Question(net, *setting) for net in nets for setting in settings]
    for question in found:
        models.choose(*question)
    return found


def loads(text: str) -> np.ndarray:
    """One load has no axis, as in Python."""
    found = np.array(values.reals("lambda_p", text), float).squeeze()
    checks.probabilities("lambda_p", found)
    return found


def loads_or_points(given: SimpleNamespace) -> dict[str, Any]:
    text, points = given.lambda_p, getattr(given, "points", None)
    if text is not None and points is not None:
        raise checks.BadValue("points", "cannot go with --lambda-p, which lists the loads itself")
    return numbers(points=points) if text is None else {"lambda_p": loads(text)}


def numbers(**texts: str | None) -> dict[str, Any]:
    """The flags that were given, each as one number."""
    return {name: values.one(name, text) for name, text in texts.items() if text is not None}


def method(methods: flags.Methods, model: str, seed_has_other_use: bool = False) -> Method:
    """A flag that the method would ignore is a mistake, and is refused."""
    given = {name: v for name, v in vars(methods).items() if v is not None and v is not False}
    default = None if "method" in given else default_method(models.named(model))._name
    name = given.pop("method", default).lower()
    checks.one_of("method", name, _METHODS)
    if seed_has_other_use and name != "gradient":
        given.pop("seed", None)
    for setting in given:
        if setting not in _settings(name):
            takers = " or ".join(other for other in _METHODS if setting in _settings(other))
            raise checks.BadValue(setting, f"needs --method {takers}; the method here is {name}")
    given |= numbers(**{name: text for name, text in given.items() if name not in _NOT_NUMBERS})
    chosen: Method = getattr(ccrn, _METHODS[name])(**given)
    return chosen


def _settings(method: str) -> list[str]:
    return [field.name for field in dataclasses.fields(getattr(ccrn, _METHODS[method]))]


def policy(policies: flags.Policies, net: Network, lambda_p: np.ndarray) -> Policy:
    constants = numbers(a=policies.a, b=policies.b)
    if policies.policy is not None and not constants:
        return ccrn.read_policy(policies.policy, net, lambda_p)
    if policies.policy is None and len(constants) == 2:
        return Policy(**constants)
    raise checks.BadValue("policy", "FILE, or else both -a and -b, must give the policy")
