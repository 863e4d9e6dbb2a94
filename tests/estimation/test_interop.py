"""`log_likelihood` inside other people's optimisers and samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxddc as ddc
from tests.helpers import KEY, SMALL_BUS, SMALL_THETA, close, relatively_close, small_fleet


@pytest.fixture(scope="module")
def problem():
    """Minus the log likelihood in (rc, theta11 / 100), its minimum, and the standard errors."""
    panel = ddc.Panel(small_fleet())
    likelihood, fit = (
        ddc.log_likelihood(SMALL_BUS, panel),
        ddc.estimate(SMALL_BUS, panel, SMALL_THETA, ["p"]),
    )
    best, errors = (
        np.array([t["rc"], t["theta11"] / 100]) for t in (fit.theta, fit.standard_errors)
    )
    return lambda x: -likelihood({**SMALL_THETA, "rc": x[0], "theta11": 100 * x[1]}), best, errors


def test_scipy(problem):
    loss, best, _ = problem
    close(
        optimize.minimize(jax.jit(jax.value_and_grad(loss)), [1.0, 1.0], jac=True).x,
        best,
        atol=1e-5,
    )


def test_optax(problem):
    loss, best, _ = problem
    adam = optax.adam(0.05)

    @jax.jit
    def step(x, state):
        change, state = adam.update(jax.grad(loss)(x), state)
        return x + change, state

    x = jnp.ones(2)
    state = adam.init(x)
    for _ in range(800):
        x, state = step(x, state)
    close(x, best, atol=1e-4)


def test_numpyro_nuts(problem):
    import numpyro
    from numpyro.infer import MCMC, NUTS

    loss, best, errors = problem

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(jnp.zeros(2), 100.0))
        numpyro.factor("likelihood", -loss(x))

    with jax.numpy_rank_promotion("allow"):
        kernel = NUTS(
            potential_fn=lambda x: -numpyro.infer.util.log_density(model, (), {}, {"x": x})[0]
        )
        sampler = MCMC(
            kernel, num_warmup=200, num_samples=600, progress_bar=False, jit_model_args=True
        )
        draws = np.asarray(
            jax.jit(lambda: (sampler.run(KEY, init_params=jnp.ones(2)), sampler.get_samples())[1])()
        )
    close((draws.mean(axis=0) - best) / errors, 0, atol=0.35)
    relatively_close(draws.std(axis=0), errors, 0.25)
