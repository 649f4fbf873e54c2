"""The command line in a process of its own."""

import json
import os
import subprocess
import sys


def start(arguments, folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "ccrn_jax", *arguments.split()],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The JSON that it prints."""
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return json.loads(output)
