import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import ENGINE, KEY, REFERENCE, SHOP, SHOP_METHOD, SHOP_THETA, close, differences


def test_all_six_engine_gradients():
    method = ddc.Sieve(ddc.Chebyshev(60), ddc.Quadrature(60))
    gradient = jax.jit(jax.grad(lambda t: ddc.solve(ENGINE, t, method).value({"mileage": 500.0})))
    for case in REFERENCE["one_engine"][::2]:
        found = gradient(case["theta"])
        for name, expected in case["gradient_of_value_at_500"].items():
            helpers.relatively_close(found[name], expected, 5e-6)


def _shop(x):
    solution = ddc.solve(SHOP, dict(zip(SHOP_THETA, x, strict=True)), SHOP_METHOD)
    state = {"price": 0.5, "stock": 0}
    return solution.value(state) + solution.log_choice_probabilities(state)[1]


def _shop_by_numpy(x):
    _, values, policy = helpers.shop_by_numpy(*x)
    return values[45, 0] + np.log(policy[45, 0, 1])


@pytest.mark.parametrize(("outer", "inner"), [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacrev)])
@pytest.mark.slow
def test_mixed_model_gradient_and_hessian_with_nan_in_a_closed_choice(outer, inner):
    x = np.array(list(SHOP_THETA.values()))
    both = jax.jit(outer(lambda x: (inner(_shop)(x),) * 2, has_aux=True))
    hessian, gradient = both(x)
    close(gradient, differences(_shop_by_numpy, x), atol=2e-6)
    close(hessian, differences(lambda x: both(x)[1], x, 1e-6), atol=1e-5)


@pytest.mark.slow
def test_transformations_compose_in_any_order():
    model, theta = helpers.table_model(6, 3), helpers.random_tables(0)

    def value(beta):
        return ddc.solve(model, {**theta, "beta": beta}).value({"s": 2})

    def exact(beta):
        return helpers.policy_iteration(**{**theta, "beta": beta[0]})[0][2]

    betas = np.linspace(0.5, 0.9, 16)
    slopes = np.array([differences(exact, [beta], 1e-6)[0] for beta in betas])
    curves = [differences(lambda b: differences(exact, b), [beta], 1e-4).item() for beta in betas]
    helpers.relatively_close(jax.vmap(jax.grad(value))(betas), slopes, 1e-7)
    helpers.relatively_close(
        jax.grad(lambda b: jax.vmap(jax.jit(value))(b).sum())(betas), slopes, 1e-7
    )
    helpers.relatively_close(jax.jit(jax.vmap(jax.hessian(value)))(betas), curves, 1e-4)
    total = jax.jit(jax.hessian(lambda b: jax.vmap(value)(b).sum()))
    helpers.relatively_close(np.diagonal(total(betas)), curves, 1e-4)


def test_payoff_that_is_an_equinox_network():
    network = eqx.nn.MLP(1, 2, 8, 1, activation=jnp.tanh, key=KEY)
    model = ddc.Model(
        {"x": ddc.Continuous(-3, 3)},
        ("stay", "reset"),
        lambda state, net: net(state["x"][None]),
        lambda state, choice, net: {"x": ddc.Normal(0.5 * state["x"] * (1 - choice), 0.3)},
        0.9,
    )

    def value(net):
        return ddc.solve(model, net, ddc.Sieve(ddc.Chebyshev(12))).value({"x": 1.0})

    both = eqx.filter_jit(eqx.filter_value_and_grad(value))
    gradient = both(network)[1]
    step = jax.tree.map(lambda g: 1e-6 * g, gradient)
    back = jax.tree.map(jnp.negative, step)
    rise = both(eqx.apply_updates(network, step))[0] - both(eqx.apply_updates(network, back))[0]
    helpers.relatively_close(
        rise / 2e-6, sum((g**2).sum() for g in jax.tree.leaves(gradient)), 1e-6
    )


def test_a_model_may_close_over_traced_values():
    def value(reward):
        model = ddc.Model(
            {"s": ddc.Discrete(1)}, ["only"], lambda *_: reward, lambda *_: {"s": 0}, reward / 4
        )
        return ddc.solve(model, {}).value({"s": 0})

    close(jax.jit(jax.value_and_grad(value))(2.0), [4, 4], atol=1e-12)
