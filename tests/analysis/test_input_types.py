"""Input of any real type gives the answer for the same values in float64."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccrn_jax as ccrn
import ccrn_kernels
import dense
from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.parameters import PROBABILITIES
from samples import assert_close, seeds

FLOATS = [np.float64, np.float32, np.float16, jnp.bfloat16, jnp.float8_e4m3fn]
WHOLE = [np.int64, np.int8, np.uint8, np.bool_]
WEAK = [float, int, bool]  # JAX gives Python's numbers a weak type
TYPES = FLOATS + WHOLE + WEAK
real_types = st.sampled_from(TYPES)

NET = ccrn.Network(1, 1, f_rd=0.7)
GREEDY = ccrn.Policy(1, 0)


def drawn(rng, kind, shape=()):
    """Probabilities of this type. Its own arithmetic would round 1 - x, or a product of two."""
    values = rng.uniform(0.05, 0.95, shape)
    if kind in WEAK:
        return kind(values.flat[0] if kind is float else values.flat[0].round())
    return (values if kind in FLOATS else values.round()).astype(kind)


def rebuilt(like, leaves):
    """A network or a policy as JAX builds one, without its constructor."""
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def widened(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf).astype(np.float64), tree)


def rates(net, policy, rho):
    found = ccrn.service_rates(net, policy, rho)
    return found.mu_p, found.mu_s


@pytest.mark.parametrize("name", ["f_pd", pytest.param("p_md", marks=pytest.mark.slow_on_xla)])
def test_a_traced_float32_parameter(backend, x64, name):
    def mu_s(value):
        return ccrn.evaluate(ccrn.Network(2, 2, **{name: value}), GREEDY, 0.1).mu_s

    net = ccrn.Network(2, 2, **{name: 0.25})
    expected = dense.operating_point(net, 1, 0, 0.1, rates=dense.sensing_rates)[-1]
    assert_close(jax.jit(mu_s)(np.float32(0.25)), expected, 1e-12)
    if name == "f_pd":
        assert_close(expected, 0.3428, 5e-5)


@given(seed=seeds, kinds=st.lists(real_types, min_size=11, max_size=11))
def test_any_mixture_of_types(backend, seed, kinds):
    rng = np.random.default_rng(seed)
    net = rebuilt(NET, [drawn(rng, kind) for kind in kinds[:8]])
    policy = rebuilt(GREEDY, [drawn(rng, kind, NET.shape) for kind in kinds[8:10]])
    rho = drawn(rng, kinds[10])
    wide_net, wide_policy, wide_rho = widened((net, policy, rho))
    expected = dense.sensing_rates(wide_net, wide_policy.a, wide_policy.b, wide_rho)

    def under_vmap(net, policy, rho):
        """Traces every leaf as it is, but one compiled solve serves every mixture of types."""
        batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (net, policy, rho))
        return np.ravel(jax.vmap(rates)(*batch))

    with jax.enable_x64():
        assert_close(under_vmap(net, policy, rho), expected, 1e-13)
    if backend == "native":  # the other compiles again for each set of parameters that are 0
        assert_close(rates(net, policy, rho), expected, 1e-13)


@pytest.mark.parametrize("kind", [np.float32, jnp.bfloat16, np.int8, np.bool_, float, int])
@pytest.mark.parametrize("model", ["decoupled", "coupled"])
def test_every_traced_input_is_converted_before_any_arithmetic(x64, model, kind):
    """In the program, nothing but a conversion to float64 reads an input of another type."""
    rng = np.random.default_rng(0)

    def mu_s(parameters, a, b, load):
        net = ccrn.Network(1, 1, **parameters)
        return ccrn.evaluate(net, ccrn.Policy(a, b), load, model).mu_s

    parameters = {name: drawn(rng, kind) for name in PROBABILITIES}
    program = jax.make_jaxpr(mu_s)(parameters, *(drawn(rng, kind) for _ in range(3))).jaxpr
    narrow = [each for each in program.invars if each.aval.dtype != np.float64]
    readers = [step for step in program.eqns if any(x is y for x in step.invars for y in narrow)]
    assert len(readers) == (0 if kind is float else 11)
    for step in readers:
        assert step.primitive.name == "convert_element_type"
        assert step.params["new_dtype"] == np.float64


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("model", ["decoupled", "coupled"])
def test_a_gradient_is_the_float64_one_rounded_once(backend, x64, model):
    rng = np.random.default_rng(1)
    policy = rebuilt(GREEDY, [drawn(rng, kind, NET.shape) for kind in (np.float16, jnp.bfloat16)])
    arguments = np.float32(0.3), policy, np.float32(0.1)

    def mu_s(f_pd, policy, load):
        return ccrn.evaluate(ccrn.Network(1, 1, f_pd=f_pd), policy, load, model).mu_s

    value, slopes = jax.value_and_grad(mu_s, (0, 1, 2))(*arguments)
    wide_value, wide_slopes = jax.value_and_grad(mu_s, (0, 1, 2))(*widened(arguments))
    assert_close(value, mu_s(*widened(arguments)), 1e-14)
    assert value == wide_value
    for slope, wide in zip(*map(jax.tree.leaves, (slopes, wide_slopes)), strict=True):
        np.testing.assert_array_equal(slope, wide.astype(slope.dtype))


def test_tangents_may_be_numpy_or_python_numbers(x64):
    def mu_s(p_md, rho):
        return rates(ccrn.Network(1, 1, p_md=p_md), GREEDY, rho)[1]

    def expected(step):
        net = rebuilt(NET, [0.3, 0.4, 0.8, 0.5, 0.8, 0.0, 0.1 + step, 0.0])
        return dense.sensing_rates(net, 1, 0, 0.4 + 2 * step)[1]

    slope = jax.jvp(mu_s, (0.1, np.array(0.4)), (1.0, np.array(2.0)))[1]
    assert_close(slope, (expected(1e-6) - expected(-1e-6)) / 2e-6, 1e-9)


@pytest.mark.slow_on_xla
@given(seed=seeds, kind=st.sampled_from(FLOATS + WHOLE))
def test_the_kernel_takes_any_type(backend, seed, kind):
    diagonals = drawn(np.random.default_rng(seed), kind, (2, 3))
    up, down = widened(diagonals)
    expected = dense.long_run(np.diag(up[:-1], 1) + np.diag(down[1:], -1))

    def solve(diagonals):
        return ccrn_kernels.stationary(diagonals, (1, -1))

    assert_close(solve(diagonals), expected, 1e-14)
    with jax.enable_x64():
        assert_close(jax.vmap(solve)(diagonals[None])[0], expected, 1e-14)


@pytest.mark.slow_on_xla
def test_the_primitive_converts_its_own_operands(backend):
    choices = np.float32([0.1, 0.2, 0.3, 0.4]), np.int8([1, 0, 0, 1])
    weights = np.float16(0.3), np.float32(0.6)
    chain = slot_chain(ccrn.Network(1, 1))
    expected = chain.averages(*widened((choices, weights)), np.True_)
    in_jax = jax.tree.map(jnp.asarray, (choices, weights))
    assert_close(chain.averages(choices, weights, np.int8(1)), expected, 1e-15)
    assert_close(chain.averages(*in_jax, np.int8(1)), expected, 1e-15)


@pytest.mark.parametrize("kind", [*FLOATS, np.longdouble, Fraction, jnp.float32, jnp.float16])
def test_constructors_take_any_type(kind):
    net = ccrn.Network(kind(2), kind(1), f_pd=kind(0.25))
    assert vars(net) == vars(ccrn.Network(2, 1, f_pd=0.25))
    assert type(net.f_pd) is float
    point = ccrn.evaluate(net, ccrn.Policy(kind(0.5), [kind(0.75), 1]), kind(0.125))
    assert point.mu_s == ccrn.evaluate(net, ccrn.Policy(0.5, [0.75, 1]), 0.125).mu_s
    assert ccrn.Gradient(seed=kind(3), tolerance=kind(0.5)) == ccrn.Gradient(seed=3, tolerance=0.5)


def test_a_list_with_a_traced_entry_is_not_rounded_to_its_type(x64):
    def mu_s(rho):
        return rates(NET, GREEDY, [rho, 0.1])[1]

    assert_close(jax.jit(mu_s)(np.float16(0.5)), mu_s(0.5), 1e-15)


@pytest.mark.parametrize(
    ("value", "message"),
    [(0.5j, "f_pd must be a real number"), (np.full(4, 0.5), "f_pd must be one number")],
)
def test_what_is_not_one_real_number_is_refused(x64, value, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda f_pd: ccrn.Network(1, 1, f_pd=f_pd))(value)
    net = rebuilt(NET, [value, *jax.tree.leaves(NET)[1:]])
    for call in (rates, jax.jit(rates)):
        with pytest.raises(ValueError, match=message):
            call(net, GREEDY, 0.5)


@pytest.mark.parametrize("kind", [np.float32, jnp.float16])
def test_searches_and_the_simulator_convert_a_rebuilt_network(kind):
    narrow = jax.tree.map(kind, ccrn.Network(1, 1))
    wide = ccrn.Network(**vars(narrow))
    for call in (
        lambda net: ccrn.optimize(net, 0.2),
        lambda net: ccrn.region(net, points=3),
        lambda net: ccrn.compare(net, 0.2, ["exact"])["exact"].region,
        lambda net: ccrn.simulate(net, GREEDY, 0.1, slots=1000),
    ):
        found = call(narrow)
        np.testing.assert_array_equal(found.mu_s, call(wide).mu_s)
        assert type(found.network.f_pd) is float
