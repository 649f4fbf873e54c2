"""The `ccrn` command: flags in, a library call, a report out.

`entry.py` starts and ends it, `commands.py` declares each command's flags, and `actions.py` does
the work. JAX is imported only once a command has its flags, so that help appears at once.
"""

from ccrn_jax.cli.entry import main, run

__all__ = ["main", "run"]
