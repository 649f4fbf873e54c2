"""The ready systems, against values from a separate implementation."""

import json
from pathlib import Path

import pytest

import ccrn_jax as ccrn
from ccrn_jax import systems
from played import Paper
from samples import assert_close

CASES = json.loads((Path(ccrn.__file__).parent / "reference" / "systems.json").read_text())


def system_of(case):
    if case["system"] == "Paper":
        return Paper(case["parameters"]["M"], case["parameters"]["N"])
    return getattr(systems, case["system"])(**case["parameters"])


def name_of(case):
    return f"{case['system']}-{case['states']}-{case['lambda_p']}"


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_operating_points(backend, case):
    system, policy = system_of(case), ccrn.Policy(case["a"], case["b"])
    assert len(system.states) == case["states"]
    for model in ("decoupled", "coupled"):
        point, expected = ccrn.evaluate(system, policy, case["lambda_p"], model), case[model]
        assert point.stable == expected["stable"]
        assert_close([point.rho, point.mu_s], [expected["rho"], expected["mu_s"]], 1e-10)
    if point.stable and backend == "native":
        assert point.primary_delay == pytest.approx(expected["primary_delay"], rel=1e-10)
        means = ccrn.queues(system, policy, case["lambda_p"]).means
        assert means == pytest.approx(expected["means"], abs=1e-10)


@pytest.mark.parametrize(
    "method", [ccrn.Branch(2), pytest.param(ccrn.Grid(2), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", [case for case in CASES if "policies" in case], ids=name_of)
def test_the_best_of_two_levels(case, method):
    best = ccrn.optimize(system_of(case), case["lambda_p"], method, "coupled")
    assert best.complete
    assert_close(best.mu_s, case["best_of_two_levels"], 1e-10)
    assert isinstance(method, ccrn.Branch) or best.evaluated == case["policies"]


@pytest.mark.parametrize("name", systems.__all__)
@pytest.mark.parametrize("fields", [{"N": -1}, {"N": 1.5}, {"M": -1}, {"M": 0.5}, {"delta": 2}])
def test_bad_fields(name, fields):
    with pytest.raises(ValueError, match=r"N must be|negative|not whole|no probability"):
        ccrn.evaluate(getattr(systems, name)(**fields), ccrn.Policy(1, 0), 0.1)
