"""Programs that are exported for a batch of any length."""

import functools

import jax
import numpy as np
import pytest

import jaxddc as ddc
from tests.helpers import ENGINE, SMALL_BUS, SMALL_THETA, THETA, relatively_close

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
examples = ddc.examples


def bus(rc, model=SMALL_BUS):
    return ddc.solve(model, {**SMALL_THETA, "rc": rc}).value({"mileage": 3})


def engine(x):
    return ddc.solve(ENGINE, {**THETA, "scale": 5 * x}).value({"mileage": 3.0})


def career(x):
    theta = {**examples.keane_wolpin_theta(1), "home": 4000 * x}
    solution = ddc.solve(examples.keane_wolpin(3), theta)
    return solution.value({**examples.KEANE_WOLPIN_START, "period": 0})


def batch(rc):
    solutions = ddc.solve_batch(SMALL_BUS, {**SMALL_THETA, "rc": rc}, over="rc", chunk_size=2)
    return solutions.value({"mileage": 3})


def states(miles):
    return ddc.solve(ENGINE, THETA).choice_probabilities({"mileage": 100 * miles})


def directions(steps):
    by_structure = functools.partial(bus, model=examples.rust(40))
    return jax.vmap(lambda step: jax.jvp(by_structure, (3.0,), (step,))[1])(steps)


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(jax.vmap(bus), id="buses"),
        slow(jax.vmap(jax.grad(engine)), id="engines' gradients"),
        slow(jax.vmap(career), id="careers"),
        batch,
        slow(jax.grad(lambda rc: batch(rc).sum()), id="a batch's gradient"),
        slow(states),
        slow(directions),
    ],
)
def test_one_exported_program_serves_every_length(function):
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), float)
    exported, x = jax.export.export(jax.jit(function))(rows), np.linspace(2, 5, 5)
    wanted = jax.jit(function)(x)
    for count in (1, 5):
        relatively_close(exported.call(x[:count]), wanted[:count], 1e-10)
