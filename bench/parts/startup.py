"""Whole processes, from their second run on."""

import functools
import os
import subprocess
import sys
import tempfile

from measure import fastest, table

COMMANDS = {
    "start JAX and make one array": [
        "-c",
        "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()",
    ],
    "ccrn region -M 3 -N 3": ["-m", "ccrn_jax", "region", "-M", "3", "-N", "3"],
    "ccrn --help": ["-m", "ccrn_jax", "--help"],
}


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def start(arguments: list[str]) -> None:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        seconds = fastest({name: functools.partial(start, each) for name, each in COMMANDS.items()})
    bare = next(iter(seconds.values()))
    table(["process", "s", "ratio"], ([name, each, each / bare] for name, each in seconds.items()))
