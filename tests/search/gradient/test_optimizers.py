"""Optax's optimisers, and what compiling them costs."""

import gc
import inspect
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ccrn_jax as ccrn
from ccrn_jax.search.gradient import ascent, optimizers
from samples import assert_close

NET = ccrn.Network(1, 1)
ADVERSARY = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
UNUSUAL = {
    "lookahead": optax.lookahead(optax.adam(0.1), 5, 0.5),
    "sophia": optax.contrib.sophia(0.05, weight_decay=0, gamma=1),
    "sam": optax.contrib.sam(optax.adam(0.1), ADVERSARY),
    "opaque sam": optax.contrib.sam(optax.adam(0.1), ADVERSARY, opaque_mode=True),
    "sam in a chain": optax.chain(optax.clip(1), optax.contrib.sam(optax.adam(0.1), ADVERSARY)),
    "injected": optax.inject_hyperparams(optax.adam)(0.1),
    "noisy": optax.noisy_sgd(0.1, eta=1e-12, key=0),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_each_finds_a_planted_minimum(x64, name):
    rule, target = optimizers.rule(UNUSUAL[name]), np.array([0.3, 1.5, -1])

    def loss(theta):
        return ((theta - target) ** 2).sum()

    def step(_, point):
        return rule.step(0.1, *point, *jax.value_and_grad(loss)(point[0]), loss)

    start = jnp.full(3, 0.5)
    theta, _ = jax.lax.fori_loop(0, 400, step, (start, rule.init(0.1, start)))
    assert_close(theta, [0.3, 1, 0], 0.02)


@pytest.mark.parametrize(
    "name", ["lookahead", "sam", pytest.param("sophia", marks=pytest.mark.slow)]
)
def test_they_climb(name):
    best = ccrn.optimize(NET, 0.3, ccrn.Gradient(optimizer=UNUSUAL[name]))
    assert best.history[0] < best.mu_s - 1e-3
    assert_close(best.gap, 0, 1e-5)


def test_every_named_optimizer_takes_its_rate_as_data():
    functions = [each for _, each in inspect.getmembers(optax, inspect.isfunction)]
    named = [each for each in functions if each.__module__.endswith(".alias")]
    assert len(named) > 20
    for each in set(named) - {optax.noisy_sgd, optax.polyak_sgd}:
        assert optimizers.rule(each).optimizer is each


def test_a_new_rate_compiles_nothing(tmp_path, caplog):
    def climb(**settings):
        return ccrn.optimize(NET, 0.3, ccrn.Gradient(steps=5, **settings))

    slow = climb(optimizer=optax.adam, learning_rate=0.01)
    method = ccrn.Gradient(steps=5, optimizer=optax.adam, learning_rate=0.1)
    with jax.log_compiles():
        quick = ccrn.optimize(NET, 0.3, method)
        assert "Compiling" not in caplog.text
        built = climb(optimizer=optax.adam(0.1))
        assert "Compiling" in caplog.text
    assert quick.mu_s > slow.mu_s
    assert_close(quick.history, built.history, 1e-12)
    ccrn.save(quick, tmp_path / "quick.json")
    assert ccrn.load(tmp_path / "quick.json").method.learning_rate == 0.1


def test_old_programs_are_let_go(x64):
    client, kept, programs = jax.devices()[0].client, [], []
    for _ in range(ascent.MOST_KEPT + 2):
        kept.append(weakref.ref((optimizer := optax.sgd(0.1)).update))
        settings = ascent.Settings("full", optimizers.rule(optimizer))
        ascent.begin(settings, 0.1, np.ones((1, 2)), np.zeros(1, int), np.ones(1, bool))
        gc.collect()
        programs.append(len(client.live_executables()))
    assert [each() is None for each in kept] == [True] * 2 + [False] * ascent.MOST_KEPT
    assert programs[-1] <= programs[-3]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": optax.adam}, "with a learning_rate"),
        ({"optimizer": optax.adam(0.1), "learning_rate": 0.1}, "needs a function"),
        ({"learning_rate": 0}, "learning_rate must be"),
        ({"optimizer": float, "learning_rate": 0.1}, "cannot take a compiled step"),
        (
            {"optimizer": optax.multi_transform({"a": optax.sgd(1)}, {"a": "a"})},
            "one vector of parameters",
        ),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        ccrn.optimize(NET, 0.3, ccrn.Gradient(**settings))
