"""Fits of the size of applied work, against estimators written by hand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from benchmarks.fits import Lattice
from tests import helpers
from tests.helpers import close, relatively_close


def _ends_in_exact_estimates(lattice):
    value, estimates, errors = lattice.by_hand(gain=1e-14)
    fit = lattice.fit()
    assert fit.converged and fit.steps <= 15
    close(fit.log_likelihood, value, atol=1e-8)
    close(fit.theta["w"] / errors, estimates / errors, atol=3e-6)
    relatively_close(fit.standard_errors["w"], errors, 1e-6)


@pytest.mark.parametrize(
    "lattice",
    [
        Lattice(12, (10, 9, 8), 0.999, individuals=500),
        Lattice(70, (10, 9, 8), frequency=5.0, individuals=1000),
    ],
    ids=["collinear and patient", "more directions than are taken at once"],
)
@pytest.mark.slow
def test_rough_scores_on_the_way_end_in_exact_estimates(lattice, general_solvers):
    _ends_in_exact_estimates(lattice)


@pytest.mark.slow
def test_flat_directions_are_found_among_rough_scores(general_solvers):
    lattice = Lattice(4, (10, 9, 8), individuals=300)

    def utility(state, theta):
        return (
            lattice.model.utility(state, {"w": theta["w"].at[0].add(theta["twin"])})
            + theta["level"]
        )

    model = ddc.Model(
        lattice.model.states, ["x", "y", "z"], utility, lattice.model.transition, 0.95
    )
    with pytest.warns(ddc.AccuracyWarning, match=r"flat.*level, twin, w\[0\]\."):
        fit = ddc.estimate(
            model, ddc.Panel(lattice.data), {"w": np.zeros(4), "twin": 0, "level": 0}
        )
    _, estimates, errors = lattice.by_hand(gain=1e-14)
    close(fit.theta["w"] + [fit.theta["twin"], 0, 0, 0], estimates, atol=1e-6)
    relatively_close(fit.standard_errors["w"][1:], errors[1:], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_scores_by_newtons_last_factors_end_in_exact_estimates(discount):
    _ends_in_exact_estimates(Lattice(7, (30, 6, 4), discount, individuals=500))


@pytest.mark.slow
def test_a_payoff_that_only_moves_through_time_is_flat_with_newtons_last_factors():
    """Paying h(s) now and taking its discounted mean back changes no choice."""
    lattice = Lattice(4, (30, 6, 4), individuals=300)

    def utility(state, theta):
        later = jnp.array([jnp.minimum(state["c"] + 1, 3)] * 2 + [0])
        shifted = jnp.sin(state["c"]) - lattice.discount * jnp.sin(later)
        return lattice.model.utility(state, theta) + theta["timing"] * shifted

    model = dataclasses.replace(lattice.model, utility=utility)
    with pytest.warns(ddc.AccuracyWarning, match=r"flat.*timing\."):
        fit = ddc.estimate(model, ddc.Panel(lattice.data), {"w": np.zeros(4), "timing": 0.3})
    _, estimates, errors = lattice.by_hand(gain=1e-14)
    close(fit.theta["w"], estimates, atol=1e-6)
    relatively_close(fit.standard_errors["w"], errors, 1e-6)


@pytest.mark.slow
def test_a_block_of_derivatives_along_a_drift_falls_back_on_sweeps(general_solvers):
    model, states = ddc.examples.rust(700, 0.999), {"mileage": np.arange(0, 700, 100)}

    def values(x):
        return ddc.solve(model, {**helpers.BUS_THETA, "rc": x[0], "theta11": x[1]}).value(states)

    u, moves = helpers.bus_tables(10, 0.1, helpers.BUS_THETA["p"], 700)
    policy = helpers.policy_iteration(u, moves, 0.999)[1]
    direct = np.column_stack([-policy[:, 1], -0.001 * np.arange(700) * policy[:, 0]])
    wanted = np.linalg.solve(np.eye(700) - 0.999 * np.einsum("sd,dst->st", policy, moves), direct)
    relatively_close(jax.jit(jax.jacfwd(values))(jnp.array([10, 0.1])), wanted[::100], 1e-8)


def _careers():
    model = ddc.Model(
        {"x": ddc.Discrete(20), "y": ddc.Discrete(20)},
        ("home", "a", "b"),
        lambda s, t: jnp.array([0, t["a"] * s["x"], 0.01 * s["y"]]),
        lambda s, d, t: {
            "x": jnp.minimum(s["x"] + (d == 1), 19),
            "y": jnp.minimum(s["y"] + (d == 2), 19),
        },
        0.9,
        horizon=20,
    )
    return model, {"a": 0.01}, {"x": np.zeros(300), "y": 0}


def _firms():
    first = {"demand": np.zeros(300), "active": 0}
    return ddc.examples.entry_exit(0.95, 20), ddc.examples.ENTRY_EXIT_THETA, first


@pytest.mark.parametrize("case", [_careers, _firms])
@pytest.mark.slow
def test_the_gradient_of_a_users_own_likelihood_needs_little_memory(optimised, case):
    model, theta, first = case()
    panel = ddc.Panel(ddc.simulate(ddc.solve(model, theta), helpers.KEY, first))
    built_in, own = (
        jax.jit(jax.grad(ddc.log_likelihood(model, panel, observation=function)))
        .lower(theta)
        .compile()
        for function in (None, lambda s, row, _: s.log_choice_probabilities(row)[row["choice"]])
    )
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (built_in, own)]
    assert sizes[1] < 10 * sizes[0]
    relatively_close(jax.tree.leaves(own(theta)), jax.tree.leaves(built_in(theta)), 1e-9)


def test_a_query_under_a_horizon_does_not_pass_over_all_states_for_each_row():
    model = dataclasses.replace(Lattice(2).model, horizon=5)
    rows = {name: np.arange(400) % domain.n for name, domain in model.states.items()}
    solution, rows["period"] = ddc.solve(model, {"w": np.ones(2)}), np.arange(400) % 4
    program = jax.jit(lambda s, r: s.expected_value(r)).lower(solution, rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 400 * 300

    states = np.indices((20, 15, 10)).reshape(3, -1)
    later = solution.value(dict(zip("abc", states, strict=True)) | {"period": np.c_[1:5]})
    index = np.ravel_multi_index([rows[name] for name in "abc"], (20, 15, 10))
    wanted = [(move @ later.T)[index, rows["period"]] for move in Lattice(2)._matrices(states)]
    close(program(solution, rows), np.transpose(wanted), atol=1e-12)


@pytest.fixture
def coasting(monkeypatch):
    for name in ("_MANY_COORDINATES", "_MANY_BESIDE_A_LARGE_SOLVE", "_MANY_SCORES"):
        monkeypatch.setattr(f"jaxddc._estimation.optimisation.gradient_steps.{name}", 0)


@pytest.mark.slow
def test_gradients_between_the_scores_end_in_exact_estimates(coasting, general_solvers):
    lattice = Lattice(70, (10, 9, 8), frequency=5.0, individuals=1000)
    value, estimates, errors = lattice.by_hand(gain=1e-14)
    fit = lattice.fit(starts=[{"w": np.full(70, 0.1)}])
    assert fit.converged and fit.steps <= 5
    close(fit.log_likelihood, value, atol=1e-8)
    close(fit.theta["w"] / errors, estimates / errors, atol=3e-6)
    relatively_close(fit.standard_errors["w"], errors, 1e-6)


def _shares_model(payoffs):
    """With no future, each group's payoff is the log odds of its choices."""
    model = ddc.Model(
        {"group": ddc.Discrete(3)},
        ("no", "yes"),
        lambda s, t: jnp.array([0.0, payoffs(t["w"])[s["group"]]]),
        lambda s, choice, t: {"group": s["group"]},
        0.0,
    )
    rows = np.arange(300)
    data = {"id": rows, "time": 0, "group": rows // 100}
    return model, ddc.Panel(data | {"choice": rows % 100 < 60 + 10 * (rows // 100)})


_LOG_ODDS = np.log(np.array([60, 70, 80]) / [40, 30, 20])


@pytest.mark.slow
def test_gradients_between_the_scores_keep_to_bounds_and_leave_a_saddle(coasting):
    with pytest.warns(ddc.AccuracyWarning, match="On a bound"):
        fit = ddc.estimate(
            *_shares_model(lambda w: w), {"w": np.zeros(3)}, constraints={"w": (-1.0, 1.0)}
        )
    close(fit.theta["w"], np.minimum(_LOG_ODDS, 1), atol=1e-6)
    twisted = _shares_model(lambda w: jnp.array([w[0], w[1] ** 2 + 1e-3 * w[1] ** 3, w[2]]))
    fit = ddc.estimate(*twisted, {"w": np.array([0.0, 1e-4, 0.0])})
    close(fit.theta["w"][1] ** 2, _LOG_ODDS[1], atol=2e-3)


@pytest.mark.slow
def test_gradients_between_the_scores_pass_through_a_while_loop(coasting):
    def doubled(w):
        return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, 2 * x[1]), (0, w))[1]

    fit = ddc.estimate(*_shares_model(doubled), {"w": np.zeros(3)})
    close(fit.theta["w"], _LOG_ODDS / 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Weakly identified")
def test_hundreds_of_collinear_variables_reach_the_maximum():
    """There are as many variables as groups, so the maximum fits each group's frequency."""
    count, random = 330, np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.normal(size=(count, count)))
    variables = left * np.logspace(0, -8, count) @ right
    model = ddc.Model(
        {"group": ddc.Discrete(count)},
        ("no", "yes"),
        lambda s, t: jnp.array([0.0, (variables @ t["w"])[s["group"]]]),
        lambda s, choice, t: {"group": s["group"]},
        0.0,
    )
    rows, yes = np.arange(10 * count), random.integers(2, 9, count)
    data = {"id": rows, "time": 0, "group": rows // 10, "choice": rows % 10 < yes[rows // 10]}
    fit = ddc.estimate(model, ddc.Panel(data), {"w": np.zeros(count)})
    assert fit.converged
    close(fit.log_likelihood, yes @ np.log(yes / 10) + (10 - yes) @ np.log1p(-yes / 10), atol=1e-3)


@pytest.mark.slow
def test_the_likelihood_of_many_rows_is_the_sum_of_their_log_probabilities():
    random, rows = np.random.default_rng(0), 9001
    data = {"id": np.arange(rows), "time": np.zeros(rows, int), "weight": np.arange(rows) % 3}
    data |= {"mileage": random.uniform(0, 400, rows), "choice": 1 * (random.random(rows) < 0.1)}
    method = ddc.Sieve(ddc.Chebyshev(20))

    def by_queries(theta):
        logs = ddc.solve(helpers.ENGINE, theta, method).log_choice_probabilities(data)
        return logs[np.arange(rows), data["choice"]] @ data["weight"]

    likelihood = ddc.log_likelihood(helpers.ENGINE, ddc.Panel(data, weight="weight"), method)
    found, wanted = (
        jax.jit(jax.value_and_grad(f))(helpers.THETA) for f in (likelihood, by_queries)
    )
    relatively_close(jax.tree.leaves(found), jax.tree.leaves(wanted), 1e-9)
