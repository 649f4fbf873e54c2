"""`Gradient`: the settings of the gradient relaxation, and their checks.

Its step is in `relaxation.py`, and the run that repeats that step is in `multistart.py`.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool

from ccrn_jax import checks
from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.model import families
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_jax.search.gradient import optimizers, uncompiled
from ccrn_jax.search.gradient.effort import Effort
from ccrn_jax.search.gradient.multistart import Multistart
from ccrn_jax.search.gradient.optimizers import Optimizer
from ccrn_jax.search.gradient.state import Options, Settings
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_jax.search.polish import polished

MAX_STEPS = 100_000
MAX_VALUES = 1 << 26  # parameters over all starts and loads, and likewise entries of the history
MAX_STARTS = 10_000
_MAX_HOPS = 64


@dataclasses.dataclass(frozen=True)
class Gradient(Method):
    """The gradient relaxation: lets each probability take any value in [0, 1], and ascends μs.

    Each step takes JAX's gradient of μs, makes an optax update, and projects back onto the box of
    probabilities, for all starts and loads at once. The optimum that it finds may be a local one.

    Args:
        family: "full", "identical", "battery" or "relay".
        seed: of the starts, which are random and inside the box.
        steps: the most that a start may take.
        starts: how many for each load.
        optimizer: an optax transformation, as `optax.adam(0.1)`, or a function that makes one from
            `learning_rate`, as `optax.adam`. The default is Rprop, which uses only signs.
        tolerance: a start has converged when, to first order, no policy is better by more.
        time_limit: seconds after which to return the best so far, with its gap.
        hops: how many nearly tied admissions to try the other way, each with a new ascent, to leave
            a local optimum. None are tried where the model has an exact optimum, as the decoupled
            one has on the paper's network.
        learning_rate: for such a function, or Rprop's first step (0.1). A new rate compiles
            nothing, whereas each new transformation does.
        warm_start: whether to try the constant and the threshold policies first, and to ascend from
            the best of those and from the answers at neighbouring loads. A large network then gets
            fewer `starts`, `hops` and `steps`, and a wider `tolerance`. It is the default search of
            the coupled model, and needs the full family.

    Raises:
        ValueError: if a setting is out of range, or `optimizer` and `learning_rate` do not go
            together.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=1, N=1), 0.2, ccrn.Gradient(starts=2))
        >>> print(f"{best.mu_s:.4f}", best.converged)
        0.2562 True
    """

    family: str = "full"
    seed: int = 0
    steps: int = 300
    starts: int = 4
    optimizer: Optimizer | None = None
    tolerance: float = 1e-8
    _: dataclasses.KW_ONLY
    time_limit: float | None = None
    hops: int = 8
    learning_rate: float | None = None
    warm_start: bool = False

    _name = "gradient"
    _unit = "steps"
    _is_local = True

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, families.CONTINUOUS)
        fields = vars(self)  # the way to write to a frozen dataclass
        fields["seed"] = checks.whole("seed", self.seed, 0, 2**63 - 1)
        fields["steps"] = checks.whole("steps", self.steps, 1, MAX_STEPS)
        fields["starts"] = checks.whole("starts", self.starts, 1, MAX_STARTS)
        fields["hops"] = checks.whole("hops", self.hops, 0, _MAX_HOPS)
        fields["tolerance"] = checks.positive("tolerance", self.tolerance)
        if self.time_limit is not None:
            fields["time_limit"] = checks.positive("time_limit", self.time_limit)
        if self.learning_rate is not None:
            fields["learning_rate"] = checks.positive("learning_rate", self.learning_rate)
        self._check_optimizer_and_rate()
        checks.instance("warm_start", self.warm_start, bool)
        if self.warm_start and self.family != "full":
            raise checks.BadValue("warm_start", f"needs the full family; got {self.family}")

    def _check_optimizer_and_rate(self) -> None:
        """A transformation has its own rate, and a function that makes one must be given it."""
        if self.optimizer is None:
            return
        has_rate = self.learning_rate is not None
        if optimizers.is_transformation(self.optimizer):
            if has_rate:
                problem = "needs a function as the optimizer: optax.adam, and not optax.adam(0.1)"
                raise checks.BadValue("learning_rate", problem)
        elif not (has_rate and callable(self.optimizer)):
            allowed = "as optax.adam(0.1), or a function, as optax.adam, with a learning_rate"
            problem = f"must be an optax transformation, {allowed}; got {self.optimizer!r:.60}"
            raise checks.BadValue("optimizer", problem)

    def _solve(self, problem: Problem) -> Solution:
        effort = Effort(self.starts, self.starts, self.hops, self.steps, self.tolerance)
        if isinstance(problem.model, HasOptimum):
            effort = effort._replace(hops=0)
        if self.warm_start:
            effort = effort.affordable(problem)
        options = Options(
            settings=Settings(self.family, optimizers.rule(self.optimizer)),
            learning_rate=self.learning_rate or optimizers.DEFAULT_LEARNING_RATE,
            steps=effort.steps,
            tolerance=effort.tolerance,
        )
        is_default = self.warm_start and self.optimizer is None
        compiles = not (is_default and uncompiled.serves(problem.net, problem.model))
        found = Multistart(problem, options, self.seed, effort, self.warm_start, compiles).run()
        return polished(problem, found, np.full(len(problem.lambda_p), self.warm_start))

    def _converged(self, found: Solution, ceiling: PerLoad) -> Bool[np.ndarray, "loads"]:
        """An ascent that ends unstable proves nothing, and a policy at the ceiling needs none."""
        meets_ceiling = found.point.mu_s >= ceiling - self.tolerance
        return np.where(found.point.stable, found.converged | meets_ceiling, ceiling == NO_POLICY)

    def _check(self, system: Tabulated, model: Model, loads: int) -> None:
        if isinstance(self.optimizer, str):  # as `_from_settings` leaves it
            raise checks.BadValue("optimizer", "was not saved with the result; give it again")
        optimizers.rule(self.optimizer)  # refuses one that cannot take a step
        parameters = 2 * entries(system)  # at most
        _check_size("starts", self.starts, values=parameters * self.starts * loads)
        _check_size("steps", self.steps, values=self.steps * loads)

    def _settings(self) -> dict[str, object]:
        """The fields, with a word in place of the optimiser, since a function cannot be saved."""
        settings = super()._settings()
        if self.learning_rate is None:
            settings.pop("learning_rate", None)
        if not self.warm_start:
            settings.pop("warm_start", None)
        return settings | {"optimizer": "rprop" if self.optimizer is None else "custom"}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Method:
        """The method of a saved result. One with a custom optimiser can be read, but not run."""
        fields = settings.copy()
        fields["optimizer"] = None
        fields.setdefault("hops", 0)  # the first release had none
        method = cls(**fields)
        if settings["optimizer"] != "rprop":
            vars(method)["optimizer"] = settings["optimizer"]
        return method


def _check_size(name: str, setting: int, values: int) -> None:
    """Refuses a setting for which too many numbers would be held."""
    if values > MAX_VALUES:
        problem = f"needs {values:,} numbers here, and the limit is {MAX_VALUES:,}"
        raise checks.BadValue(name, f"= {setting} {problem}")
