import math

import pytest

import ccrn_jax as ccrn
from samples import assert_close, named, reference

DOMINANT = [case for case in reference("optima") if "inf" in named(case)]


@pytest.mark.parametrize("case", DOMINANT, ids=named)
def test_reference_optima_of_the_dominant_systems(case):
    best = ccrn.region(case["net"], case["lambda_p"], ccrn.LinearProgram())
    assert best.complete
    assert_close(best.mu_s, case["mu_s"], 1e-6)
    assert_close(best.lambda_p_max, case["lambda_p_max"], 1e-6)
    assert_close(ccrn.evaluate(case["net"], best.policy, best.lambda_p).mu_s, best.mu_s, 1e-6)


def test_the_energy_limit_cuts_the_region_short():
    limited = ccrn.LinearProgram(energy_limited=True)
    best = ccrn.region(ccrn.Network(math.inf, 10), [0.1, 0.25, 0.28, 0.3], limited)
    assert best.stable.tolist() == [True, True, True, False]
    assert_close(best.gap[:3], 0, 1e-6)
    assert best.lambda_p_max == pytest.approx(0.5 * 0.58, abs=1e-5)  # ρ = 1 - δ, μp = f_pd + c
    with pytest.raises(ValueError, match="energy_limited needs M = inf"):
        ccrn.optimize(ccrn.Network(3, 3), 0.1, limited)
