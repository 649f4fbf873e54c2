"""Each program of the paper, at the ρ of a policy, holds for that policy and gives its rates."""

import math

import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.analysis.paper_slot.linear_programs import formulations
from ccrn_jax.model.state_order import to_states
from samples import assert_close


@pytest.mark.parametrize(
    ("formulation", "M", "N", "rho"),
    [
        (formulations.p1_star, 3, math.inf, 0.4),
        (formulations.p2_star, math.inf, 3, 0.2),
        (formulations.p3, math.inf, 3, 0.7),
        (formulations.occupation_program, 2, 3, 0.4),
    ],
)
def test_a_policy_solves_its_program(formulation, M, N, rho):
    net = ccrn.Network(M, N, delta=0.45)
    a, b = np.random.default_rng(0).uniform(0.1, 0.9, (2, *net.shape))
    if N < math.inf:
        a[:, N] = 0
        b[:, 0] = 1
    policy = ccrn.Policy(a, b)
    pi = ccrn.stationary(net, policy, rho)
    variables = np.concatenate([to_states(net, each) for each in (pi, a * pi, b * pi)])
    rates = ccrn.service_rates(net, policy, rho)

    for program in (formulation(net, rho), formulations.program_at(net, rho)):
        assert_close(program.balance @ variables, 0, 1e-14)
        assert_close(program.mu_s @ variables, rates.mu_s, 1e-14)
        assert_close(net.f_pd + program.admitted @ variables, rates.mu_p, 1e-14)
