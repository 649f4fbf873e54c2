"""From the text of flags to the library's objects."""

import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.cli import flags, values
from ccrn_jax.formats.policy_files import PolicyFile
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import SIZES
from ccrn_jax.model.policy import Policy
from ccrn_jax.search import sweeps
from ccrn_jax.search.api import METHODS, default_method, method_named
from ccrn_jax.search.method import Method

MAX_SWEEP = 200
_NOT_NUMBERS = ("family", "energy_limited", "checkpoint", "scheduler")


class Question(NamedTuple):
    """The arguments of `sweep`, and the cases that they make."""

    net: Network
    swept: dict[str, Any]
    cases: list[sweeps.Combination]


def question(given: SimpleNamespace, file: PolicyFile | None = None) -> Question:
    model, max_delay = getattr(given, "model", models.DEFAULT), getattr(given, "max_delay", None)
    lists: dict[str, Any] = {
        name: (values.several if name in SIZES else values.reals)(name, text)
        for name, text in vars(given.networks).items()
        if text is not None
    }
    for name in (name for name in SIZES if name not in lists):
        if file is None:
            raise ValueError(f"Missing option '-{name}'.")
        lists[name] = [file.size(name)]
    net = Network(**{name: each[0] for name, each in lists.items()})
    names = [name.strip().lower() for name in model.split(",")]
    bounds = None if max_delay is None else values.reals("max_delay", max_delay, math.inf)
    cases = sweeps.combinations(net, names, bounds, lists, MAX_SWEEP)
    return Question(net, lists | {"model": names, "max_delay": bounds}, cases)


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
    default = None if "method" in given else default_method(models.named(model)())._name
    name = given.pop("method", default).lower()
    checks.one_of("method", name, METHODS)
    if seed_has_other_use and name != "gradient":
        given.pop("seed", None)
    for setting in given:
        if setting not in _settings(name):
            takers = " or ".join(other for other in METHODS if setting in _settings(other))
            raise checks.BadValue(setting, f"needs --method {takers}; the method here is {name}")
    given |= numbers(**{name: text for name, text in given.items() if name not in _NOT_NUMBERS})
    chosen: Method = method_named(name)(**given)
    return chosen


def _settings(method: str) -> list[str]:
    return [field.name for field in dataclasses.fields(method_named(method))]


def policy(given: SimpleNamespace, lambda_p: np.ndarray) -> tuple[Question, Callable[..., Policy]]:
    """With the policy for each of its networks."""
    path, constants = given.policies.policy, numbers(a=given.policies.a, b=given.policies.b)
    if path is not None and not constants:
        file = PolicyFile(path)
        return question(given, file), lambda net: file.policy(net, lambda_p)
    if path is None and len(constants) == 2:
        return question(given), lambda _: Policy(**constants)
    raise checks.BadValue("policy", "FILE, or else both -a and -b, must give the policy")
