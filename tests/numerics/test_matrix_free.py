"""Systems that are solved matrix-free, against sparse and dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import jaxddc as ddc
from jaxddc._numerics.fixed_point.krylov import gmres
from tests import helpers
from tests.helpers import MILEAGE, WIDE, WIDE_VALUES, close


def test_a_slowly_mixing_bus_and_its_gradient(general_solvers):
    bins, beta, p = 20_000, 0.9999, [0.39, 0.595, 0.015]
    model = ddc.examples.rust(bins, beta)
    both = jax.jit(
        jax.value_and_grad(
            lambda rc: ddc.solve(model, {"rc": rc, "theta11": 1e-3, "p": p}).value({"mileage": 0})
        )
    )
    rows, steps = np.tile(np.arange(bins), 3), np.repeat(np.arange(3), bins)
    keep = sparse.csr_array((np.repeat(p, bins), (rows, np.minimum(rows + steps, bins - 1))))
    renew, values = (
        sparse.csr_array((np.repeat(p, bins), (rows, steps)), (bins, bins)),
        np.zeros(bins),
    )
    for _ in range(25):
        q = np.stack([-1e-6 * np.arange(bins) + beta * keep @ values, -10 + beta * renew @ values])
        policy = special.softmax(q, axis=0)
        chain = sparse.diags_array(policy[0]) @ keep + sparse.diags_array(policy[1]) @ renew
        matrix = (sparse.eye_array(bins) - beta * chain).tocsc()
        values += spsolve(matrix, special.logsumexp(q, axis=0) - values)
    helpers.relatively_close(both(10.0), [values[0], -spsolve(matrix, policy[1])[0]], 1e-8)


def test_structure_is_found_in_a_product_of_discrete_states(general_solvers):
    """One state moves by itself, one depends on both others, and one has a dense matrix."""
    regimes = np.array([[0.8, 0.2], [0.3, 0.7]])

    def transition(s, d, theta):
        return {
            "b": (s["a"] + s["b"] * (1 + s["r"]) + d) % 11,
            "r": ddc.Categorical(jnp.asarray(regimes)[s["r"]]),
            "a": ddc.Categorical([0.4, 0.6], jnp.minimum(s["a"] * (1 - d) + jnp.arange(2), 29)),
        }

    def utility(s, theta):
        return jnp.array([jnp.sin(1.0 * s["b"]) - 0.1 * s["a"] * s["r"], -2.0])

    states = {"r": ddc.Discrete(2), "a": ddc.Discrete(30), "b": ddc.Discrete(11)}
    solution = ddc.solve(ddc.Model(states, ("go", "reset"), utility, transition, 0.99), {})
    r, a, b = np.indices((2, 30, 11)).reshape(3, -1)
    moves = np.zeros((2, 660, 2, 30, 11))
    for d, regime, step in np.ndindex(2, 2, 2):
        where = (
            d,
            np.arange(660),
            regime,
            np.minimum(a * (1 - d) + step, 29),
            (a + b * (1 + r) + d) % 11,
        )
        moves[where] += regimes[r, regime] * [0.4, 0.6][step]
    u = np.column_stack([np.sin(b) - 0.1 * a * r, np.full(660, -2.0)])
    close(
        solution.coefficients.ravel(),
        helpers.policy_iteration(u, moves.reshape(2, 660, 660), 0.99)[0],
        atol=1e-9,
    )


def test_three_engines_and_their_gradient():
    model, method = ddc.examples.engine(3), ddc.Sieve(ddc.Chebyshev(20))
    state = dict(zip(model.states, MILEAGE["mileage"][[2, 2, 2]], strict=True))
    both = jax.jit(
        jax.value_and_grad(lambda rc: ddc.solve(model, {**WIDE, "rc": rc}, method).value(state))
    )
    close(both(10.0), [3 * WIDE_VALUES[2], 3 * -1.35232], atol=2e-4)


def test_gmres_owns_up_when_it_stalls():
    solve = jax.jit(lambda b, shift: gmres(lambda x: shift * x - jnp.roll(x, 1), b, 1e-12, None))
    right = np.eye(1, 400)[0]
    assert not solve(right, 0.0)[1]
    x, verified = solve(right, 2.0)
    assert verified
    close(2 * x - np.roll(x, 1), right, atol=1e-11)


def test_a_failed_adjoint_solve_gives_a_nan_gradient(monkeypatch, general_solvers):
    monkeypatch.setattr("jaxddc._numerics.fixed_point.krylov._MOST_CYCLES", 0)
    model = ddc.examples.rust(600, 0.5)

    def value(rc):
        theta = {**helpers.BUS_THETA, "rc": rc}
        return ddc.solve(model, theta, solver=ddc.SuccessiveApproximation()).value({"mileage": 0})

    level, slope = jax.jit(jax.value_and_grad(value))(3.0)
    assert np.isfinite(level) and np.isnan(slope)


@pytest.mark.parametrize(
    "basis", [ddc.Chebyshev(10), ddc.Chebyshev(10, complete=True), ddc.Smolyak(9)]
)
def test_a_request_beyond_memory_is_refused_before_anything_is_built(basis):
    names = [f"x{i}" for i in range(12)]
    model = ddc.Model(
        dict.fromkeys(names, ddc.Continuous(0, 1)), ["a"], lambda s, t: 0.0, lambda s, d, t: s, 0.9
    )
    with pytest.raises(
        ddc.ModelError, match=r"design points.*GiB.*limit of 8 GiB.*Smolyak.*memory_limit"
    ):
        ddc.solve(model, {}, ddc.Sieve(basis))
