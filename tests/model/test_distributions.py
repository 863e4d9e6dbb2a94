import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxddc as ddc
from tests.helpers import close, differences, relatively_close

LAWS = {
    "normal": (ddc.Normal(1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (ddc.LogNormal(0.2, 0.3), stats.lognorm(0.3, scale=np.exp(0.2))),
    "uniform": (ddc.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "beta": (ddc.Beta(2.0, 5.0, 1.0, 3.0), stats.beta(2, 5, 1, 3)),
    "gumbel": (ddc.Gumbel(0.5, 2.0), stats.gumbel_r(0.5, 2)),
    "exponential": (ddc.Exponential(2.0), stats.expon(scale=2)),
    "transformed": (
        ddc.Transformed(ddc.Normal(0.2, 0.3), jnp.exp),
        stats.lognorm(0.3, scale=np.exp(0.2)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_rule_quantiles_and_density_match_scipy(name):
    law, peer = LAWS[name]
    u = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    x = np.array([*peer.ppf(u[1:-1]), -7.0])
    (nodes, weights), quantiles, densities = jax.jit(
        lambda u: (law.quadrature(20), jax.vmap(law.from_uniform)(u), jax.vmap(law.log_density)(x))
    )(u)
    relatively_close(
        [weights @ nodes**k for k in range(4)], [peer.moment(k) for k in range(4)], 1e-8
    )
    relatively_close(quantiles, peer.ppf(u), 1e-7)
    relatively_close(densities, peer.logpdf(x), 1e-9)


def test_beta_is_right_and_smooth_in_its_shapes():
    u = np.array([1e-6, 0.2, 0.5, 0.7, 0.999])

    def ours(shapes):
        law = ddc.Beta(shapes[0], shapes[1])
        nodes, weights = law.quadrature(6)
        return jnp.append(jax.vmap(law.from_uniform)(u), weights @ nodes**3)

    def peer(shapes):
        return np.append(special.betaincinv(*shapes, u), stats.beta(*shapes).moment(3))

    def first(shapes):
        return jax.jvp(ours, (shapes,), (jnp.array([1.0, 0.5]),))

    both = jax.jit(lambda shapes: (*first(shapes), jax.jacfwd(lambda s: first(s)[1])(shapes)))
    assert np.isnan(both(np.array([1e7, 1e7]))[0][:-1]).all()  # Beyond what it can get right.
    # The textbook recurrence is 0/0 where the shapes add up to 1 or 2.
    for shapes in np.array([[2, 5], [0.5, 0.5], [1, 1], [0.3, 1.7], [900, 2500]]):
        value, slope, curvature = both(shapes)
        relatively_close(value, peer(shapes), 1e-9)
        close(slope, differences(peer, shapes) @ [1, 0.5], atol=1e-7)
        close(curvature, differences(lambda s: both(s)[1], shapes), atol=1e-6)


def test_multivariate_normal():
    mean, cov = np.array([1.0, -1.0]), np.array([[2.0, 0.6], [0.6, 0.5]])
    law = ddc.MultivariateNormal(mean, cov)
    (nodes, weights), density = jax.jit(lambda: (law.quadrature(3), law.log_density(jnp.ones(2))))()
    close(weights @ nodes, mean, atol=1e-12)
    close(np.cov(nodes.T, aweights=weights, ddof=0), cov, atol=1e-12)
    close(density, stats.multivariate_normal(mean, cov).logpdf([1, 1]), atol=1e-12)


def test_mixture_with_an_atom_and_categorical_with_repeats():
    u = (np.arange(2000) + 0.5) / 2000

    def facts():
        law = ddc.Mixture([0.25, 0.75], [3.0, ddc.Normal(1.0, 2.0)])
        nodes, weights = law.quadrature(5)
        repeats = ddc.Categorical([0.2, 0.0, 0.3, 0.5], [4, 9, 7, 7])
        densities = [law.log_density(3.0), law.log_density(0.0), repeats.log_density(7)]
        return (
            weights @ nodes,
            jax.vmap(law.from_uniform)(u),
            densities,
            jax.vmap(repeats.from_uniform)(u),
        )

    mean, draws, densities, picks = jax.device_get(jax.jit(facts)())
    close(mean, 1.5, atol=1e-12)
    close(
        [np.mean(draws == 3), draws.mean(), np.mean(picks == 4), np.mean(picks == 9)],
        [0.25, 1.5, 0.2, 0],
        atol=1e-3,
    )
    close(np.exp(densities), [0.25, 0.75 * stats.norm(1, 2).pdf(0), 0.8], atol=1e-12)


def test_a_transformation_that_folds_has_no_density():
    assert np.isnan(jax.jit(ddc.Transformed(ddc.Normal(), jnp.abs).log_density)(1.0))


def test_a_users_law_needs_only_its_quantile_function():
    class Triangular(ddc.Distribution):
        top: float

        def from_uniform(self, u):
            return self.top * jnp.sqrt(u)

    model = ddc.Model(
        {"x": ddc.Continuous(0, 3)},
        ["only"],
        lambda state, theta: state["x"],
        lambda state, choice, theta: {"x": Triangular(theta["top"])},
        0.5,
    )
    solution = ddc.solve(
        model, {"top": 3}, ddc.Sieve(ddc.Chebyshev(3), ddc.Quadrature(200)), check=False
    )
    close(solution.value({"x": 1.0}), 1 + 2, atol=1e-6)
