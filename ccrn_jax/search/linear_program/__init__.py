"""The search by the paper's linear programs, which are in `analysis/paper_slot/linear_programs`."""

from ccrn_jax.search.linear_program.method import LinearProgram

__all__ = ["LinearProgram"]
