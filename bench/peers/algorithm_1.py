"""The paper's Algorithm 1 as printed, in NumPy: for each policy, the μp of least residual."""

import numpy as np

from ccrn_jax import Network

STEP = 1e-3


def mu_s(net: Network, a: np.ndarray, b: np.ndarray, matrices: np.ndarray, load: float) -> float:
    """`matrices` are the policy's transition matrices for an idle slot and for a busy one."""
    idle, busy = matrices
    overheard, size = (1 - net.f_pd) * net.f_ps, len(idle)
    best = np.inf, 0.0
    for mu_p in np.arange(load + STEP, net.f_pd + overheard + STEP / 2, STEP):
        rho = load / mu_p
        balance = (rho * busy + (1 - rho) * idle).T - np.eye(size)
        balance[-1] = 1
        pi = np.linalg.solve(balance, np.eye(size)[-1]).reshape(a.shape)
        residual = abs(net.f_pd + overheard * (a * pi).sum() - mu_p)
        if residual < best[0]:
            sent = (b * pi)[1:].sum() + net.delta * (b * pi)[0].sum()
            best = residual, (1 - rho) * net.f_sd * sent
    return best[1]
