"""The paper's linear programs P1*, P2* and P3, and its Algorithms 2 and 3, which scan them over μp.

No number here comes from the banded solver or from the energy identity, so this route and `Exact`
check each other. The package imports SciPy, which is slow, so `paper_slot` does not import it.
"""

from ccrn_jax.analysis.paper_slot.linear_programs.algorithms import algorithms_2_and_3
from ccrn_jax.analysis.paper_slot.linear_programs.feasibility import lambda_p_max

__all__ = ["algorithms_2_and_3", "lambda_p_max"]
