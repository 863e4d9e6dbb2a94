"""Strict promotion of dtypes changes no result, and stays in force for the user's own code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from tests.helpers import KEY, SMALL_BUS, SMALL_THETA, differences


@pytest.fixture
def strict_everywhere():
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "standard")


def _value(rc):
    return ddc.solve(SMALL_BUS, SMALL_THETA | {"rc": rc}).value({"mileage": 3})


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_solve_is_differentiated_and_batched_after_its_call_has_ended(x64):
    costs = np.array([3.0, 4.0])
    values = [_value(rc) for rc in costs]
    slopes = [differences(lambda rc: _value(rc[0]), [rc])[0] for rc in costs]
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(jax.value_and_grad(jax.jit(_value))))(jnp.asarray(costs.tolist()))
        with pytest.raises(ValueError, match="promotion"):
            found[0] + jnp.arange(2)
    np.testing.assert_allclose(found, [values, slopes], 1e-7 if x64 else 1e-4)


@pytest.mark.parametrize(
    "law",
    [
        lambda: ddc.LogNormal(),
        lambda: ddc.Categorical([0.5, 0.5]),
        lambda: ddc.Transformed(ddc.Normal(), lambda x: x + jnp.array(1, int)),
    ],
)
@pytest.mark.parametrize("kind", [int, float])
def test_a_law_gives_its_density_at_any_kind_of_number(law, kind):
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda: law().log_density(jnp.array(1, kind))).dtype.kind == "f"


def _study():
    solution = ddc.solve(SMALL_BUS, SMALL_THETA)
    panel = ddc.Panel(ddc.simulate(solution, KEY, {"mileage": np.arange(60) % 12}, 10))
    fit = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, fixed=["p"])
    slopes = jax.jit(jax.grad(ddc.log_likelihood(SMALL_BUS, panel)))(SMALL_THETA)
    return [fit.theta["rc"], fit.standard_errors["rc"], slopes["rc"]]


@pytest.mark.slow
def test_a_study_under_the_global_setting(request):
    wanted = _study()
    request.getfixturevalue("strict_everywhere")
    np.testing.assert_allclose(_study(), wanted, 1e-9)
