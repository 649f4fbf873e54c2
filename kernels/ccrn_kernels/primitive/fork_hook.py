"""Finds out, in each forked child, whether XLA had started in its parent.

Importing this module installs the hook. It does not import JAX, so that it can be in place from the
package's first import.
"""

import os
import sys

from ccrn_kernels.execution import forks


def _in_child() -> None:
    # JAX has no public way to ask this, and its private function takes a lock that may be held.
    bridge = sys.modules.get("jax._src.xla_bridge")
    if getattr(bridge, "_backends", None):
        forks.note_xla_threads_lost()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
