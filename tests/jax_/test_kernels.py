"""The forms that are given to XLA for speed compute what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxddc as ddc
from jaxddc._jax.devices import once
from jaxddc._numerics.gradients import sum_by_gradient
from tests.helpers import close


def test_what_is_worked_out_once_keeps_every_float_and_index():
    x = np.tile([0.0, -1 / 3, 1e300, np.inf, -np.inf, np.nan], 200)
    np.testing.assert_array_equal(jax.jit(once)(x), x)
    indices = np.tile(np.int32([0, 1, 77, 2**23, 2**30 + 1]), 200)
    np.testing.assert_array_equal(jax.jit(once)(indices), indices)


def test_a_logit_of_many_choices_at_many_states_with_some_closed():
    size, count = 8200, 11
    u = 300 * np.random.default_rng(0).normal(size=(size, count))
    u[::3, 1::2] = -np.inf
    model = ddc.Model(
        {"s": ddc.Discrete(size)},
        [f"c{d}" for d in range(count)],
        lambda s, u: u[s["s"]],
        lambda s, d, u: {"s": s["s"]},
        0.5,
        horizon=2,
    )
    values, back = jax.vjp(lambda u: ddc.solve(model, u).coefficients[0], u)
    close(values, 1.5 * logsumexp(u, axis=1), atol=1e-11)
    close(back(np.ones(size))[0], 1.5 * softmax(u, axis=1), atol=1e-11)


@pytest.mark.parametrize("only_forward", [False, True])
def test_a_sum_over_chunks_has_the_derivatives_of_the_whole(monkeypatch, only_forward):
    monkeypatch.setattr("jaxddc._jax.chunks.rows_per_chunk", lambda _: 100)
    x, weights = np.linspace(-1, 1, 701), np.arange(701.0) % 3

    def total(t):
        def terms(x):
            scaled = t[0] * x
            if only_forward:
                scaled = jax.lax.while_loop(lambda c: c[0], lambda c: (False, t[0] * x), (True, x))[
                    1
                ]
            return jnp.sin(scaled + t[1])

        return sum_by_gradient(terms, x, weights)

    t, design = np.array([0.7, 0.2]), np.stack([x, x**0])
    close(total(t), weights @ np.sin(t @ design), atol=1e-10)
    modes = [jax.jacfwd] if only_forward else [jax.jacfwd, jax.jacrev]
    for mode in modes:
        close(mode(total)(t), design @ (weights * np.cos(t @ design)), atol=1e-10)
        close(mode(mode(total))(t), -design * weights * np.sin(t @ design) @ design.T, atol=1e-10)
