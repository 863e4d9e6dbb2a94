"""The mass that a bound or a cap gathers, against SciPy, with two orders of derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxddc as ddc
from jaxddc._model.composite import continuous_log_density
from jaxddc._model.tails import clipped_log_density
from tests.helpers import close

norm = stats.norm
slow = pytest.mark.slow


def agree(ours, peer, points, at=0.3, step=1e-4):
    """Two functions of a parameter and a point, in value, slope and curvature."""

    def orders(t, x):
        first = jax.value_and_grad(lambda t: ours(t, x))
        (value, slope), (_, curvature) = jax.jvp(first, (t,), (1.0,))
        return value, slope, curvature

    points = np.array(points, float)
    value, slope, curvature = jax.device_get(jax.jit(jax.vmap(orders, (None, 0)))(at, points))
    low, middle, high = np.array([[peer(at + h, x) for x in points] for h in (-step, 0, step)])
    np.testing.assert_allclose(value, middle, rtol=1e-7, atol=1e-12, equal_nan=False)
    assert np.isfinite([slope, curvature]).all()
    low, middle, high, slope, curvature = (
        x[np.isfinite(value)] for x in (low, middle, high, slope, curvature)
    )
    np.testing.assert_allclose(slope, (high - low) / (2 * step), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(curvature, (high + low - 2 * middle) / step**2, rtol=1e-4, atol=1e-4)


class Pareto(ddc.Distribution):
    power: float

    def from_uniform(self, u):
        return (1 - u) ** (-1 / self.power)

    def log_density(self, x):
        return jnp.where(x >= 1, jnp.log(self.power) - (self.power + 1) * jnp.log(x), -jnp.inf)


def lognormal(t):
    return stats.lognorm(1, scale=np.exp(t))


@pytest.mark.parametrize(
    ("law", "peer", "lows", "highs"),
    [
        (lambda t: ddc.Normal(t, 1 + t), lambda t: norm(t, 1 + t), [-300, 0, 60], [-50, 9, 300]),
        (ddc.LogNormal, lognormal, [-1, 0, 1e-9, 1], [0, 2, 1e9]),
        (ddc.Gumbel, stats.gumbel_r, [-5, 0, 50], [-100, 0, 7, 8, 500]),
        (ddc.Exponential, lambda t: stats.expon(scale=t), [0, 1e-9, 500], [-1, 1, 100]),
        (ddc.Uniform, lambda t: stats.uniform(t, 1 - t), [0, 0.5, 3], [0, 0.5, 3]),
        pytest.param(
            lambda t: ddc.Beta(t, 10 * t),
            lambda t: stats.beta(t, 10 * t),
            [0, 1e-9, 0.9, 1],
            [0, 0.01, 0.999, 1],
            marks=slow,
        ),
        pytest.param(
            lambda t: ddc.Transformed(ddc.Normal(), lambda z: jnp.exp(t - z)),
            lognormal,
            [-1, 1e-12, 1],
            [1, 1e12],
            marks=slow,
        ),
        pytest.param(
            lambda t: Pareto(1 + t),
            lambda t: stats.pareto(1 + t),
            [0.5, 1.001, 3],
            [0.5, 2, 1e3, 1e4, 1e20],
            marks=slow,
        ),
    ],
)
def test_a_bound_has_the_mass_of_the_tail(law, peer, lows, highs):
    agree(
        lambda t, x: clipped_log_density(law(t), jnp.where(x[0] > -np.inf, x[0], x[1]), *x),
        lambda t, x: peer(t).logcdf(x[0]) if x[0] > -np.inf else peer(t).logsf(x[1]),
        [(x, np.inf) for x in lows] + [(-np.inf, x) for x in highs],
    )


def test_atoms_beyond_a_bound_count_and_data_may_be_in_single_precision():
    def ours(t, x):
        table = ddc.Categorical([0.5, 0.3, 0.2], [1.0, 2.1, 4.0])
        law = ddc.Mixture([0.1, 0.4, 0.5], [-3.0, table, ddc.Normal(t)])
        return clipped_log_density(law, x, -0.7, 2.1)

    def peer(t, x):
        masses = {-0.7: 0.1 + 0.5 * norm(t).cdf(-0.7), 1: 0.2, 2.1: 0.2 + 0.5 * norm(t).sf(2.1)}
        return np.log(masses.get(round(x, 3), 0.5 * norm(t).pdf(x)))

    agree(ours, peer, np.float32([-0.7, 0, 1, 2.099, 2.1]))


@slow
def test_a_joint_normal_with_any_coordinates_on_bounds():
    def ours(t, x):
        law = ddc.MultivariateNormal(jnp.full(3, t), t + (1 - t) * jnp.eye(3))
        return clipped_log_density(law, x, np.full(3, -1.0), np.full(3, 9.0))

    def peer(t, x):
        """The coordinates are independent given their common factor."""
        z = np.linspace(-25, 25, 2001)
        own = norm(t + t**0.5 * z[:, None], (1 - t) ** 0.5)
        logs = np.select([x == -1, x == 9], [own.logcdf(x), own.logsf(x)], own.logpdf(x))
        return special.logsumexp(norm.logpdf(z) + logs.sum(axis=1)) + np.log(z[1] - z[0])

    agree(ours, peer, [(0, 1, 2), (0, -1, 2), (9, 1, -1), (9, 9, 3), (-1, -1, -1), (9, -1, 9)])


def censored(low, high):
    def log_density(t, x):
        if np.isclose(x, [low, high], rtol=1e-6, atol=0).any():
            return norm(t).logcdf(low) if abs(x - low) < 1e-3 else norm(t).logsf(high)
        return norm(t).logpdf(x) if low < x < high else -np.inf

    return log_density


EDGES = np.array([-np.inf, -1, 0, 0.5, 2, np.inf])


@pytest.mark.parametrize(
    ("function", "peer", "points"),
    [
        (
            lambda t, z: jnp.clip(t - z, 0, 20.1),
            censored(0, 20.1),
            [-1, 0, 3, 15, 20.1, np.float32(20.1), 21],
        ),
        (lambda t, z: jnp.exp(t + z), lambda t, x: lognormal(t).logpdf(x), [-1, 1e-20, 1, 1e20]),
        pytest.param(
            lambda t, z: jnp.where(t + z > 1, 5.0, t + z),
            lambda t, x: censored(-99, 1)(t, 1 if x == 5 else x),
            [0, 3, 5, 6],
            marks=slow,
        ),
        pytest.param(
            lambda t, z: jnp.floor(t * z),
            lambda t, x: -np.inf if x % 1 else np.log(integrate.quad(norm(0, t).pdf, x, x + 1)[0]),
            [-1, 0, 0.5, 1],
            marks=slow,
        ),
        pytest.param(
            lambda t, z: jnp.digitize(t + z, jnp.asarray(EDGES[1:-1])),
            lambda t, x: np.log(np.diff(norm(t).cdf(EDGES))[int(x)]),
            range(5),
            marks=slow,
        ),
    ],
)
def test_a_flat_stretch_of_a_transformation_is_an_atom(function, peer, points):
    def ours(t, x):
        return ddc.Transformed(ddc.Normal(), lambda z: function(t, z)).log_density(x)

    agree(ours, peer, points)


@slow
def test_a_cap_that_moves_with_the_parameters():
    def ours(t, x):
        wage = ddc.Transformed(ddc.Normal(), jnp.exp)
        law = ddc.Transformed(wage, lambda w: jnp.clip(w, 0.1, t * x))
        return law.log_density(t * x)

    agree(ours, lambda t, x: norm.logsf(np.log(t * x)), [1, 1e6])


def test_importance_weights_refuse_a_law_with_a_cap():
    def density(cap):
        law = ddc.Transformed(ddc.Normal(), lambda z: jnp.minimum(z, cap))
        return continuous_log_density(law, 0.5)

    capped, free = jax.jit(jax.vmap(density))(np.array([2.0, 50.0]))
    assert np.isnan(capped)
    close(free, norm.logpdf(0.5), atol=1e-12)
