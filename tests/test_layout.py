import ast
import graphlib
from pathlib import Path

import pytest

import ccrn_jax
import ccrn_kernels
from samples import TESTS

# Each may import those before it.
LAYERS = ["version", "checks", "files", "progress", "model", "text", "analysis", "runtime"]
LAYERS += ["search", "formats", "report", "systems", "cli", "__main__"]
# Each may import itself and those of a lower rank. So neither back end knows the other.
KERNEL_RANKS = {
    "operations": 0,
    "processes": 0,
    "execution": 1,
    "formulas": 2,
    "native": 3,
    "xla": 3,
    "sharing": 3,
    "primitive": 4,
    "chains": 5,
}
JAX_INTERNALS = ("_src", "core", "experimental", "extend", "interpreters", "lib")
ROOT = Path(ccrn_jax.__file__).parent
KERNELS = Path(ccrn_kernels.__file__).parent
each_package = pytest.mark.parametrize("package", [ROOT, KERNELS], ids=lambda path: path.name)


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imports(path):
    """The dotted name of everything that a file imports, at its top or anywhere else."""
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which these tests cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def import_circle(package):
    """The modules of some import circle in a package, or an empty set if it has none."""
    files = {}
    for path in package.rglob("*.py"):
        dotted = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        files[dotted.removesuffix(".__init__")] = path

    graph = {module: set() for module in files}
    for module, path in files.items():
        names = list(imports(path))
        stub = path.with_suffix(".pyi")
        if stub.exists():  # it lists what a package imports on first use
            lazy = (node for node in parsed(stub).body if isinstance(node, ast.ImportFrom))
            names += [f"{module}.{node.module}" for node in lazy]
        for name in names:
            parts = name.split(".")
            prefixes = [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
            loaded = [prefix for prefix in prefixes if prefix in files]
            graph[module].update(loaded[-1:])
            # Python also runs each `__init__.py` on the way, except those that it is already in.
            graph[module].update(
                folder for folder in loaded[:-1] if not f"{module}.".startswith(f"{folder}.")
            )
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def jax_internals(path):
    """The internals of JAX that a file imports, reaches as an attribute, or names in a string."""
    names = set(imports(path))
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.Attribute):
            names.add(ast.unparse(node))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            names.add(node.value)
    prefixes = tuple(f"jax.{module}." for module in JAX_INTERNALS)
    return {name for name in names if f"{name}.".startswith(prefixes)}


def only_exports(statement):
    """Whether a statement is a docstring, an import, or one that says what is exported."""
    match statement:
        case ast.Import() | ast.ImportFrom() | ast.Expr(ast.Constant()):
            return True
        case ast.If(ast.Name("TYPE_CHECKING"), body, []):
            return all(map(only_exports, body))
        case ast.Assign() | ast.Expr():
            return ast.unparse(statement).startswith(("__all__", "__getattr__, __dir__, __all__"))
    return False


@each_package
def test_no_import_closes_a_circle(package):
    assert not import_circle(package)


@pytest.mark.parametrize(
    ("sources", "circle"),
    [
        ({"a": "import p.b", "b": "from p.c import x", "c": ""}, set()),
        ({"a": "import p.b", "b": "from p.c import x", "c": "from p import a"}, {"a", "b", "c"}),
        ({"a": "import p.b", "b": "def late():\n from p.a import x"}, {"a", "b"}),
        ({"a": "import p.b", "b": "if TYPE_CHECKING:\n import p.a"}, {"a", "b"}),
        ({"a": "import p.d.b", "d/__init__": "import p.a", "d/b": ""}, {"a", "d"}),
        ({"d/__init__": "from p.d.a import x", "d/a": "from p.d import b", "d/b": ""}, set()),
        ({"d/__init__": "from p.d.a import x", "d/a": "from p.d import y"}, {"d", "d.a"}),
    ],
)
def test_a_circle_is_found_where_there_is_one(tmp_path, sources, circle):
    for name, source in sources.items():
        path = tmp_path / "p" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    assert import_circle(tmp_path / "p") == {f"p.{module}" for module in circle}


def test_the_kernels_import_only_lower_layers():
    for path in set(KERNELS.rglob("*.py")) - {KERNELS / "__init__.py"}:
        layer = Path(path.relative_to(KERNELS).parts[0]).stem
        lower = {other for other, rank in KERNEL_RANKS.items() if rank < KERNEL_RANKS[layer]}
        own = (name for name in imports(path) if name.split(".")[0] == "ccrn_kernels")
        used = {f"{name}.".split(".")[1] for name in own}
        assert used <= lower | {layer}, path


@each_package
def test_only_the_primitive_uses_the_internals_of_jax(package):
    assert jax_internals(KERNELS / "primitive" / "rules.py")
    assert jax_internals(KERNELS / "primitive" / "fork_hook.py")
    for path in package.rglob("*.py"):
        if path.parent != KERNELS / "primitive":
            assert not jax_internals(path), path


@each_package
def test_an_init_file_only_re_exports(package):
    for path in package.rglob("__init__.py"):
        assert all(map(only_exports, parsed(path).body)), path


@each_package
def test_no_two_names_in_a_folder_differ_by_a_plural(package):
    folders = {path.parent for path in package.rglob("*.py")}
    names = {path.with_suffix("") for path in package.rglob("*.py")} | folders
    for name in names:
        plurals = f"{name.name}s", f"{name.name}es", f"{name.name.removesuffix('y')}ies"
        assert not names & {name.with_name(plural) for plural in plurals}, name


def test_imports_run_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = Path(path.relative_to(ROOT).parts[0]).stem
        allowed = set(LAYERS[: LAYERS.index(layer) + 1])
        if layer == "systems":  # which a user may copy, so they have only the public names
            allowed = {"systems", *ccrn_jax.__all__}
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
        sweep Sweep save load plot_sweep plot_style System Now plot_comparison plot_policy"""
    assert set(ccrn_jax.__all__) == set(names.split())
    assert all(callable(getattr(ccrn_jax, name)) for name in ccrn_jax.__all__)
