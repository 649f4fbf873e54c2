"""Every search on a user's system: sound where it runs, and refused with a remedy elsewhere."""

import dataclasses
import itertools
import pickle
import warnings

import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.model.given import checked_system
from ccrn_jax.systems import Age, Multipacket, Secondaries
from played import Dense, Links, Paper, random_policies, random_system
from samples import assert_close

each_model = pytest.mark.parametrize("model", ["decoupled", "coupled"])


def corners(system):
    """Every policy of 0s and 1s."""
    free = np.array(checked_system(system)._free_entries())
    count = free.sum()
    a_and_b = np.zeros((2**count, *free.shape))
    a_and_b[:, free] = [*itertools.product((0, 1), repeat=count)]
    return ccrn.Policy(a_and_b[:, 0], a_and_b[:, 1])


def check_searches(seed, model, with_grid):
    system = random_system(seed, largest=5)
    with warnings.catch_warnings(record=True) as unsettled:
        warnings.simplefilter("always")
        branch = ccrn.region(system, method="branch", model=model, points=3)
    loads = branch.lambda_p
    every = ccrn.evaluate(system, corners(system), loads[:, None], model)
    assert branch.complete
    assert_close(branch.mu_s, every.mu_s.max(axis=1), 1e-9)
    assert (branch.stable == every.stable.any(axis=1)).all()
    if with_grid:
        grid = ccrn.optimize(system, loads, ccrn.Grid(2), model)
        assert grid.evaluated == every.mu_s.shape[1]
        assert_close(grid.mu_s, branch.mu_s, 1e-9)

    others = ccrn.Policy(*random_policies(seed, system, 200))
    best_known = np.maximum(
        branch.mu_s, ccrn.evaluate(system, others, loads[:, None], model).mu_s.max(1)
    )
    assert (branch.mu_s + branch.gap > best_known - 1e-9).all()
    if not unsettled:
        above = min(branch.lambda_p_max + 2e-6, 1)
        assert not ccrn.evaluate(system, others, above, model).stable.any()
    if with_grid or model == "coupled":
        default = ccrn.optimize(system, loads[:2], model=model)
        assert (default.mu_s + default.gap > best_known[:2] - 1e-9).all()
        assert (default.mu_s > best_known[:2] - 1e-3).all()


@each_model
@pytest.mark.parametrize("seed", [0, 6, 11])
def test_branch_on_random_systems(seed, model):
    check_searches(seed, model, with_grid=False)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("seed", range(12, 24))
def test_branch_equals_grid_on_random_systems(seed, model):
    check_searches(seed, model, with_grid=True)


@each_model
def test_the_paper_as_a_system_has_the_networks_region(model):
    ours, theirs = (
        ccrn.region(net, model=model, points=4) for net in (Paper(2, 2), ccrn.Network(2, 2))
    )
    assert ours.network == Paper(2, 2)
    assert_close(ours.lambda_p_max, theirs.lambda_p_max, 1e-7)
    assert_close(ours.mu_s[:3], theirs.mu_s[:3], 1e-6)
    assert_close(ours.gap[:3], theirs.gap[:3], 1e-6)


def test_a_region_whose_limit_moves_with_the_policy():
    """Gambling pays, but is stable only below the poor link's rate."""
    found = ccrn.region(Links(), [0.1, 0.3, 0.6 - 1e-9, 0.61], model="coupled")
    assert_close(found.lambda_p_max, 0.6, 1e-12)
    assert found.stable.tolist() == [True, True, True, False]
    assert found.converged[-1]
    assert found.policy.b[:2, 0].tolist() == [1, 0]
    assert_close(found.mu_s[:2], [Dense(Links()).coupled([0, 0], [1, 1], 0.1)[1], 0.25], 1e-9)


def test_the_highest_load_may_need_more_than_a_constant_policy():
    """The second state serves best with a no, and the first gets there only with a yes."""

    class Climb(ccrn.System):
        def start(self):
            return {"x": 0}

        def held(self, s):
            return 0

        def slot(self, s, now):
            if now.busy:
                climbs = now.choose()
                if now.chance([0.2, 0.7, 0.1][s.x]):
                    now.serve()
                s.x = min(s.x + climbs, 2)

    for model in ("coupled", "decoupled"):
        found = ccrn.region(Climb(), model=model, points=2)
        assert_close(found.lambda_p_max, 0.7, 1e-6)
        assert found.stable.all()


def test_a_highest_load_that_is_not_proved_comes_with_a_warning():
    class Guess(ccrn.System):
        def start(self):
            return {"side": 0}

        def sees(self, s):
            return {}

        def held(self, s):
            return 0

        def slot(self, s, now):
            if now.busy and now.choose() == s.side:
                now.serve()
            s.side = now.chance(0.25)

    with pytest.warns(UserWarning, match=r"lambda_p_max = 0.75 .* None is stable above 1,"):
        found = ccrn.region(Guess(), method="branch", model="coupled", points=2)
    assert found.stable.all()
    assert found.policy.a.shape == (2,)


@pytest.mark.slow
def test_a_supremum_at_the_edge_of_stability_is_approached_from_the_stable_side():
    """Sending in every slot that has energy would give δ·0.8, and it starves the primary user."""
    system = Multipacket(M=2, N=1, delta=0.9, f_pd_both=0.1, f_sd_both=0.8)
    best = ccrn.optimize(system, 0.13, model="coupled")
    assert best.stable
    assert 0 <= best.gap < 2e-3
    assert 100 < best.primary_delay < np.inf
    assert not ccrn.evaluate(system, ccrn.Policy(0, 0), 0.13, "coupled").stable
    bounded = ccrn.optimize(system, 0.13, model="coupled", max_delay=20)
    assert bounded.primary_delay <= 20
    assert bounded.mu_s + bounded.gap < best.mu_s


def test_exact_says_so_where_its_bound_is_out_of_reach():
    system = Multipacket(M=1, N=1, delta=0.9, f_pd_both=0.1, f_sd_both=0.8)
    best = ccrn.optimize(system, 0.22)
    assert not best.complete
    assert best.mu_s >= ccrn.evaluate(system, corners(system), 0.22).mu_s.max() - 1e-12
    assert best.gap > 1e-7


@pytest.mark.parametrize("levels", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_a_grid_leaves_out_a_choice_that_is_never_made(levels):
    best = ccrn.optimize(Links(risk=0.5), 0.15, ccrn.Grid(levels), "coupled")
    b = np.array([*itertools.product(np.linspace(0, 1, levels), repeat=2)])
    every = ccrn.evaluate(Links(risk=0.5), ccrn.Policy(0, b), 0.15, "coupled")
    assert best.evaluated == levels**2
    assert_close(best.mu_s, every.mu_s.max(), 1e-12)


@pytest.mark.parametrize(
    ("system", "method", "words"),
    [
        (Age(M=1, N=1, oldest=2), "exact", "sees the whole state; use grid, gradient or branch"),
        (Age(M=1, N=1, oldest=2), "lp", "paper's slot; use grid, gradient or branch"),
        (Paper(1, 1), "lp", "paper's slot; use exact"),
        (Links(), ccrn.Grid(family="battery"), "a variable of that name; use full or identical"),
        (Multipacket(M=1, N=1), ccrn.Grid(family="threshold"), "use full or identical"),
    ],
)
def test_what_is_not_sound_names_what_to_use(system, method, words):
    with pytest.raises(ValueError, match=words):
        ccrn.optimize(system, 0.1, method)


def test_a_sweep_takes_any_field():
    swept = ccrn.sweep(
        Secondaries(M=1, N=0), 0.1, policy=lambda net: ccrn.Policy(0, 1 / net.K), K=[1, 2]
    )
    assert [each.network for each in swept] == [Secondaries(M=1, N=0, K=K) for K in (1, 2)]
    assert swept[1].mu_s > swept[0].mu_s
    with pytest.raises(ValueError, match="p_fa cannot be swept; these can: good, poor, risk"):
        ccrn.sweep(Links(), 0.1, p_fa=[0.1])
    with pytest.raises(ValueError, match="has only its table of moves, so sweep your class"):
        ccrn.sweep(pickle.loads(pickle.dumps(checked_system(Links()))), 0.1, risk=[0.1])

    @dataclasses.dataclass(frozen=True)
    class Rows(Links):
        rates: tuple = (0.1, 0.2)

    swept = ccrn.sweep(Rows(), 0.1, policy=ccrn.Policy(0, 0), rates=[(1, 2), (3, 4)])
    assert swept.to_pandas()["rates"].tolist() == ["(1, 2)", "(3, 4)"]


@pytest.mark.slow
def test_compare():
    parts = ccrn.compare(Multipacket(M=1, N=1), [0.15], ["exact", "gradient", "branch"])
    assert_close(
        [part.region.mu_s[0] for part in parts.values()], parts["exact"].region.mu_s[0], 1e-6
    )


def test_a_checkpoint_is_refused_once_the_rules_have_changed(tmp_path):
    def named_alike(bonus):
        @dataclasses.dataclass(frozen=True)
        class Mine(Links):
            def slot(self, s, now):
                super().slot(s, now)
                if now.chance(bonus):
                    now.deliver()

        return Mine()

    method = ccrn.Grid(2, checkpoint=tmp_path / "state.json", time_limit=60)
    first = ccrn.optimize(named_alike(0.1), 0.1, method, "coupled")
    assert ccrn.optimize(named_alike(0.1), 0.1, method, "coupled").mu_s == first.mu_s
    with pytest.raises(ValueError, match="the rules of the system have changed"):
        ccrn.optimize(named_alike(0.1 + 1e-15), 0.1, method, "coupled")


@pytest.mark.slow
def test_workers_need_no_class_of_the_users():
    class Local(Paper):
        def __reduce__(self):
            raise TypeError("it must stay in this process")

    found = ccrn.optimize(Local(2, 2), 0.2, ccrn.Grid(2, workers=1), "coupled")
    assert_close(found.mu_s, ccrn.optimize(ccrn.Network(2, 2), 0.2, "branch", "coupled").mu_s, 1e-9)
