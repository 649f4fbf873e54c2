"""Two services that JAX has no public form of. Each has a way to go on if JAX drops it."""

import contextlib
import pkgutil

import jax


def outside_any_trace() -> contextlib.AbstractContextManager[None]:
    """A context in which JAX computes with concrete values at once, under an outer `jit` too."""
    try:
        return jax.core.eval_context()
    except AttributeError:
        # This public form also folds constants in whatever is traced inside it, one by one.
        return jax.ensure_compile_time_eval()


def unpack_cache_entry(content: bytes) -> bytes:
    """An entry of JAX's cache of compiled programs, decompressed; or as it is, if JAX cannot.

    Raises:
        Exception: of the compressor's own class, if the entry is damaged.
    """
    try:
        decompress = pkgutil.resolve_name("jax._src.compilation_cache:decompress_executable")
    except (ImportError, AttributeError):
        return content
    return decompress(content)
