import ast
from pathlib import Path

import ccrn_jax
import ccrn_kernels

LAYERS = ["checks", "files", "model", "analysis", "runtime", "search", "report", "cli", "__main__"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    root = Path(ccrn_jax.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = Path(path.relative_to(root).parts[0]).stem
        allowed = {"__version__", *LAYERS[: LAYERS.index(layer) + 1]}
        if layer == "runtime":
            allowed -= {"model", "analysis"}
        used = {name.split(".")[1] for name in imports(path) if name.startswith("ccrn_jax.")}
        assert used <= allowed, path
    for path in Path(ccrn_kernels.__file__).parent.glob("*.py"):
        assert not any(name.startswith("ccrn_jax") for name in imports(path)), path


def test_the_released_names_stay():
    names = """Network Policy transition_matrix stationary service_rates evaluate optimize region
        simulate compare Exact Grid Gradient LinearProgram Rates OperatingPoint Optimum Region
        Simulation Comparison plot_regions read_policy"""
    assert set(ccrn_jax.__all__) == set(names.split())
    assert all(callable(getattr(ccrn_jax, name)) for name in ccrn_jax.__all__)
