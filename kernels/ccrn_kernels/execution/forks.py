"""Refuses compiled work in a process that was forked after XLA had started.

Such a process has none of XLA's threads, and would wait for them for ever. `primitive/fork_hook.py`
finds out at each fork whether that is so. Neither module imports JAX.
"""

_xla_threads_lost = False


def note_xla_threads_lost() -> None:
    """Makes `require_xla` fail for the rest of this process's life."""
    global _xla_threads_lost
    _xla_threads_lost = True


def require_xla() -> None:
    """Call this before compiled work. The C++ kernel on NumPy arrays needs no such check.

    Raises:
        RuntimeError: if that work would hang.
    """
    if _xla_threads_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, so compiled work would hang in it. "
            'Start processes with the spawn method: multiprocessing.get_context("spawn").Pool(), '
            "or that context as the mp_context of a ProcessPoolExecutor"
        )
