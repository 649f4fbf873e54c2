import ast
from pathlib import Path

import ccrn_jax
import ccrn_kernels
from samples import TESTS

# Each may import those before it.
LAYERS = ["version", "checks", "files", "model", "text", "progress", "analysis", "runtime"]
LAYERS += ["search", "formats", "report", "cli", "__main__"]
ROOT = Path(ccrn_jax.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = Path(path.relative_to(ROOT).parts[0]).stem
        allowed = set(LAYERS[: LAYERS.index(layer) + 1])
        if layer == "runtime":
            allowed -= {"model", "analysis"}
        used = {name.split(".")[1] for name in imports(path) if name.startswith("ccrn_jax.")}
        assert used <= allowed, path
    for path in Path(ccrn_kernels.__file__).parent.rglob("*.py"):
        assert not any(name.startswith("ccrn_jax") for name in imports(path)), path


def test_a_method_knows_no_model_and_the_simulator_no_slot():
    def uses(folder, *modules):
        names = (name for path in (ROOT / folder).rglob("*.py") for name in imports(path))
        return [name for name in names if name.removeprefix("ccrn_jax.").startswith(modules)]

    assert uses("analysis", "analysis.coupled")
    for folder in ("search", "formats", "report", "cli", "analysis/simulation"):
        assert not uses(folder, "analysis.coupled", "analysis.decoupled")
    assert not uses("analysis/coupled", "analysis.decoupled")
    assert not uses("analysis/simulation", "model.slot")


def test_nothing_asks_for_a_models_name_or_an_arrays_library():
    for path in ROOT.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert "__array_namespace__" not in text, path
        comparisons = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Compare))
        assert not any("coupled'" in ast.unparse(node) for node in comparisons), path


def test_the_tests_mirror_the_packages():
    for package in ROOT.rglob("*/__init__.py"):
        assert list((TESTS / package.parent.relative_to(ROOT)).rglob("test_*.py")), package


def test_the_released_names_stay():
    names = """Network Policy transition_matrix stationary service_rates evaluate optimize region
        simulate compare Exact Grid Gradient LinearProgram Rates OperatingPoint Optimum Region
        Simulation Comparison plot_regions read_policy queues Queues Branch
        sweep Sweep save load plot_sweep plot_style"""
    assert set(ccrn_jax.__all__) == set(names.split())
    assert all(callable(getattr(ccrn_jax, name)) for name in ccrn_jax.__all__)
