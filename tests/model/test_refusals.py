"""Bad models: an error with cause, place and remedy, or a status and NaN when transformed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import BUS, BUS_THETA, ENGINE, KEY, SMALL_BUS, SMALL_THETA, THETA

TABLE = helpers.table_model(6, 3)


def _spoiled(name, index, value):
    theta = helpers.random_tables(0)
    if index is None:
        return {**theta, name: value}
    theta[name][index] = value
    return theta


FAULTS = [
    (_spoiled("beta", None, 1.0), "BAD_DISCOUNT", "discount is 1.0.*horizon"),
    (_spoiled("beta", None, -0.1), "BAD_DISCOUNT", "discount is -0.1"),
    (_spoiled("scale", None, -1.0), "BAD_TASTE", "scale.*positive"),
    (
        _spoiled("u", (4, 1), np.nan),
        "BAD_UTILITY",
        "utility, at s=4, for the choice 'c1'.*'u' holds NaN",
    ),
    (_spoiled("u", (2, 0), np.inf), "BAD_UTILITY", r"s=2, for the choice 'c0'.*\+inf"),
    (
        _spoiled("P", (2, 3), 0.5),
        "BAD_PROBABILITIES",
        "transition of 's', at s=3, for the choice 'c2'.*sum to 1",
    ),
    (_spoiled("P", (1, 5), [1.5, -0.5, 0, 0, 0, 0]), "BAD_PROBABILITIES", "s=5.*'c1'.*negative"),
    (_spoiled("u", 3, -np.inf), "NO_OPEN_CHOICE", "leads to s=3.*no open choice"),
    (_spoiled("u", slice(None), -np.inf), "NO_OPEN_CHOICE", "no open choice"),
]


@pytest.mark.parametrize(("theta", "status", "message"), FAULTS)
def test_a_plain_call_names_cause_and_place(theta, status, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(TABLE, theta)


def test_a_transformed_call_flags_each_row_alone():
    rows = [helpers.random_tables(0), *(theta for theta, _, _ in FAULTS)]

    def value(theta):
        solution = ddc.solve(TABLE, theta)
        return solution.value({"s": 0}), (solution.status, solution.converged)

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    (values, (status, converged)), gradients = jax.jit(
        jax.vmap(jax.value_and_grad(value, has_aux=True))
    )(batch)
    assert [ddc.Status(code).name for code in status.tolist()[1:]] == [
        name for _, name, _ in FAULTS
    ]
    assert converged[0] and not converged[1:].any() and np.isnan(values[1:]).all()
    helpers.close(values[0], helpers.policy_iteration(**rows[0])[0][0], atol=1e-10)
    for gradient in gradients.values():
        assert np.isfinite(gradient[0]).all() and np.isnan(gradient[1:]).all()


def test_running_out_of_steps():
    solver = ddc.Hybrid(max_steps=2)
    with pytest.raises(ddc.SolveError, match=r"did not converge.*max_steps.*after 2 steps"):
        ddc.solve(SMALL_BUS, SMALL_THETA, solver=solver)

    def last_iterate(rc):
        solution = ddc.solve(SMALL_BUS, {**SMALL_THETA, "rc": rc}, solver=solver, strict=False)
        return solution.value({"mileage": 0}), solution.status

    (value, status), slope = jax.jit(jax.value_and_grad(last_iterate, has_aux=True))(3.0)
    assert np.isfinite(value) and np.isnan(slope) and status == ddc.Status.MAX_STEPS


def test_a_diverging_sieve_is_reported():
    model = ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ["a"],
        lambda s, t: s["x"],
        lambda s, d, t: {"x": (s["x"] > 0.5) * 1.0},
        0.9,
    )
    method = ddc.Sieve(ddc.Chebyshev(2, points=[0.45, 0.55]))
    with pytest.raises(ddc.SolveError, match="diverged"):
        ddc.solve(model, {}, method, ddc.SuccessiveApproximation())


def _moving(law, *names):
    states = dict.fromkeys(names or "x", ddc.Continuous(-9, 9))
    return ddc.Model(states, ["a"], lambda s, t: 0.0, lambda s, d, t: {names or "x": law()}, 0.5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (_moving(lambda: ddc.Normal(0.0, -1.0)), "transition of 'x'.*negative or NaN scale"),
        (
            _moving(lambda: ddc.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "x", "y"),
            "positive definite",
        ),
        (
            dataclasses.replace(
                SMALL_BUS, transition=lambda s, d, t: {"mileage": s["mileage"] + 1 - 2 * d}
            ),
            "at mileage=11, for the choice 'keep'.*out of range",
        ),
    ],
)
def test_bad_laws(model, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(model, SMALL_THETA, ddc.Sieve(ddc.Chebyshev(2)))


def test_distributions_know_when_they_are_invalid():
    def statuses():
        laws = [
            ddc.Beta(0.0, 1.0),
            ddc.Uniform(1, 0),
            ddc.Mixture([0.5, 0.6], [1, 2]),
            ddc.Mixture([1], [ddc.Gumbel(0, -1)]),
        ]
        return [law.status() for law in (*laws, ddc.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]))]

    names = [ddc.Status(int(code)).name for code in jax.jit(statuses)()]
    assert names == ["BAD_SCALE", "BAD_SCALE", "BAD_PROBABILITIES", "BAD_SCALE", "BAD_COVARIANCE"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": 1.0}, "discount is 1.0"),
        ({"choices": ("a", "a")}, "no repeats"),
        ({"states": {"mileage": 90}}, "Discrete"),
        ({"terminal": lambda s, t: 0.0}, "needs a horizon"),
        ({"taste": ddc.NestedLogit([("keep", "renew")], 0.5)}, "unknown choice 'renew'"),
        ({"utility": lambda s, t: jnp.zeros(3)}, r"shape \(3,\).*length 2"),
        ({"utility": lambda s, t: jnp.zeros(2) + s["milage"]}, "'milage'.*did you mean 'mileage'"),
        ({"utility": lambda s, t: jnp.zeros(2) + t["theta1"]}, "'theta1'.*did you mean 'theta11'"),
        ({"utility": lambda s, t: [0, 1 if s["mileage"] > 3 else 0]}, "`utility`.*jnp.where"),
        ({"transition": lambda s, d, t: {"mileage": 0 if d else 1}}, "`transition`.*jnp.where"),
        ({"transition": lambda s, d, t: {"miles": 0}}, "unknown state 'miles'"),
        ({"transition": lambda s, d, t: {}}, "no law for the state 'mileage'"),
        ({"transition": lambda s, d, t: 0}, "must give a dict"),
        ({"transition": lambda s, d, t: {"mileage": jnp.zeros(2)}}, "one number for each"),
        ({"available": lambda s: jnp.ones(3, bool)}, "`available`.*length 2"),
        ({"shocks": lambda s, t: {"mileage": ddc.Normal()}}, "name of a state"),
    ],
)
def test_misstated_models(changes, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(dataclasses.replace(BUS, **changes), BUS_THETA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ddc.solve(ENGINE, THETA, ddc.Exact()), "'mileage' is continuous"),
        (lambda: ddc.solve(BUS, BUS_THETA, ddc.SelfApproximating(9, KEY)), "use Exact"),
        (lambda: ddc.MonteCarlo(10, 0), "random key"),
        (lambda: ddc.Sieve(ddc.Chebyshev(3), target="v"), "'integrated', 'expected'"),
        (lambda: ddc.Sieve(ddc.Chebyshev(3), target="Expectd"), "did you mean 'expected'"),
        (lambda: ddc.Exact(smoothing=-1), "0 or more"),
        (lambda: ddc.Continuous(1, 0), "low < high"),
    ],
)
def test_misstated_methods(call, message):
    with pytest.raises(ddc.ModelError, match=message):
        call()


def test_states_out_of_range_are_never_read_as_others():
    solution = ddc.solve(SMALL_BUS, SMALL_THETA)
    for wrong in (-1, 12, 2.5, np.nan):
        with pytest.raises(ddc.DataError, match=r"'mileage'.*0 to 11"):
            solution.value({"mileage": [0, wrong]})
        with pytest.raises(ddc.DataError, match=r"'mileage'.*0 to 11"):
            ddc.simulate(solution, KEY, {"mileage": [wrong]}, 3)
    with pytest.raises(ddc.DataError, match="'mileage'; known names: \\['miles'\\]"):
        solution.value({"miles": 1})
    traced = jax.jit(lambda m: solution.choice_probabilities({"mileage": m}))(np.array([-1, 0, 12]))
    assert np.isnan(traced).all(axis=1).tolist() == [True, False, True]
