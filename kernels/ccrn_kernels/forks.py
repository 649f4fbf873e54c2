"""A process that is forked after XLA has started has none of its threads, and would wait for them.

This module imports no JAX, so that a package can have it in place from its first import.
"""

import os
import sys

_threads_lost = False


def require_xla() -> None:
    """Call this before compiled work. The C++ kernel on NumPy arrays needs no such check."""
    if _threads_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, so compiled work would hang in it. "
            'Start processes with the spawn method: multiprocessing.get_context("spawn").Pool(), '
            "or that context as the mp_context of a ProcessPoolExecutor"
        )


def _in_child() -> None:
    global _threads_lost
    # JAX has no public way to ask this, and its private function takes a lock that may be held.
    _threads_lost = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
