"""The product beside its peers, in one run on the same cores: `python bench [PART ...]`.

Answers are checked against each other before they are timed. Tables are printed as Markdown.
"""

import argparse
import importlib
import os
import platform
import re
from pathlib import Path

PARTS = ["solves", "small", "calls", "grid", "startup", "exact", "gradient", "methods", "protocol"]
PARTS += ["large", "branch", "sensing", "systems", "long", "scaling", "gpu", "sharing"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the peers spread their batches over the cores
    os.environ["JAX_COMPILATION_CACHE_DIR"] = ""  # so that a first call really compiles
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share a GPU

    from ccrn_jax.cli import machine

    print(f"{_processor()}; {', '.join(f'{k} {v}' for k, v in machine.facts().items() if v)}")
    for part in parts:
        print(f"\n## {part}", flush=True)
        importlib.import_module(f"parts.{part}").run()


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return named[1] if named else platform.machine()


if __name__ == "__main__":
    main()
