"""Only `_jax` leans on JAX's insides, and few of its files step through a trace."""

import ast
import re

from tests.helpers import ROOT

PACKAGE = ROOT / "jaxddc"
INSIDE = sorted((PACKAGE / "_jax").rglob("*.py"))
OUTSIDE = sorted(set(PACKAGE.rglob("*.py")) - set(INSIDE))
INSIDES_OF_JAX = re.compile(
    r"jax\.(extend|interpreters|_src|make_jaxpr)\b|jaxddc\._jax\.programs\.\w+\."
    r"|jaxddc\._jax\.operations\.defining|\.(eqns|invars|outvars|primitive|jaxpr)$"
    r"|(program|flat)\.equations$"
)


def _names(path):
    """The dotted names that a file imports or reads."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def _uses(paths, is_wanted):
    return {(path.name, name) for path in paths for name in _names(path) if is_wanted(name)}


def test_no_other_folder_reads_equations_or_defines_a_primitive():
    assert _uses(INSIDE, INSIDES_OF_JAX.search)
    assert not _uses(OUTSIDE, INSIDES_OF_JAX.search)


def test_it_imports_no_later_folder_and_nothing_private_of_jax():
    assert not _uses(INSIDE, re.compile(r"jaxddc\.(?!_jax\.|_errors\.)|jax\._src").match)


def test_only_the_evaluator_and_the_simplifier_loop_over_a_programs_equations():
    walkers = {
        path.name
        for path in INSIDE
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.For) and re.search(r"\.(equations|eqns)\b", ast.unparse(node.iter))
    }
    assert walkers == {"evaluation.py", "simplification.py"}
