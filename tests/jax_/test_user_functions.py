"""Users' functions have plain JAX's derivatives, whatever they do where a choice is closed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import while_loop
from jax import jacfwd, jacrev

import jaxddc as ddc
from jaxddc._jax.nan_safe import shielded
from tests.helpers import KEY, close, differences, relatively_close
from tests.user_functions import PLAIN, STEPS, generated

THETA = np.array([0.7, 1.1, 0.9])
ROWS = np.array([[0.5, 0.8], [1.4, 0.3], [-1.0, -2.0], [0.0, 0.0]])
SECOND_ORDERS = [(outer, inner) for outer in (jacfwd, jacrev) for inner in (jacfwd, jacrev)]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def _derivatives(function, outer, inner, at=THETA):
    """The Hessian and the gradient."""
    return jax.jit(outer(lambda x: (inner(function)(x),) * 2, has_aux=True))(at)


def _agree(ours, plain, orders):
    """Only the first two rows are open. The others give NaN or infinity, in value or slope."""

    def masked(theta):
        values = jax.vmap(lambda x: shielded(lambda: ours(theta[1] * x, theta)))(ROWS)
        return jnp.where(ROWS > 0, values, 0).sum()

    def open_rows(theta):
        return jax.vmap(lambda x: plain(theta[1] * x, theta))(ROWS[:2]).sum()

    wanted = _derivatives(open_rows, jacfwd, jacfwd)
    for order in orders:
        for found, expected in zip(_derivatives(masked, *order), wanted, strict=True):
            close(found, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("name", STEPS)
def test_each_construct_in_reverse_mode(name):
    def masked(a):
        values = jax.vmap(lambda x: shielded(lambda: STEPS[name](a * x, a)))(ROWS)
        return jnp.where(ROWS > 0, values, 0).sum()

    def open_rows(a):
        return jax.vmap(lambda x: PLAIN[name](a * x, a))(ROWS[:2]).sum()

    relatively_close(*jax.jit(lambda a: (jax.grad(masked)(a), jax.grad(open_rows)(a)))(0.7), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_each_construct_to_second_order(name):
    _agree(lambda x, t: STEPS[name](x, t[0]), lambda x, t: PLAIN[name](x, t[0]), SECOND_ORDERS)


# A documented limit: in reverse mode twice, a second matrix product lets a closed choice's NaN out.
TWO_PRODUCTS = pytest.param(11, (jacrev, jacrev), marks=pytest.mark.xfail(strict=True))


@pytest.mark.parametrize(
    ("seed", "order"),
    [(3, (jacrev, jacrev)), TWO_PRODUCTS]
    + [
        pytest.param(s, SECOND_ORDERS[s % 4], marks=pytest.mark.slow)
        for s in range(4, 24)
        if s != 11
    ],
)
def test_generated_functions(seed, order):
    _agree(generated(seed, STEPS), generated(seed, PLAIN), [order])


def _stock_model(function, horizon=None):
    """With nothing in stock, eating is closed, and its utility and move are NaN."""

    def index(stock, theta):
        return function((stock - 0.5) * jnp.array([1.0, 0.4]), theta)

    def transition(state, choice, theta):
        stock = state["stock"]
        chance = jnp.where(choice == 0, 0.5, jax.nn.sigmoid(index(stock, theta)[1]))
        reached = jnp.clip(stock + 1 - 2 * choice, 0, 2)
        return {"stock": ddc.Categorical([chance, 1 - chance], [stock, reached])}

    return ddc.Model(
        {"stock": ddc.Discrete(3)},
        ("wait", "eat"),
        lambda state, theta: jnp.array([0.0, index(state["stock"], theta)[0] - 1]),
        transition,
        lambda theta: jax.nn.sigmoid(index(1, theta)[0]),
        ddc.Logit(lambda state, theta: index(state["stock"] + 1, theta)[1]),
        available=lambda state: jnp.array([True, state["stock"] > 0]),
        horizon=horizon,
        terminal=horizon and (lambda state, theta: index(state["stock"] + 1, theta)[0]),
    )


def _stock_by_plain_jax(function, horizon, theta):
    index = jax.vmap(lambda s: function(s * jnp.array([1.0, 0.4]), theta))(jnp.arange(3) + 0.5)
    discount, chance = jax.nn.sigmoid(index[0, 0]), jax.nn.sigmoid(index[:2, 1])

    def step(v, _):
        wait = discount * (v + v[np.array([1, 2, 2])]) / 2
        eat = index[:2, 0] - 1 + discount * (chance * v[1:] + (1 - chance) * v[:2])
        best = index[1:, 1] * jnp.logaddexp(wait[1:] / index[1:, 1], eat / index[1:, 1])
        return jnp.concatenate([wait[:1], best]), None

    return jax.lax.scan(step, index[:, 0], length=horizon or 400)[0][0]


def _mixed(steps):
    return lambda x, t: steps["cond"](steps["custom_vjp"](steps["while"](x, t[0]), t[1]), t[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("horizon", "outer", "inner"),
    [(horizon, *order) for horizon, order in zip((None, 3, 3, None), SECOND_ORDERS, strict=True)],
)
def test_every_function_of_a_model_to_second_order(horizon, outer, inner):
    model, first = _stock_model(_mixed(STEPS), horizon), {"period": 0} if horizon else {}
    found = _derivatives(lambda t: ddc.solve(model, t).value({"stock": 0, **first}), outer, inner)
    wanted = _derivatives(lambda t: _stock_by_plain_jax(_mixed(PLAIN), horizon, t), jacfwd, jacfwd)
    for ours, plain in zip(found, wanted, strict=True):
        close(ours, plain, atol=1e-9)


def test_reverse_mode_twice_under_a_horizon():
    def function(x, theta):
        return theta[0] * jnp.sqrt(theta[0] * x)

    model, at = _stock_model(function, 3), THETA[:1]
    found = _derivatives(
        lambda t: ddc.solve(model, t).value({"stock": 0, "period": 0}), jacrev, jacrev, at
    )
    wanted = _derivatives(lambda t: _stock_by_plain_jax(function, 3, t), jacfwd, jacfwd, at)
    close(found[0], wanted[0], atol=1e-12)


@pytest.mark.parametrize("name", ["custom_vjp", *slow("while", "switch")])
def test_estimates_do_not_depend_on_how_a_function_is_written(name):
    def model(steps):
        def utility(state, theta):
            gain = steps[name]((state["stock"] - 0.5) * jnp.ones(2), theta["a"])[0]
            return jnp.array([0.0, gain + jnp.asarray(theta["b"])[state["stock"]]])

        return ddc.Model(
            {"stock": ddc.Discrete(3)},
            ("wait", "eat"),
            utility,
            lambda state, choice, theta: {"stock": jnp.clip(state["stock"] + 1 - 2 * choice, 0, 2)},
            0.0,
            available=lambda state: jnp.array([True, state["stock"] > 0]),
        )

    stock, choice = np.repeat([0, 1, 2], 10), np.zeros(30, int)
    choice[10:14] = choice[20:27] = 1
    panel = ddc.Panel({"id": np.arange(30), "time": 0 * stock, "stock": stock, "choice": choice})
    start = {"a": 0.7, "b": np.full(3, -1.0)}
    fit = ddc.estimate(model(STEPS), panel, start, fixed=["b"], progress=False)

    def by_hand(a):
        gains = jax.vmap(lambda s: PLAIN[name](s * jnp.ones(2), a)[0] - 1)(jnp.array([0.5, 1.5]))
        return (jnp.array([4, 7]) * gains - 10 * jax.nn.softplus(gains)).sum()

    assert fit.converged
    close(jax.jit(jax.grad(by_hand))(fit.theta["a"]), 0, atol=1e-5)


def _myopic(gain):
    return ddc.Model(
        {"x": ddc.Discrete(2)},
        ("take", "leave"),
        lambda state, a: jnp.array([gain(state["x"], a), 0.0]),
        lambda state, choice, a: {"x": state["x"]},
        0.0,
    )


@pytest.mark.parametrize("x64", [True, False])
def test_powers_and_roots_of_zero_have_no_slope(x64):
    model = _myopic(lambda x, a: x**a + jnp.sqrt(a * x) + jnp.exp(a * jnp.log(x)))
    with jax.enable_x64(x64):
        assert jax.jit(jax.grad(lambda a: ddc.solve(model, a).value({"x": 0})))(0.01) == 0


@pytest.mark.parametrize("mode", [jacfwd, jacrev])
def test_an_infinite_slope_is_not_made_finite(mode):
    assert mode(lambda a: shielded(lambda: jnp.sqrt(a)))(0.0) == np.inf
    assert np.isnan(mode(lambda a: shielded(lambda: (-2.0) ** a))(2.0))


def _by_checkpointed_loop(x, a):
    """A `custom_vjp` with an integer among its results and constants among its residuals."""
    step = lambda carry: (carry[0] + 1, carry[1] * a)  # noqa: E731
    return while_loop(lambda c: c[0] < x, step, (0, a), max_steps=4, kind="checkpointed")[1]


def _by_mutable_array(x, a):
    scratch = jax.new_ref(jnp.zeros(2))
    scratch[1] = a ** (x + 1)
    return scratch[...].sum()


@pytest.mark.parametrize("power", [_by_checkpointed_loop, _by_mutable_array])
def test_rarer_ways_to_write_a_power(power):
    def total(a):
        return jax.vmap(lambda x: shielded(lambda: power(x, a)))(jnp.arange(3)).sum()

    close(jax.jit(jax.grad(total))(0.6), 1 + 2 * 0.6 + 3 * 0.6**2, atol=1e-12)


def test_a_reverse_rule_that_is_no_derivative_is_obeyed():
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, c: (jnp.clip(c, -0.1, 0.1),))
    assert jax.grad(lambda a: 5 * shielded(lambda: clipped(3 * a)))(1.0) == pytest.approx(0.3)


@pytest.mark.parametrize(("outer", "inner"), [(jacfwd, jacrev), (jacrev, jacrev)])
@pytest.mark.parametrize(
    "method",
    slow(
        ddc.Sieve(ddc.Chebyshev(6), ddc.Quadrature(4)),
        ddc.Sieve(ddc.Chebyshev(6), ddc.Quadrature(4), "expected"),
        ddc.SelfApproximating(20, KEY),
    ),
)
def test_an_infinite_slope_in_a_closed_move_reaches_no_derivative(method, outer, inner):
    def transition(state, choice, theta, reach=0.0):
        shift = jnp.sqrt(jnp.where(choice == 0, theta[0] - THETA[0] + reach, theta[1]))
        return {"x": ddc.Normal(0.3 * state["x"] + 0.1 * shift, 0.3 * theta[2])}

    model = ddc.Model(
        {"x": ddc.Continuous(-2, 2)},
        ("closed", "up", "down"),
        lambda state, theta: theta[0] * jnp.array([0.0, state["x"], -state["x"]]),
        transition,
        0.8,
        available=lambda state: jnp.array([False, True, True]),
    )
    tame = dataclasses.replace(model, transition=lambda *args: transition(*args, reach=1.0))
    hessian, gradient = _derivatives(
        lambda t: ddc.solve(model, t, method).value({"x": 0.5}), outer, inner
    )

    def slope(theta):
        return differences(
            lambda t: ddc.solve(tame, t, method, check=False).value({"x": 0.5}), theta, 1e-4
        )

    close(gradient, slope(THETA), atol=1e-7)
    close(hessian, differences(slope, THETA, 1e-4), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"utility": lambda state: 0}, r"`utility` .* of \(state, theta\), but it takes \(state\)"),
        ({"transition": jax.jit(lambda s, t: s)}, r"\(state, choice, theta\), but .* \(s, t\)"),
        ({"available": lambda state, theta: 0}, r"`available` must be a function of \(state\)"),
        ({"discount": lambda: 0}, r"`discount` must be a function of \(theta\)"),
        ({"taste": ddc.Logit(lambda: 1)}, r"of \(theta\) or \(state, theta\), but it takes \(\)"),
    ],
)
def test_a_function_of_the_wrong_arguments_is_told_the_right_ones(change, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(dataclasses.replace(_myopic(lambda x, a: a), **change), 1.0)


def test_a_type_error_inside_a_function_stays_one():
    with pytest.raises(TypeError, match="len"):
        ddc.solve(_myopic(lambda x, a: len(3)), 1.0)


def test_a_row_function_may_be_jitted_and_copy_its_row():
    panel = ddc.Panel(
        {"id": [0, 0], "time": [0, 1], "x": [0, 0], "choice": [0, 0], "w": [0.5, 1.5]}
    )
    moves = jax.jit(lambda row, a: -a * {**row}["w"])
    total = ddc.log_likelihood(_myopic(lambda x, a: 0.0), panel, transitions=moves)(3.0)
    close(total, -6 - 2 * np.log(2), atol=1e-12)
