"""The package as a whole: its command line, its imports and its layers."""

import ast
import collections
import graphlib

import pytest

from tests.helpers import ROOT, run_python

LAYERS = [
    *("_errors", "_jax", "_numerics", "_model", "_approximation", "_data", "_bellman", "_solvers"),
    *("_dynamics", "_accuracy", "_api", "_estimation"),
]


@pytest.mark.slow
def test_the_tour_prints_the_papers_values_and_recovers_the_parameters():
    process = run_python("-m", "jaxddc", XLA_FLAGS="")
    assert process.returncode == 0, process.stderr
    assert (
        "-11.95906    0.340202      -0.97790" in process.stdout
        and "Converged: yes" in process.stdout
    )


def test_rusts_estimates_stand_beside_the_published_ones(data_folder, tmp_path):
    process = run_python("-m", "jaxddc", "--rust", data_folder / "rust1987", XLA_FLAGS="")
    assert ["rc", "10.0749", "(1.582)", "10.0750", "(1.582)"] in map(
        str.split, process.stdout.splitlines()
    )
    failure = run_python("-m", "jaxddc", "--rust", tmp_path)
    assert (
        failure.returncode == 1
        and "holds no" in failure.stderr
        and "Traceback" not in failure.stderr
    )


def test_importing_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxddc
assert dict(jax.config.values) == before
assert not {"pandas", "matplotlib", "optax", "pooch"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    process = run_python("-c", script)
    assert process.returncode == 0, process.stderr


def _imports(folder):
    for path in (ROOT / "jaxddc" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxddc"):
                yield from ((path, f"{node.module}.{name.name}") for name in node.names)


def test_no_layer_imports_a_later_one_and_examples_use_only_public_names():
    allowed = {layer: LAYERS[: rank + 1] for rank, layer in enumerate(LAYERS)}
    allowed |= {"examples": ["examples"]}
    for layer, earlier in allowed.items():
        for path, name in _imports(layer):
            assert name.split(".")[1] in earlier, (path, name)


@pytest.mark.parametrize(
    ("folder", "unknown"),
    [
        ("criteria", "optimisation|inference"),
        ("weighting", "optimisation|inference"),
        ("optimisation", "_model|_bellman|_solvers|_api|_dynamics|_data|criteria|inference"),
        ("inference", "_data|criteria|steps|optax_steps|directions|search|watch|host_loop"),
    ],
)
def test_each_part_of_estimation_keeps_to_its_job(folder, unknown):
    imports = list(_imports(f"_estimation/{folder}"))
    assert imports
    for path, name in imports:
        assert set(name.split(".")[:-1]).isdisjoint([*unknown.split("|"), "search_plan"]), (
            path,
            name,
        )


def test_only_the_data_folder_reads_a_panels_private_fields():
    readers = {p.parent.name for p in ROOT.glob("jaxddc/**/*.py") if "panel._" in p.read_text()}
    assert readers == {"_data"}


def _modules():
    """The syntax tree of each module of the package, by its dotted name."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text()
        )
        for path in ROOT.glob("jaxddc/**/*.py")
    }


def test_no_files_import_each_other_even_by_way_of_others():
    modules = _modules()
    imported = {
        name: {
            full if (full := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module in modules
            for alias in node.names
        }
        for name, tree in modules.items()
        if name.startswith("jaxddc._") and name != "jaxddc.__main__"
    }
    assert set(graphlib.TopologicalSorter(imported).static_order()) >= set(imported)


def test_no_two_classes_share_a_name():
    classes = [n for tree in _modules().values() for n in tree.body if isinstance(n, ast.ClassDef)]
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_module_and_class_and_every_function_of_some_length_says_what_it_is_for():
    def is_explained(node):
        is_long = isinstance(node, ast.FunctionDef) and node.end_lineno - node.lineno > 12
        needs_one = is_long or isinstance(node, ast.Module | ast.ClassDef)
        return not needs_one or ast.get_docstring(node)

    silent = [
        (name, getattr(node, "name", ""))
        for name, tree in _modules().items()
        for node in (tree, *tree.body)
        if not is_explained(node)
    ]
    assert silent == []
