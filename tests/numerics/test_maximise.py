"""The search for controls, and its derivative, on functions whose maxima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxddc._approximation import cubics
from jaxddc._numerics.maximise.climb import climb
from jaxddc._numerics.maximise.following import following
from jaxddc._numerics.maximise.search import search
from jaxddc._numerics.maximise.surface import Surface

slow = pytest.mark.slow


def best(function, dimensions, jumps, points=16):
    def of(t):
        surface = Surface.of(lambda x: (function(*x, t), jnp.int32(0)), dimensions, jumps)
        return jnp.stack(following(surface, search(surface, points)[0]))

    return of


# The function, whether it jumps, and its maximum as a function of t, for t from 0.2 to 0.8.
ON_A_LINE = {
    "poles on both bounds": (
        lambda x, t: t * jnp.log(x) + jnp.log(1 - x),
        False,
        lambda t: t / (1 + t),
    ),
    "a kink that moves": (lambda x, t: x - x**2 / 9 - 2 * abs(x - t**2), False, lambda t: t**2),
    "a notch that moves": (lambda x, t: x - 2.0 * (x > jnp.sin(t)), True, jnp.sin),
    "close by a pole": (lambda x, t: -1e-8 * t**2 / x - x, False, lambda t: 1e-4 * t),
    "a bound that binds at times": (
        lambda x, t: -((x - 2 * t) ** 2),
        False,
        lambda t: jnp.minimum(2 * t, 1),
    ),
    "an infinite slope": (lambda x, t: t * jnp.sqrt(x) - x, False, lambda t: t**2 / 4),
    "NaN where it is highest": (lambda x, t: x * jnp.log(x) - t * x, False, lambda t: 0 * t),
    "two hills": (
        lambda x, t: jnp.logaddexp(
            -900 * (x - t / 4) ** 2, t - 0.45 - 900 * (x - 0.6 - t / 4) ** 2
        ),
        False,
        lambda t: t / 4 + 0.6 * (t > 0.45),
    ),
    "an edge of -inf": (lambda x, t: jnp.where(x >= t**2, -x, -jnp.inf), True, lambda t: t**2),
    "a tiny feasible set": (
        lambda x, t: jnp.where(x <= 1e-5 * t, jnp.log(x), -jnp.inf),
        True,
        lambda t: 1e-5 * t,
    ),
    "a fixed cost": (
        lambda x, t: t * x - x**2 / 2 - 0.1 * (x > 0),
        True,
        lambda t: jnp.where(t**2 > 0.2, t, 0),
    ),
}
ON_A_SQUARE = {
    "a slanted valley": (
        lambda x, y, t: -50 * (y - x**2) ** 2 - (x - t) ** 2,
        False,
        lambda t: (t, t**2),
    ),
    "a slanted kink": (
        lambda x, y, t: -abs(y - t * x) - (x - 0.5) ** 2 - 0.25 * y,
        False,
        lambda t: (0.5 - t / 8, t * (0.5 - t / 8)),
    ),
    "a kink in each": (
        lambda x, y, t: 0.3 * x * y - abs(x - t) - abs(y - t**2),
        False,
        lambda t: (t, t**2),
    ),
    "a budget stated by -inf": (
        lambda x, y, t: jnp.where(x + 2 * y <= t, jnp.log(x) + t * jnp.log(y), -jnp.inf),
        True,
        lambda t: (t / (1 + t), t**2 / (2 + 2 * t)),
    ),
    "one on its bound": (
        lambda x, y, t: y - (x - t * y) ** 2,
        False,
        lambda t: (t, 1 + 0 * t),
    ),
}
FAST = {"poles on both bounds", "a kink that moves", "a notch that moves"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in FAST else slow) for n in ON_A_LINE | ON_A_SQUARE]
)
def test_the_maximum_and_its_derivative(name):
    function, jumps, known = (ON_A_LINE | ON_A_SQUARE)[name]
    found = best(function, 1 + (name in ON_A_SQUARE), jumps)

    def with_slope(f):
        return jax.vmap(lambda t: jax.jvp(f, (t,), (1.0,)))(jnp.linspace(0.21, 0.8, 30))

    (place, slope), right = (
        jax.jit(lambda: with_slope(found))(),
        with_slope(lambda t: jnp.array(known(t)).ravel()),
    )
    assert_allclose(place, right[0], atol=1e-9 if "NaN" in name else 1e-11)
    assert_allclose(slope, right[1], atol=1e-7)


@slow
@pytest.mark.parametrize("name", ["poles on both bounds", "a kink that moves"])
def test_higher_derivatives_survive_a_loop(name):
    function, jumps, known = ON_A_LINE[name]

    def twice(once):
        return lambda t: jax.lax.scan(lambda t, _: (once(t).reshape(()), None), t, length=2)[0]

    found, right = twice(jax.checkpoint(best(function, 1, jumps))), twice(known)
    for order in (jax.hessian, lambda f: jax.grad(jax.grad(f))):
        assert_allclose(jax.jit(order(found))(0.7), order(right)(0.7), rtol=1e-7)


@pytest.mark.parametrize("count", [4, 161, 333])
def test_splines_are_scipys(count):
    x = np.arange(count)
    values = np.sin(5 * x / count + 0.3) if count > 4 else x**3 + 9.0 * x
    found = cubics.coefficients(jnp.asarray(values), linear=False)
    assert_allclose(found[1::2], CubicSpline(x, values)(x, 1), atol=1e-12)


def test_splines_do_not_overshoot_beside_a_steep_fall():
    values = -1 / np.r_[1e-4, np.arange(1, 30)]
    found = np.asarray(cubics.coefficients(jnp.asarray(values), linear=False))
    ends = found[0:-2:2], found[1:-2:2], found[2::2], found[3::2]
    curve = cubics.within_span(np.linspace(0, 1, 50)[:, None], *ends).T.ravel()
    assert np.diff(curve).min() > -1e-8


@pytest.mark.parametrize("start", [1e-8, 1 - 1e-8])
def test_a_climb_arrives_where_newton_s_steps_would_take_hundreds(start):
    surface = Surface.of(lambda x: (-(x[0] ** -30) - (1 - x[0]) ** -30, jnp.int32(0)), 1, False)
    top = jax.jit(lambda x: climb(surface, (x,), 1e-3))(jnp.asarray(start, float))
    assert_allclose(top.place[0], 0.5, atol=1e-10)
