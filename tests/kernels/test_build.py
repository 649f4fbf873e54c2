"""The kernel's build finds the compiler that is there, and each compiler accepts the source."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from samples import TESTS

KERNELS = TESTS.parent / "kernels"
TOOLS = {name: shutil.which(name) for name in ("cmake", "make", "as", "ld", "sh", "uname")}


@pytest.mark.skipif(not shutil.which("clang++"), reason="no Clang")
def test_clang_accepts_the_kernel():
    defined = ["-DCCRN_ISA=baseline", '-DCCRN_ISA_NAME=""', "-DCCRN_LANES=2"]
    strict = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-fsyntax-only"]
    sources = [KERNELS / "simd/kernel.cc", KERNELS / "simd/queue/solve.cc"]
    subprocess.run(["clang++", *defined, *strict, *sources], check=True)


@pytest.mark.skipif(not all(TOOLS.values()) or not shutil.which("g++"), reason="no build tools")
@pytest.mark.parametrize("chosen", [None, "no-such-compiler"])
def test_a_compiler_other_than_pythons_is_found_unless_one_was_chosen(tmp_path, chosen):
    (folder := tmp_path / "bin").mkdir()
    for name, path in TOOLS.items():
        (folder / name).symlink_to(path)
    (only := folder / "clang++-17").write_text(f'#!/bin/sh\nexec {shutil.which("g++")} "$@"\n')
    only.chmod(0o755)
    pythons = sysconfig.get_config_var("CXX").split()[0]  # as the build back end passes it
    places = ["-S", KERNELS, "-B", tmp_path / "build", f"-DPython_EXECUTABLE={sys.executable}"]
    configured = subprocess.run(
        [TOOLS["cmake"], *places],
        env=os.environ | {"PATH": str(folder), "CXX": chosen or pythons},
        capture_output=True,
        text=True,
    )
    assert (configured.returncode == 0) == (chosen is None), configured.stderr
    assert (str(only) in configured.stdout) == (chosen is None)
