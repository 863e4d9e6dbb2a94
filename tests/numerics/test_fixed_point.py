"""Fixed points of maps that are no Bellman operators, given only as a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from jaxddc._numerics.fixed_point.implicit import fixed_point
from jaxddc._numerics.fixed_point.linear import Dense, Gmres, Iterative
from jaxddc._numerics.fixed_point.maps import TracedMap
from jaxddc._numerics.fixed_point.solvers import Guess
from tests.helpers import relatively_close

TASTES = np.array([1.0, 4.0, 9.0])


@pytest.mark.slow
@pytest.mark.parametrize("linear", [Dense(), Gmres(), Iterative()], ids=["LU", "GMRES", "either"])
def test_prices_that_iteration_cannot_find_are_found_with_two_orders_of_derivatives(linear):
    """Demand of income * taste / p meets a supply of p at p = sqrt(income * taste)."""

    def total_price(income):
        function = TracedMap.of(lambda p: p + 3 * (income * TASTES / p - p), jnp.ones(3))
        return fixed_point(function, linear, Guess(jnp.ones(3)), ddc.Hybrid())[0].x.sum()

    found = jax.jit(lambda x: (total_price(x), jax.hessian(total_price)(x)))(4.0)
    relatively_close(found, [6 * 4**0.5, -1.5 * 4**-1.5], 1e-10)
