import gc
import os
from pathlib import Path

import jax
import pytest

# Most of this suite's time is compilation, which these settings more than halve.
# JAXDDC_QUICK_COMPILE=0 turns them off; the tests of the command line always run without them.
if os.environ.get("JAXDDC_QUICK_COMPILE", "1") == "1":
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

# The workers inherit this. BLAS threads that share cores with other workers mostly wait.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects, which the collector would otherwise scan again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data, which the repository does not hold."""
    if folder := os.environ.get("JAXDDC_DATA"):
        return Path(folder)
    reason = "set JAXDDC_DATA to the folder that holds the public data (see docs/replications.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def pytest_itemcollected(item):
    """CI runs these wholly under users' compiler settings, which double their time."""
    folders = ("model", "solvers", "dynamics", "estimation")
    if "optimised" in item.fixturenames and item.path.parent.name in folders:
        item.add_marker("as_users")


@pytest.fixture
def optimised():
    """Compiles in earnest, for a test whose time goes into running."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A GPU's algorithms and chunks, run on the CPU."""
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")


@pytest.fixture
def general_solvers(monkeypatch):
    """Dense LU and Krylov's methods, as for a model with no structure. The model must be new."""
    monkeypatch.setattr("jaxddc._numerics.sparse_lu.choice.worth_a_look", lambda *_: False)


@pytest.fixture
def compilations():
    """A list that grows by one entry with every compilation."""
    from benchmarks import measure

    with measure.compilations() as seen:
        yield seen
