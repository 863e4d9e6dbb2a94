"""Models that are dropped take their compiled code with them, and others keep theirs."""

import dataclasses
import gc
import weakref

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxddc as ddc
from jaxddc._jax import compiling
from jaxddc._jax.trees import compiled
from tests import helpers
from tests.helpers import KEY, SMALL_BUS, SMALL_THETA


def _executables():
    gc.collect()
    return len(get_backend().live_executables())


def _solve(model):
    """Also starts a model that lives on from one that does not."""
    solution = ddc.solve(model, SMALL_THETA)
    ddc.simulate(solution, KEY, {"mileage": np.zeros(2)}, 2)
    ddc.solve(SMALL_BUS, SMALL_THETA, initial=solution)


def _estimate(model):
    ddc.estimate(model, ddc.Panel(helpers.small_fleet()), SMALL_THETA, fixed=["p"], progress=False)


def _own_likelihood(model):
    def observation(solution, row, theta):
        return solution.log_choice_probabilities(row)[row["choice"] % len(model.choices)]

    likelihood = ddc.log_likelihood(
        model, ddc.Panel(helpers.small_fleet()), observation=observation
    )
    jax.grad(likelihood)(SMALL_THETA)


@pytest.mark.parametrize(
    "use",
    [_estimate, *(pytest.param(f, marks=pytest.mark.slow) for f in (_solve, _own_likelihood))],
)
def test_a_dropped_model_is_freed_with_its_code(use, compilations):
    use(SMALL_BUS)
    before = _executables()
    model = dataclasses.replace(SMALL_BUS)
    use(model)
    assert len(get_backend().live_executables()) > before
    alive = weakref.ref(model)
    del model
    assert _executables() <= before and alive() is None
    compilations.clear()
    ddc.solve(SMALL_BUS, SMALL_THETA)
    assert not compilations


def test_examples_share_live_models_and_let_go_of_others():
    first, dropped = ddc.examples.rust(7), weakref.ref(ddc.examples.rust(8))
    assert ddc.examples.rust(7) is first and dropped() is None


def test_the_oldest_code_makes_room_when_the_process_is_short_of_maps(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "_CODE", compiling.WeakCache())
    monkeypatch.setattr(compiling, "_FEW_PROGRAMS", 3)
    monkeypatch.setattr(compiling, "_is_short_of_maps", lambda: True)
    scaled = compiled(lambda x, factor: factor * x)
    assert [scaled(np.ones(()), factor) for factor in (1, 2, 3, 1, 4)] == [1, 2, 3, 1, 4]
    compilations.clear()
    assert scaled(np.ones(()), 1) == 1 and not compilations
    assert scaled(np.ones(()), 2) == 2 and compilations
