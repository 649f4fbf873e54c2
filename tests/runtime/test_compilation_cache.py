"""The command's cache of compiled programs stays small, and mends itself."""

import os
import platform

import commands
from ccrn_jax.runtime import compilation_cache

SEARCH = "optimize -M 0 -N 1 --lambda-p 0.2 --method grid --json"


def test_it_is_trimmed_and_mended(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    own, other = (tmp_path / "ccrn-jax" / name for name in (platform.node(), "another-machine"))
    other.mkdir(parents=True)
    for age in range(1, 5):
        (path := other / f"jit_old-{age}-cache").touch()
        os.truncate(path, compilation_cache.MAX_BYTES * 2 // 5)  # a hole, which takes no space
        os.utime(path, (1e9 - age, 1e9 - age))

    def run():
        process = commands.start(SEARCH, tmp_path, XDG_CACHE_HOME=str(tmp_path))
        output, errors = process.communicate(timeout=240)
        assert (process.returncode, errors) == (0, "")
        return output

    first = run()
    assert {path.name for path in other.iterdir()} == {"jit_old-1-cache", "jit_old-2-cache"}

    (entry,) = own.glob("jit_step-*")
    (whole := own / "jit_step-another-cache").write_bytes(content := entry.read_bytes())
    entry.write_bytes(content[: len(content) // 2])
    assert run() == first
    assert entry.stat().st_size > 0.9 * len(content)
    assert whole.exists()
