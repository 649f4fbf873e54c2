import gc
import json
import os
import shlex
import signal
from typing import NamedTuple

import hypothesis
import jax
import pytest

from ccrn_jax import cli
from ccrn_kernels.native import loader
from ccrn_kernels.primitive.backend import cpu_backend

# Compiling is most of the tests' time. The processes that they start inherit this.
quickly = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", quickly)
if quickly and jax.__version_info__ < (0, 11):  # XLA stops at a flag that it does not know
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
# A background job starts with Ctrl-C ignored, and would pass that on to the processes it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
DEFAULT_BACKEND = cpu_backend()[0]

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.register_profile(
    "deep",
    hypothesis.settings.get_profile("quick"),
    max_examples=500,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(params=["native", "xla"])
def backend(request):
    """Runs a test on each back end."""
    if request.param == "native" and DEFAULT_BACKEND != "native":
        pytest.skip("the SIMD kernel is not in use")
    return request.param


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request, monkeypatch):
    if DEFAULT_BACKEND != "native":
        pytest.skip("the SIMD kernel is not in use")
    monkeypatch.setenv("CCRN_SIMD", request.param)
    try:
        assert loader.instruction_set()[0] == request.param
        yield
    except ValueError:
        pytest.skip(f"this processor or this build has no {request.param}")
    finally:
        monkeypatch.undo()
        loader.instruction_set()


def _wanted(item):
    callspec = getattr(item, "callspec", None)
    return callspec.params.get("backend", DEFAULT_BACKEND) if callspec else DEFAULT_BACKEND


@pytest.fixture(autouse=True)
def _on_its_backend(request):
    wanted = _wanted(request.node)
    if wanted != cpu_backend()[0] and DEFAULT_BACKEND == "native":
        os.environ["CCRN_BACKEND"] = wanted
        jax.clear_caches()  # the choice is made when a function is traced


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each change of back end compiles everything again, so the tests of one run together."""
    for item in items:
        if item.get_closest_marker("slow_on_xla") and _wanted(item).startswith("xla"):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: (_wanted(item) != DEFAULT_BACKEND, _wanted(item)))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="session")
def _own_compilation_cache(tmp_path_factory):
    """Commands that the tests start share one cache, which is not the user's."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(shared / "compiled")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda command: Outcome(cli.run(shlex.split(command)), *capsys.readouterr())
