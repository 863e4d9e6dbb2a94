import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import ENGINE, KEY, SMALL_BUS, SMALL_THETA, WIDE, close

TABLE, TABLES = helpers.table_model(6, 3), helpers.random_tables(2)


def _chain():
    values, policy = helpers.policy_iteration(**TABLES)
    return values, policy, np.einsum("sd,dst->st", policy, TABLES["P"])


def test_stationary_distribution_shares_and_welfare():
    values, policy, chain = _chain()
    weights = np.linalg.matrix_power(chain, 1024)[0]
    found = ddc.stationary_distribution(ddc.solve(TABLE, TABLES))
    close(found.weights, weights, atol=1e-12)
    close(found.choice_shares, weights @ policy, atol=1e-12)
    close(
        [found.welfare, found.mean(lambda s: s["s"])],
        [weights @ values, weights @ np.arange(6)],
        atol=1e-10,
    )


def test_permanent_types_have_no_one_stationary_distribution():
    moves = TABLES["P"] * np.kron(np.eye(2), np.ones((3, 3)))
    with pytest.raises(ddc.SolveError, match="No unique"):
        ddc.stationary_distribution(
            ddc.solve(TABLE, {**TABLES, "P": moves / moves.sum(axis=2, keepdims=True)})
        )


def test_forecast_and_simulation_follow_the_chain():
    _, policy, chain = _chain()
    shares = [np.linalg.matrix_power(chain, t)[4] @ policy for t in range(5)]
    solution = ddc.solve(TABLE, TABLES)
    close(ddc.forecast(solution, {"s": 4}, 5), shares, atol=1e-12)
    data = ddc.simulate(solution, KEY, {"s": np.full(40_000, 4)}, 5)
    assert list(data) == ["id", "time", "s", "choice"] and len(data) == 200_000
    close(data.groupby("time")["choice"].value_counts(normalize=True).unstack(), shares, atol=0.01)


@pytest.mark.slow
def test_on_a_sieve_the_long_run_matches_a_long_simulation(optimised):
    solution = ddc.solve(ENGINE, WIDE, ddc.Sieve(ddc.Chebyshev(20)))
    found = ddc.stationary_distribution(solution)
    paths = ddc.simulate_arrays(solution, KEY, {"mileage": np.zeros(600)}, 400)
    close(found.choice_shares[1], paths["choice"][:, 100:].mean(), atol=6e-4)
    close(found.mean(lambda s: s["mileage"]), paths["mileage"][:, 100:].mean(), atol=2.0)


def test_a_failed_solve_is_not_simulated():
    def run(rc):
        return ddc.simulate_arrays(
            ddc.solve(SMALL_BUS, {**SMALL_THETA, "rc": rc}), KEY, {"mileage": 0}, 4
        )["choice"]

    choices = jax.jit(jax.vmap(run))(np.array([3.0, np.nan]))
    assert (choices[0] >= 0).all() and (choices[1] == -1).all()


def test_shocks_can_be_recorded_and_a_start_with_no_choice_is_refused():
    model = dataclasses.replace(
        SMALL_BUS,
        shocks=lambda s, t: {"e": ddc.Normal(jnp.zeros(2), 2.0)},
        available=lambda s: jnp.array([s["mileage"] < 8, s["mileage"] < 11]),
    )
    solution = ddc.solve(model, SMALL_THETA, ddc.Exact(ddc.Quadrature(2)), check=False)
    data = ddc.simulate(solution, KEY, {"mileage": np.zeros(500)}, 20, shocks=True)
    close(data[["e[0]", "e[1]"]].std(), 2, atol=0.05)
    assert data.query("mileage >= 8")["choice"].all()
    with pytest.raises(ddc.ModelError, match=r"agent 3 at mileage=11.*no open choice"):
        ddc.simulate(solution, KEY, {"mileage": 11 * (np.arange(500) == 3)}, 20)
