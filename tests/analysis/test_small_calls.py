"""A small call takes short cuts, and gives just what a long batch does."""

import itertools
import math

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.systems import Multipacket
from ccrn_kernels.chains import chunked
from ccrn_kernels.execution.arrays import xp

CALLS = {
    "service_rates": ccrn.service_rates,
    "evaluate": ccrn.evaluate,
    "queues": ccrn.queues,
    "coupled": lambda *question: ccrn.evaluate(*question, "coupled"),
}
NETS = [
    ccrn.Network(2, 1),
    ccrn.Network(1, 3, p_md=0.1, listen_cost=0.2),
    ccrn.Network(math.inf, 2),
    ccrn.Network(2, math.inf),
    Multipacket(M=1, N=2),
]
# The batch axes of a, of b and of the load.
SHAPES = [((), (), ()), ((3,), (), ()), ((), (), (4,)), ((3, 1), (1,), (4,)), ((), (3,), (4, 1))]


@pytest.mark.parametrize("net", NETS, ids=str)
@pytest.mark.parametrize("name", CALLS)
def test_one_call_equals_chunks(name, net, monkeypatch):
    if name in ("coupled", "queues") and math.inf in (net.M, net.N):
        pytest.skip("the coupled model needs finite sizes")
    random = np.random.default_rng(0)
    for (of_a, of_b, of_load), most in itertools.product(SHAPES, [0.0, 0.2, 1.0]):
        policy = ccrn.Policy(random.random(of_a + net.shape), random.random((*of_b, 1, 1)))
        load = most * random.uniform(0.3, 1, of_load)
        at_once = jax.tree.leaves(CALLS[name](net, policy, load))
        with monkeypatch.context() as patched:
            patched.setattr(chunked, "is_one_plain_call", lambda *_: False)
            in_chunks = jax.tree.leaves(CALLS[name](net, policy, load))

        for actual, expected in zip(at_once, in_chunks, strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-13, strict=True)
            assert type(actual) is type(expected)
            assert actual.ndim == 0 or (actual.flags.writeable and actual.flags.c_contiguous)
        for one, other in itertools.combinations([*at_once, load], 2):
            assert not np.shares_memory(one, other)


def test_the_short_cuts_for_lone_numbers_are_numpys():
    numbers = [-math.inf, -1.0, 0.0, np.float64(0.5), math.inf, math.nan]
    for x, y in itertools.product(numbers, repeat=2):
        pairs = [(xp.maximum(x, y), np.maximum(x, y)), (xp.minimum(x, y), np.minimum(x, y))]
        pairs += [(xp.where(flag, x, y), np.where(flag, x, y)) for flag in (True, np.False_)]
        for actual, expected in pairs:
            np.testing.assert_array_equal(actual, expected, strict=True)
