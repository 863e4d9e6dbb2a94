"""A discount that reads the state, the choice, the period or a control."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxddc as ddc
from tests.helpers import KEY, close, differences, relatively_close
from tests.mortality import (
    THETA,
    WEAR,
    by_iteration,
    machine_tables,
    machine_transition,
    mortal_machine,
)

MOODS = ddc.Model(
    {"x": ddc.Discrete(10), "mood": ddc.Discrete(2)},
    ("keep", "replace"),
    lambda s, t: jnp.array([-0.3 * s["x"], -4.0]),
    lambda s, d, t: {
        **machine_transition(s, d, t),
        "mood": ddc.Categorical(jnp.where(jnp.arange(2) == s["mood"], 0.8, 0.2)),
    },
    lambda s, t: jnp.where(s["mood"] == 1, t["h"], 0.85),
)


@pytest.mark.parametrize(
    ("model", "h", "where", "wanted"),
    [
        (mortal_machine(), 0.02, {}, [-11.44444902, -14.46821430, 0.36995102, -5.81248541]),
        (
            mortal_machine(10),
            0.02,
            {"period": 0},
            [-5.90199412, -9.32083864, 0.54919297, -0.83821937],
        ),
        (MOODS, 1.02, {"mood": 0}, [-9.54242198, -12.77382494, 0.45532357, -0.03308009]),
        (MOODS, 1.02, {"mood": 1}, [-14.70109194, -18.17498371, 0.58027209, 0.65122479]),
    ],
    ids=["mortal", "ageing", "low mood", "high mood"],
)
def test_values_probabilities_and_slopes_are_those_of_an_independent_solution(
    model, h, where, wanted
):
    def replacing(h):
        solution = ddc.solve(model, {**THETA, "h": h})
        return solution.choice_probabilities({**where, "x": 5})[1]

    values = ddc.solve(model, {**THETA, "h": h}).value({**where, "x": np.array([0, 5])})
    close([*values, *jax.value_and_grad(replacing)(h)], wanted, atol=2e-8)


def test_the_level_of_utility_matters():
    solution = ddc.solve(mortal_machine(extra=np.euler_gamma), THETA)
    close(solution.value({"x": np.array([0, 5])}), [-3.73375198, -7.23441497], atol=1e-8)
    close(solution.choice_probabilities({"x": 5})[1], 0.59601649, atol=1e-8)


def test_queries_batches_forecasts_and_the_long_run_are_those_of_the_survivors():
    u, b, P = machine_tables(**THETA)
    (values, policy), solution = by_iteration(u, b, P), ddc.solve(mortal_machine(), THETA)
    close(solution.expected_value({"x": WEAR}), (P @ values).T, atol=1e-10)
    assert 0 <= solution.accuracy().error_bound < 1e-10
    chain = np.einsum("sd,dst->st", policy, P)
    shares = [np.linalg.matrix_power(chain, k)[3] @ policy for k in (*range(6), 500)]
    close(ddc.forecast(solution, {"x": np.array([3])}, 6), shares[:6], atol=1e-10)
    close(ddc.stationary_distribution(solution).choice_shares, shares[6], atol=1e-10)
    panel = ddc.simulate(solution, KEY, {"x": np.full(20_000, 3)}, 6)
    close(panel.groupby("time").choice.mean(), np.array(shares)[:6, 1], atol=0.012)
    batch = ddc.solve_batch(mortal_machine(), {**THETA, "h": np.array([0, 0.02, 0.05])}, over="h")
    wanted = [by_iteration(*machine_tables(4.0, h))[0] for h in (0, 0.02, 0.05)]
    close(batch.value({"x": WEAR}), wanted, atol=1e-10)


def _walk(shape):
    """Each state drifts up or down a lattice, and the discount passes 1 at its top."""
    names = [f"x{k}" for k in range(len(shape))]

    def transition(s, choice, t):
        chances = jnp.where(choice == 0, jnp.array([0.3, 0.3, 0.4]), jnp.array([0.7, 0.2, 0.1]))
        return {
            name: ddc.Categorical(chances, jnp.clip(s[name] + jnp.arange(-1, 2), 0, size - 1))
            for name, size in zip(names, shape, strict=True)
        }

    return ddc.Model(
        {name: ddc.Discrete(size) for name, size in zip(names, shape, strict=True)},
        ("up", "down"),
        lambda s, t: jnp.array([-1.0, -1.5]) - s["x0"] / shape[0],
        transition,
        lambda s, choice, t: 0.9 + t["rise"] * (s["x0"] == shape[0] - 1) - 0.05 * choice,
    )


@pytest.mark.parametrize("shape", [(700,), (9, 9, 9)], ids=["sparse factors", "matrix-free"])
def test_large_systems_are_solved_and_differentiated_with_their_level_left_in(shape):
    def steps(size, chances):
        places = np.clip(np.arange(size)[:, None] + np.arange(-1, 2), 0, size - 1)
        return np.einsum("k,skt->st", chances, np.eye(size)[places])

    P = np.ones((2, 1, 1))
    for size in shape:
        laws = [steps(size, p) for p in ([0.3, 0.3, 0.4], [0.7, 0.2, 0.1])]
        P = np.stack([np.kron(a, b) for a, b in zip(P, laws, strict=True)])
    first, model = np.indices(shape)[0].reshape(-1, 1), _walk(shape)
    u, top = np.array([[-1.0, -1.5]]) - first / shape[0], first == shape[0] - 1

    def by_numpy(rise):
        return by_iteration(u, 0.9 + rise * top - np.array([[0, 0.05]]), P, 400)[0].mean()

    got = jax.value_and_grad(lambda x: ddc.solve(model, {"rise": x}).coefficients.mean())(0.12)
    relatively_close(got, [by_numpy(0.12), differences(by_numpy, [0.12])[0]], 1e-6)


def _drifting(**options):
    return ddc.Model(
        {"x": ddc.Continuous(-4, 4)},
        ("stay", "treat"),
        lambda s, t: jnp.array([0.5 * s["x"], -0.5]),
        lambda s, choice, t: {"x": ddc.Normal(0.6 * s["x"] + 0.3 * choice, 0.4)},
        lambda s, choice, t: t["beta"] * jax.nn.sigmoid(2 + s["x"] + choice),
        **options,
    )


@pytest.mark.parametrize("horizon", [None, 6])
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (None, 1e-7),
        pytest.param(ddc.Sieve(ddc.Chebyshev(40), target="expected"), 1e-6, marks=pytest.mark.slow),
        pytest.param(
            ddc.Sieve(ddc.BSpline(60, subgrid=3), target="expected"), 1e-3, marks=pytest.mark.slow
        ),
        pytest.param(ddc.Sieve(ddc.Chebyshev(5)), None, marks=pytest.mark.slow),
    ],
    ids=["default", "expected", "subgrid", "coarse"],
)
def test_a_continuous_state_may_set_the_discount(horizon, method, tolerance):
    x, treated = np.linspace(-4, 4, 161)[:, None], np.arange(2)[None]
    means = (0.6 * x + 0.3 * treated).T[..., None]
    P = softmax(-0.5 * ((x.T[None] - means) / 0.4) ** 2, axis=-1)
    b = 1.01 / (1 + np.exp(-2 - x - treated))
    values, policy = by_iteration(np.where(treated, -0.5, 0.5 * x), b, P, horizon or 1500)
    model, middle = _drifting(horizon=horizon), slice(50, 111)
    states = {"x": x[middle, 0]} | ({"period": 0} if horizon else {})
    if tolerance is None:
        with pytest.warns(ddc.AccuracyWarning, match="too coarse"):
            solution = ddc.solve(model, {"beta": 1.01}, method)
        error = np.abs(solution.value(states) - values[middle]).max()
        assert 1e-3 < error < solution.accuracy().error_bound < np.inf
        return
    solution = ddc.solve(model, {"beta": 1.01}, method)
    close(solution.value(states), values[middle], atol=tolerance)
    close(solution.choice_probabilities(states), policy[middle], atol=tolerance)


@pytest.mark.slow
def test_mortality_with_a_bequest_gives_the_consumption_shares_of_the_closed_form():
    survival = jnp.append(1 - 0.02 * jnp.exp(0.3 * jnp.arange(9)), 0)

    def utility(s, t):
        bequest = 2 * jnp.log(1.03 * (s["cash"] - s["c"]))
        return jnp.log(s["c"]) + 0.95 * (1 - survival[s["period"]]) * bequest

    model = ddc.Model(
        {"cash": ddc.Continuous(1e-4, 100, scale="log")},
        ("live",),
        utility,
        lambda s, d, t: {"cash": 1.03 * (s["cash"] - s["c"])},
        lambda s, t: 0.95 * survival[s["period"]],
        taste=None,
        horizon=10,
        controls={"c": ddc.Control(0, lambda s, d, t: s["cash"])},
    )
    eaten = ddc.solve(model, {}).controls({"period": np.array([0, 5, 9]), "cash": 10.0})["c"]
    close(eaten[:, 0] / 10, [0.12660382, 0.19129364, 0.34482759], atol=1e-6)


@pytest.mark.slow
def test_spending_may_buy_survival():
    """With v = max of 3 - c + (1 - a / (1 + c)) v, the best c is sqrt(a v) - 1."""
    model = ddc.Model(
        {"x": ddc.Discrete(1)},
        ("live",),
        lambda s, t: 3 - s["c"],
        lambda s, d, t: {"x": 0},
        lambda s, t: 1 - t["a"] / (1 + s["c"]),
        taste=None,
        controls={"c": ddc.Control(0, 10)},
    )
    solution = ddc.solve(model, {"a": 0.1}, check=False)
    close([solution.value({"x": 0}), solution.controls({"x": 0})["c"][0]], [40, 1], atol=1e-7)
    curvature = jax.grad(jax.grad(lambda a: ddc.solve(model, {"a": a}).value({"x": 0})))(0.1)
    relatively_close(curvature, 8 / 0.1**3, 1e-7)


STAY_OR_SETTLE = ddc.Model(
    {"x": ddc.Discrete(1)},
    ("settle", "stay"),
    lambda s, t: jnp.array([-1.0, t["u"]]),
    lambda s, d, t: {"x": 0},
    lambda s, d, t: jnp.where(d == 1, t["b"], 0.9),
    taste=None,
)


def test_of_two_fixed_points_the_value_is_the_limit_of_long_horizons():
    """The equation also holds at +5, to which Newton's method would go from zero."""
    close(ddc.solve(STAY_OR_SETTLE, {"u": -0.1, "b": 1.02}).value({"x": 0}), -10, atol=1e-12)


@pytest.mark.parametrize("b", [1.0, 1.02])
def test_a_value_that_is_not_finite_is_refused_even_if_the_equation_has_a_solution(b):
    """Staying for ever is worth infinitely much, though with b = 1.02 the equation holds at -10."""
    theta = {"u": 0.1, "b": b}
    with pytest.raises(ddc.ModelError, match="value is not finite"):
        ddc.solve(STAY_OR_SETTLE, theta)
    start = jax.jit(lambda t: ddc.solve(STAY_OR_SETTLE, t, initial=lambda _: -10.0))(theta)
    assert start.status == ddc.Status.INFINITE_VALUE and np.isnan(start.value({"x": 0}))


def test_only_the_rows_of_a_batch_whose_spectral_radius_reaches_one_fail():
    highs = np.array([1.02, 1.1, 1.11, 1.5])
    moods = np.array([[0.8, 0.2], [0.2, 0.8]])
    radii = [np.abs(np.linalg.eigvals(np.diag([0.85, h]) @ moods)).max() for h in highs]
    with pytest.warns(ddc.AccuracyWarning, match="2 of 4 solves failed"):
        batch = ddc.solve_batch(MOODS, {"h": highs})
    assert batch.converged.tolist() == [radius < 1 for radius in radii]


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_bad_discount_is_named_with_its_place_unless_its_choice_is_closed(horizon):
    model = dataclasses.replace(
        mortal_machine(horizon), discount=lambda s, d, t: jnp.log(8.5 - s["x"] * (d == 0)) / 3
    )
    with pytest.raises(ddc.ModelError, match=r"In the discount, at .*x=8, for the choice 'keep'"):
        ddc.solve(model, THETA)
    closed = dataclasses.replace(model, available=lambda s: jnp.array([s["x"] < 8, True]))
    slopes = jax.grad(lambda t: ddc.solve(closed, t).coefficients.sum())(THETA)
    assert np.isfinite(list(slopes.values())).all()


def test_a_table_of_survival_needs_no_entry_for_the_last_period_but_all_others():
    def living(survival):
        return ddc.Model(
            {"x": ddc.Discrete(1)},
            ("live",),
            lambda s, t: 1.0,
            lambda s, d, t: {"x": 0},
            lambda s, t: jnp.array(survival)[s["period"]],
            horizon=4,
        )

    value = ddc.solve(living([0.9, 0.6, 0.3]), {}).value({"period": 0, "x": 0})
    close(value, 1 + np.cumprod([0.9, 0.6, 0.3]).sum(), atol=1e-14)
    with pytest.raises(ddc.ModelError, match=r"period=2.*`discount` reads"):
        ddc.solve(living([0.9, 0.6]), {})


def test_a_discount_that_reads_only_covariates_must_be_below_one():
    model = dataclasses.replace(
        mortal_machine(), discount=lambda s, t: 0.9 + s["patient"], covariates=["patient"]
    )
    with pytest.raises(ddc.ModelError, match=r"The discount is 1\.1"):
        ddc.solve(model, THETA, covariates={"patient": 0.2})


def test_a_logit_model_whose_equation_has_no_solution_is_refused_for_that_reason():
    with pytest.raises(ddc.ModelError, match="value is not finite"):
        ddc.solve(dataclasses.replace(STAY_OR_SETTLE, taste=ddc.Logit()), {"u": 0.5, "b": 1.001})


def test_a_value_that_grows_slowly_is_refused_at_every_rate():
    """Stopping is a fixed point, with a spectral radius of 0, that Newton's method may jump to."""
    model = dataclasses.replace(
        STAY_OR_SETTLE,
        utility=lambda s, t: jnp.array([-1000.0, 1.0]),
        discount=lambda s, d, t: t["b"] * d,
    )
    batch = ddc.solve_batch(model, {"b": np.linspace(1.003, 1.06, 400)}, strict=False)
    assert (batch.status == ddc.Status.INFINITE_VALUE).all()
