"""Results stay the same when JAX's announced future defaults are turned on."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from jaxddc._approximation.ladder.ladder import Ladder
from tests.helpers import close

# Under this flag JAX itself can neither batch a loop nor differentiate one in reverse.
UNFINISHED = {"jax_scan3"}
FLAGS = sorted(
    name
    for name, (_, _, settings) in jax.config.meta.items()
    if "enabled by default in future versions" in str(settings.get("help"))
    and name not in UNFINISHED
)


@contextlib.contextmanager
def upgraded():
    before = {name: jax.config.values[name] for name in FLAGS}
    try:
        for name in FLAGS:
            if not before[name]:
                jax.config.update(name, True)
        yield
    finally:
        for name, value in before.items():
            if not value:
                jax.config.update(name, value)


def _unchanged(compute, atol=1e-9):
    """`compute` makes its own model, so that no trace is shared between the two runs."""
    wanted = compute()
    with upgraded():
        found = compute()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(wanted))
    jax.tree.map(lambda a, b: close(a, b, atol=atol), found, wanted)


@jax.custom_jvp
def _root(x):
    return jnp.sqrt(x)


_root.defjvps(lambda change, root, x: change / (2 * root))


@jax.custom_vjp
def _log(x):
    return jnp.log(x)


_log.defvjp(lambda x: (jnp.log(x), x), lambda x, weight: (weight / x,))


def _pantry(horizon=None):
    """With nothing in stock, eating is closed, and each of the user's own rules gives NaN."""

    def utility(state, theta):
        amount = theta[0] * (state["stock"] - 0.5)
        gain = _root(amount) + _log(amount) + jax.checkpoint(jnp.sqrt)(amount)
        return jnp.array([-jax.nn.softplus(theta[1]), gain - 2])

    return ddc.Model(
        {"stock": ddc.Discrete(3)},
        ("buy", "eat"),
        utility,
        lambda state, choice, theta: {"stock": jnp.clip(state["stock"] + 1 - 2 * choice, 0, 2)},
        0.8,
        available=lambda state: jnp.array([True, state["stock"] > 0]),
        horizon=horizon,
    )


def _drifting(bend):
    return ddc.Model(
        {"x": ddc.Continuous(-3, 3)},
        ("in", "out"),
        lambda state, theta: jnp.array([theta * bend(state["x"]), 1.0]),
        lambda state, choice, theta: {"x": ddc.Normal(0.5 * state["x"], 0.3)},
        0.9,
    )


def test_the_flags_are_found():
    assert len(FLAGS) > 1


@pytest.mark.parametrize(
    ("bend", "is_smooth"),
    [
        (jax.nn.softplus, True),
        (lambda x: jax.nn.softmax(jnp.array([x, 0]))[0] + _root(x + 4) + _log(x + 4), True),
        (jax.nn.relu, False),
        (jax.checkpoint(jnp.abs), False),
        (jax.custom_gradient(lambda x: (abs(x), lambda weight: weight * jnp.sign(x))), False),
        (lambda x: jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0) ** 2), False),
    ],
)
def test_the_default_method_sees_into_functions_with_their_own_rules(bend, is_smooth):
    wanted = Ladder(_drifting(bend), np.float64(1)).default()
    with upgraded():
        found = Ladder(_drifting(bend), np.float64(1)).default()
    assert repr(found) == repr(wanted)
    assert ("Chebyshev" in repr(found)) == is_smooth


def test_a_batch_of_solves_with_a_continuous_state_and_their_slopes():
    def compute():
        model, method = _drifting(jax.nn.softplus), ddc.Sieve(ddc.Chebyshev(8), ddc.Quadrature(5))
        value = jax.value_and_grad(lambda theta: ddc.solve(model, theta, method).value({"x": 0.2}))
        return jax.jit(jax.vmap(value))(np.array([0.5, 2.0]))

    _unchanged(compute)


@pytest.mark.parametrize(
    ("horizon", "outer", "inner"),
    [
        (None, jax.jacfwd, jax.jacrev),
        (3, jax.jacrev, jax.jacfwd),
        pytest.param(3, jax.jacrev, jax.jacrev, marks=pytest.mark.slow),
    ],
)
def test_two_orders_of_derivative_through_users_own_rules(horizon, outer, inner):
    def compute():
        model = _pantry(horizon)
        state = {"stock": 1} | ({"period": 0} if horizon else {})
        slope = inner(lambda theta: ddc.solve(model, theta).value(state))
        return jax.jit(outer(lambda theta: (slope(theta),) * 2, has_aux=True))(np.array([1.2, 0.3]))

    _unchanged(compute)


def test_a_model_with_a_control():
    def compute():
        model = ddc.Model(
            {"mood": ddc.Discrete(2)},
            ("go",),
            lambda state, theta: jnp.array([_root(state["c"]) - theta * jax.nn.relu(state["c"])]),
            lambda state, choice, theta: {"mood": state["mood"]},
            0.9,
            taste=None,
            horizon=2,
            controls={"c": ddc.Control(0.0, 2.0)},
        )
        start = {"mood": 0, "period": 0}
        return jax.jit(jax.value_and_grad(lambda theta: ddc.solve(model, theta).value(start)))(0.5)

    with upgraded():
        # The best c is 1 / (2 theta)^2, which gives 1 / (4 theta) in each period.
        close(np.array(compute()), [1.9 * 0.5, -1.9], atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint, jax.custom_jvp, jax.custom_vjp])
def test_an_index_beyond_a_table_is_found(wrap):
    read = wrap(lambda index: jnp.array([0.5, 1.0])[index])
    if isinstance(read, jax.custom_jvp):
        read.defjvps(None)
    if isinstance(read, jax.custom_vjp):
        read.defvjp(lambda index: (read(index), None), lambda *_: (None,))

    def utility(state, theta):
        return jnp.array([0.0, jax.nn.softplus(read(state["stock"]))])

    with upgraded(), pytest.raises(ddc.ModelError, match="index 2 of a table whose length is 2"):
        ddc.solve(dataclasses.replace(_pantry(), utility=utility), {})


def test_a_small_fit():
    truth, people = np.array([1.2, 0.3]), np.arange(3000)
    stock = people % 3
    eats = np.asarray(ddc.solve(_pantry(), truth).choice_probabilities({"stock": stock}))[:, 1]
    data = {"id": people, "time": 0 * people, "stock": stock, "choice": 1 * (people < 3000 * eats)}
    _unchanged(lambda: ddc.estimate(_pantry(), ddc.Panel(data), truth + 0.1).theta, atol=1e-6)
