"""Every kind of result in one form, from which the tables and the files are made."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrn_jax.analysis.results import Queues
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, written_out
from ccrn_jax.search.results import Optimum, Region

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """The results for one network, model and method."""

    network: Network
    settings: dict[str, Any]  # what else was asked
    summary: dict[str, Any]  # results that hold for all loads
    columns: dict[str, Any]  # results with the shape of `lambda_p`, which is the first
    policy: Policy  # one for each load, or one for all
    history: np.ndarray | None = None
    distribution: np.ndarray | None = None  # of (battery, relay) at each load

    @property
    def loads(self) -> int:
        return np.size(self.columns["lambda_p"])

    @property
    def labels(self) -> dict[str, Any]:
        """What was asked, as flat names and values."""
        settings = dict(self.settings)
        method = dict(settings.pop("method", {}))
        settings |= {"method": method.pop("name", None)} | method
        return _present(vars(self.network) | settings)

    def by_state(self) -> dict[str, np.ndarray]:
        """a, b and any distribution, as (loads, M + 1, N + 1)."""
        arrays = _present(vars(self.policy) | {"distribution": self.distribution})
        shape = self.loads, *self.network.shape
        return {name: np.broadcast_to(values, shape) for name, values in arrays.items()}

    def with_columns(self, **columns: Any) -> "Case":
        return dataclasses.replace(self, columns=self.columns | columns)


def of_search(best: Optimum) -> Case:
    settings = {"model": best.model, "max_delay": best.max_delay, "method": best.method._settings()}
    summary = {"lambda_p_max": best.lambda_p_max} if isinstance(best, Region) else {}
    summary |= {"evaluated": best.evaluated, "complete": best.complete}
    summary |= _present({"solved": best.solved, "ruled_out": best.ruled_out})
    names = "lambda_p stable rho mu_p mu_s primary_delay delay_met gap converged bound".split()  # noqa: SIM905
    columns = _present({name: getattr(best, name) for name in names})
    return Case(best.network, settings, summary, columns, best.policy, best.history)


def of_comparison(name: str, part: "Comparison") -> Case:
    case = of_search(part.region)
    times = {"seconds": part.seconds, "compile_seconds": part.compile_seconds}
    return dataclasses.replace(
        case, settings={"name": name} | case.settings, summary=case.summary | times
    )


def of_policy(net: Network, policy: Policy, lambda_p: Any, result: Any, **settings: Any) -> Case:
    """For what `evaluate` and `simulate` return."""
    columns = {"lambda_p": np.asarray(lambda_p)} | _present(vars(result))
    return Case(net, settings, {}, columns, written_out(net, policy))


def of_queues(net: Network, policy: Policy, lambda_p: Any, found: Queues, lengths: list) -> Case:
    """With the primary queue's tail at these lengths."""
    means = dataclasses.replace(found, distribution=None, primary_tail=None)
    case = of_policy(net, policy, lambda_p, means)
    tail = {f"primary_above_{length}": found.primary_tail[..., length] for length in lengths}
    return dataclasses.replace(case.with_columns(**tail), distribution=found.distribution)


def tidy(cases: Sequence[Case]) -> dict[str, list]:
    """Columns with a row for each case and load. What a case lacks is NaN."""
    parts = [(case.labels, case.columns, case.summary) for case in cases]
    table: dict[str, list] = {}
    for group in zip(*parts, strict=True):
        for name in dict.fromkeys(name for values in group for name in values):
            table[name] = [
                cell
                for case, values in zip(cases, group, strict=True)
                for cell in np.broadcast_to(values.get(name, math.nan), case.loads).tolist()
            ]
    return table


def varying(labels: Sequence[dict[str, Any]]) -> list[str]:
    """The names on which some of these differ."""
    names = dict.fromkeys(name for each in labels for name in each)
    return [name for name in names if len({each.get(name) for each in labels}) > 1]


def _present(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
