"""What the README and docs/protocol.md say of the paper's model beside the real protocol."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ccrn_jax as ccrn
import dense
from samples import assert_close


def protocols_mu_s(net, policy, load, levels):
    """From the chain of all three queues, with so many levels of the primary one."""
    *moves, own = dense.slots(net, policy.a, policy.b)
    served, kept, idle = map(sparse.csr_array, moves)
    arrive = (1 - load) * np.eye(levels) + load * np.eye(levels, k=1)
    arrive[-1, -1] = 1
    empty = (np.arange(levels) == 0)[:, None]
    chain = (
        sparse.kron(arrive * empty, idle, "csr")
        + sparse.kron(arrive * ~empty, kept, "csr")
        + sparse.kron(np.eye(levels, k=-1) @ arrive, served, "csr")
    )
    balance = (sparse.eye_array(chain.shape[0]) - chain).T.tocsc()
    # Each state's probability as a multiple of the empty state's.
    others = spsolve(balance[1:, 1:], -balance[1:, :1].toarray().ravel())
    pi = np.append(1, others) / (1 + others.sum())
    return pi[: len(own)] @ own


def test_with_a_small_battery_the_papers_optimum_is_too_high():
    net = ccrn.Network(3, 3)
    loads = [0.1, 0.25, 0.29]
    paper = ccrn.optimize(net, loads)
    real = ccrn.optimize(net, loads, "branch", "coupled")
    assert_close((paper.mu_s / real.mu_s).round(2), [1.09, 1.27, 2.77], 0)
    assert (real.mu_s + real.gap < paper.mu_s).all()  # so no policy at all reaches it


def test_with_a_large_battery_it_can_be_too_low():
    net = ccrn.Network(30, 5)
    paper = ccrn.optimize(net, 0.2)
    real = ccrn.optimize(net, 0.2, "branch", "coupled")
    assert f"{paper.mu_s:.6f} {real.mu_s:.6f}" == "0.343854 0.344573"
    assert paper.gap == 0
    assert_close(dense.rates(net, paper.policy.a, paper.policy.b, paper.rho)[1], paper.mu_s, 1e-12)
    assert_close(protocols_mu_s(net, real.policy, 0.2, levels=45), real.mu_s, 1e-9)


def test_at_light_and_heavy_loads_it_is_too_high_there_too():
    net = ccrn.Network(30, 5)
    loads = [0.1, 0.25]
    real = ccrn.optimize(net, loads, model="coupled")
    assert (real.mu_s + real.gap < ccrn.optimize(net, loads).mu_s).all()
