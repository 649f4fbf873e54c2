"""The reference files, and random networks and policies."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

import ccrn_jax as ccrn

TESTS = Path(__file__).parents[1]
REFERENCES = Path(ccrn.__file__).parent / "reference"


def reference(name):
    """Its cases, each with `net` and, if it has one, `policy`."""
    cases = json.loads((REFERENCES / f"{name}.json").read_text())
    for case in cases:
        case["net"] = ccrn.Network(**{k: float(value) for k, value in case["network"].items()})
        if "a" in case:
            case["policy"] = ccrn.Policy(case["a"], case["b"])
    return cases


def named(case):
    return f"M={case['net'].M},N={case['net'].N}"


with_gpu_forms = pytest.mark.parametrize("backend", ["native", "xla", "xla-gpu"], indirect=True)
seeds = st.integers(0, 2**32)
inner = st.integers(2, 98).map(lambda percent: percent / 100)
probabilities = st.one_of(inner, inner, inner, st.sampled_from([0.0, 1.0]))


def networks(M=(0, 1, 2, 3, 5), N=(0, 1, 2, 3, 5), each=probabilities):
    sizes = {"M": st.sampled_from(M), "N": st.sampled_from(N)}
    return st.builds(ccrn.Network, **sizes, f_pd=each, f_ps=each, f_sd=each, delta=each)


def random_network(seed, M, N):
    return ccrn.Network(M, N, *np.random.default_rng(seed).uniform(0.15, 0.85, 4))


def random_policy(seed, net, batch=(), pure=0.0):
    """A share `pure` of its entries are exactly 0 or 1."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.05, 0.95, (2, *batch, *net.shape))
    return ccrn.Policy(*np.where(rng.random(values.shape) < pure, values.round(), values))


def assert_close(actual, expected, tolerance):
    """With NaN equal to None."""
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=0, atol=tolerance)
