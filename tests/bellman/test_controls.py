"""Solving models with continuous choices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxddc as ddc
from benchmarks.savings import MODEL, REFERENCE, THETA, WORKERS
from tests import control_models as known
from tests.control_models import ALL_CASH, CAKE, SMALL, static

slow = pytest.mark.slow


def test_a_cake_is_eaten_as_the_textbook_says():
    solution = ddc.solve(CAKE, {"return": 1.1}, SMALL, check=False)
    eaten = solution.controls({"period": np.arange(3)[:, None], "cash": np.array([[1.0, 4.0]])})[
        "c"
    ]
    assert eaten.shape == (3, 2, 1)
    assert_allclose(eaten[..., 0], np.outer(1 / np.array([2.71, 1.9, 1]), [1, 4]), rtol=1e-4)
    assert eaten[2, 1, 0] == 4


@slow
@pytest.mark.parametrize("cash", [None, ddc.Continuous(0, 120)], ids=str)
def test_retirement_with_shocks_meets_the_reference(cash, optimised):
    model = dataclasses.replace(MODEL, states={**MODEL.states, "cash": cash}) if cash else MODEL
    solution = ddc.solve(model, THETA, check=cash is None)
    assert_allclose(solution.value(WORKERS), REFERENCE[:, 2], atol=1e-4)
    assert_allclose(solution.choice_probabilities(WORKERS)[:, 0], REFERENCE[:, 3], atol=1e-4)
    assert_allclose(solution.controls(WORKERS)["c"], REFERENCE[:, 4:], atol=1e-3)
    retirees = {**WORKERS, "retired": 1}
    right = known.retiree_value(25 - WORKERS["period"], WORKERS["cash"])
    assert_allclose(solution.value(retirees), right, rtol=0, atol=1e-4)
    assert np.isnan(solution.controls(retirees)["c"][:, 0]).all()


@slow
def test_retirement_without_shocks_meets_its_closed_form(optimised):
    solution = ddc.solve(ddc.examples.retirement(20, False, 500.0), known.PLAIN_THETA)
    cash = np.arange(2, 420, 0.1)
    thresholds = {0: 322.492305, 10: 173.109379, 15: 86.425889, 17: 49.373727, 18: 30.438194}
    for period, threshold in thresholds.items():
        value, eaten, years = known.plain_retirement(period, cash)
        states = {"period": period, "cash": cash, "retired": 0}
        works = np.asarray(solution.choice_probabilities(states))[:, 0] > 0.5
        found = np.where(works, *np.asarray(solution.controls(states)["c"]).T)
        clear = abs(cash[:, None] - cash[1:][np.diff(years) != 0]).min(axis=1) > 0.5
        assert_allclose(solution.value(states), value, rtol=0, atol=1e-3)
        assert_allclose(found[clear], eaten[clear], rtol=0, atol=1e-2)
        assert_allclose(cash[works.sum()], threshold, rtol=5e-3)


@slow
def test_growth_and_its_derivatives_meet_the_closed_form():
    cash = np.array([0.5, 1, 2])

    def found(alpha):
        solution = ddc.solve(known.growth(), {**known.GROWTH_THETA, "alpha": alpha})
        return solution.controls({"cash": cash})["c"][:, 0], solution.value({"cash": cash})

    (eaten, value), slopes = jax.jit(lambda a: jax.jvp(found, (a,), (1.0,)))(0.4)
    assert_allclose(eaten, 0.616 * cash, rtol=0, atol=1e-6)
    assert_allclose(value, [-28.153989305, -27.028750375, -25.903511446], rtol=0, atol=1e-6)
    assert_allclose(slopes[0], -0.96 * cash, rtol=0, atol=1e-5)
    assert_allclose(slopes[1], jax.jacfwd(known.growth_value, 1)(cash, 0.4), rtol=1e-6)


@slow
def test_second_derivatives_pass_through_the_fixed_point_under_vmap():
    def value(alpha):
        theta = {**known.GROWTH_THETA, "alpha": alpha}
        method = dataclasses.replace(SMALL, basis=ddc.BSpline(160, 3))
        return ddc.solve(known.growth(1e-3, 10, "log"), theta, method).value({"cash": 1.5})

    alphas = jnp.array([0.3, 0.4])
    right = jax.vmap(jax.hessian(lambda alpha: known.growth_value(1.5, alpha)))(alphas)
    assert_allclose(jax.jit(jax.vmap(jax.hessian(value)))(alphas), right, rtol=1e-4)


@slow
def test_two_controls_and_two_states():
    method = ddc.Sieve(ddc.BSpline({"k": 24, "z": 12}, 3), ddc.Quadrature(5), search=8)
    states = {"k": np.array([0.03, 0.06, 0.1]), "z": np.array([-0.1, 0, 0.1])}
    found = ddc.solve(known.LABOUR, known.LABOUR_THETA, method, check=False).controls(states)
    for name, right in known.labour_controls(states, known.LABOUR_THETA).items():
        assert_allclose(found[name][:, 0], right, rtol=1e-8)


@slow
def test_a_portfolio_share_and_its_derivative_on_and_off_its_bound():
    method = ddc.Sieve(ddc.BSpline(200, 3), ddc.Quadrature(12))

    def first(gamma):
        solution = ddc.solve(known.PORTFOLIO, {"gamma": gamma, "mean": 0.05}, method)
        found = solution.controls({"period": 0, "cash": 1.0})
        return jnp.concatenate([found["c"], found["share"]])

    both = jax.jit(lambda gamma: jax.jvp(first, (gamma,), (1.0,)))
    for gamma in (3.0, 1.2):
        right = np.array([known.portfolio_controls(gamma + h, 0.05) for h in (0, 1e-5, -1e-5)])
        assert_allclose(both(gamma), [right[0], (right[1] - right[2]) / 2e-5], atol=2e-4)
    assert [x[1] for x in both(1.2)] == [1, 0]


@slow
def test_discrete_states_are_solved_to_rounding():
    solution, rungs = ddc.solve(known.LADDER, known.LADDER_THETA), {"rung": np.arange(10)}
    values, effort, staying = known.ladder_solution(**known.LADDER_THETA)
    assert_allclose(solution.value(rungs), values, rtol=1e-12)
    assert_allclose(solution.controls(rungs)["effort"], np.c_[effort, 0 * effort], atol=1e-12)
    assert_allclose(solution.choice_probabilities(rungs)[:, 0], staying, rtol=1e-12)
    assert_allclose(solution.expected_value(rungs)[:, 1], values[0], rtol=1e-12)


@slow
def test_a_borrowing_limit_and_the_long_run_match_the_endogenous_grid_method(optimised):
    solution = ddc.solve(known.HOUSEHOLD, {"r": 0.03})
    assets, eaten, mean = known.household_solution(0.03)
    states = {"assets": assets[None, :2400:20], "income": np.arange(3)[:, None]}
    assert_allclose(solution.controls(states)["c"][..., 0], eaten[:, :2400:20], atol=1e-4)
    found = ddc.stationary_distribution(solution).mean(lambda state: state["assets"])
    assert_allclose(found, mean, rtol=1e-4)


@slow
def test_controls_answer_to_shocks():
    solution = ddc.solve(known.CRAVINGS, {"sd": 0.3, "noise": 0.1}, SMALL, check=False)
    nodes, weights = special.roots_hermitenorm(40)
    mean = np.average(known.craved_share(np.exp(0.3 * nodes), 0, 0.3), weights=weights)
    assert_allclose(solution.controls({"period": 0, "cash": 5.0})["c"], 5 * mean, rtol=1e-4)
    data = ddc.simulate(solution, jax.random.key(0), {"cash": np.full(50, 5.0)}, shocks=True)
    shares = [known.craved_share(*row, 0.3) for row in data[["craving", "period"]].to_numpy()]
    assert_allclose(data["c"], data["cash"] * shares, rtol=1e-3)


def _noisy_cake(move):
    def transition(s, choice, t):
        return {
            "cash": ddc.Transformed(ddc.Normal(), lambda n: move(s["cash"], s["c"], jnp.exp(n / 4)))
        }

    return dataclasses.replace(CAKE, transition=transition)


@slow
@pytest.mark.parametrize(
    ("move", "method"),
    [
        (lambda cash, c, luck: luck * (cash - c), SMALL),
        (lambda cash, c, luck: luck * cash - luck * c, SMALL),
        (lambda cash, c, luck: luck * jnp.maximum(cash - c, 1e-4), SMALL),
        (lambda cash, c, luck: luck * (cash - c), ddc.Sieve(ddc.Chebyshev(30))),
        (
            lambda cash, c, luck: luck * (cash - c),
            ddc.Sieve(ddc.BSpline(200, 2), ddc.Sobol(64, jax.random.key(0))),
        ),
    ],
)
def test_the_answer_does_not_depend_on_how_the_move_is_written_or_on_the_basis(move, method):
    eaten = ddc.solve(_noisy_cake(move), {}, method, check=False).controls(
        {"period": 0, "cash": 1.0}
    )["c"]
    assert_allclose(eaten, 1 / 2.71, rtol=3e-3)


@slow
def test_a_bound_that_binds_carries_its_own_derivative():
    limit = {"c": ddc.Control(0, lambda s, _, t: t["most"] * s["x"])}
    model = static(lambda s, t: jnp.sqrt(s["c"]), limit)

    def found(most):
        solution, at = ddc.solve(model, {"most": most}, SMALL), {"period": 0, "x": 0.5}
        return jnp.hstack([solution.value(at), solution.controls(at)["c"]])

    assert_allclose(jax.jit(jax.jacrev(found))(8.0), [0.125, 0.5], rtol=1e-12)


@slow
def test_covariates_types_and_batches_reach_the_controls():
    model = static(
        lambda s, t: -((s["c"] - s["w"] * t["kind"]) ** 2),
        {"c": ddc.Control(0, 9)},
        covariates=["w"],
    )
    theta, at = (
        {"kind": np.array([1.0, 2.0]), "shares": np.array([0.5, 0.5])},
        {"period": 0, "x": 0},
    )
    types, w = ddc.Types(["kind"], "shares"), np.array([0.5, 1.5, 3])
    batch = ddc.solve(model, theta, SMALL, covariates={"w": w}, types=types, check=False)
    assert_allclose(batch.controls(at)["c"][..., 0], np.outer(w, [1, 2]))
    assert_allclose(batch.controls({**at, "w": w[::-1]})["c"][..., 0], np.outer([1, 2], w[::-1]))
    batch = ddc.solve_batch(model, {"kind": w}, SMALL, covariates={"w": 2.0})
    assert_allclose(batch.controls(at)["c"][:, 0], 2 * w)


@slow
def test_float32_is_as_close_as_it_can_be():
    with jax.enable_x64(False):
        solution = ddc.solve(MODEL, THETA, check=False)
        assert_allclose(solution.value(WORKERS), REFERENCE[:, 2], atol=1e-3)
        assert_allclose(solution.controls(WORKERS)["c"], REFERENCE[:, 4:], atol=1e-2)


def _spike(s, t):
    return -((s["c"] - 0.3) ** 2) + jnp.exp(-(((s["c"] - 0.823) / 3e-4) ** 2))


@slow
def test_a_hill_that_the_search_misses_is_warned_of_and_found_by_a_finer_one():
    model = static(_spike, {"c": ddc.Control(0, 1)})
    with pytest.warns(ddc.AccuracyWarning, match="too coarse.*controls by"):
        ddc.solve(model, {})
    solution = ddc.solve(model, {}, ddc.Sieve(ddc.BSpline(8, 3), search=4000), check=False)
    assert_allclose(solution.controls({"period": 0, "x": 0.5})["c"], 0.823, atol=1e-6)


@slow
def test_a_coarse_basis_is_warned_of_and_its_errors_are_reported(optimised):
    with pytest.warns(ddc.AccuracyWarning, match="too coarse"):
        solution = ddc.solve(known.growth(), known.GROWTH_THETA, ddc.Sieve(ddc.Chebyshev(12)))
    report, cash = solution.accuracy(), np.linspace(0.4, 0.7, 20)
    error = abs(solution.value({"cash": cash}) - known.growth_value(cash)).max()
    assert error / 2 < report.error_estimate < 2 * error < 2 * report.error_bound
    relative = abs(solution.controls({"cash": cash})["c"][:, 0] / (0.616 * cash) - 1).max()
    assert relative / 2 < report.control_error < 2 * relative


@slow
def test_a_states_bound_that_holds_a_control_back_is_warned_of():
    model = dataclasses.replace(
        known.HOUSEHOLD, states={**known.HOUSEHOLD.states, "assets": ddc.Continuous(0, 1)}
    )
    with pytest.warns(ddc.AccuracyWarning, match="beyond its bounds"):
        ddc.solve(model, {"r": 0.04}, SMALL, check=False)


UNIT = {"c": ddc.Control(0, 1)}


@slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (static(lambda s, t: jnp.log(0.5 - s["c"]), UNIT), "In the utility.*strictly between"),
        (static(lambda s, t: -1.0 * (s["c"] != 0.4), UNIT), "In the controls.*== or !="),
        (
            static(
                lambda s, t: -s["c"], {"c": ddc.Control(0, lambda s, *_: jnp.log(s["x"] - 0.5))}
            ),
            "In the controls, at period=0, x=0, .*bound of a control is NaN",
        ),
        (
            static(lambda s, t: -s["c"], {"c": ddc.Control(0.5, lambda s, *_: s["x"])}),
            "In the states' bounds, at period=0, x=0: .*narrow those",
        ),
        (
            _noisy_cake(lambda cash, c, luck: luck * jnp.sqrt(cash - c - 1)),
            "In the transition.*NaN",
        ),
    ],
)
def test_a_fault_is_named_and_placed(model, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(model, {}, SMALL)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ddc.Control(0, np.inf), "finite numbers or functions"),
        (lambda: ddc.Control(1, 0), "low <= high"),
        (lambda: static(abs, {"c": (0, 1)}), "to a Control"),
        (lambda: static(abs, {"x": UNIT["c"]}), "used twice"),
        (lambda: static(abs, dict.fromkeys("abc", UNIT["c"])), "2 controls, not 3"),
        (lambda: ddc.Sieve(ddc.Chebyshev(4), search=2), "search must be"),
        (lambda: ddc.solve(CAKE, {}, ddc.SelfApproximating(9, jax.random.key(0))), "use a Sieve"),
        (lambda: ddc.solve(CAKE, {}, ddc.Sieve(ddc.BSpline(9, subgrid=2))), "`subgrid`"),
        (
            lambda: ddc.solve(
                static(lambda s, t: s["c"], {"a": ddc.Control(0, lambda s, *_: s["c"]), **UNIT}), {}
            ),
            "reads the control 'c'.*lists before it",
        ),
        (
            lambda: ddc.solve(static(lambda s, t: s["c"], {"c": ddc.Control(0, lambda s: 1)}), {}),
            r"function of \(state, choice, theta\)",
        ),
    ],
)
def test_bad_statements_are_refused(attempt, message):
    with pytest.raises(ddc.ModelError, match=message):
        attempt()


@slow
def test_a_budget_stated_by_minus_infinity_gives_the_same_answer(optimised):
    def utility(s, t):
        return jnp.where(s["c"] <= s["cash"], MODEL.utility(s, t), -jnp.inf)

    model = dataclasses.replace(MODEL, utility=utility, controls={"c": ddc.Control(0, 200)})
    solution = ddc.solve(model, THETA, check=False)
    assert_allclose(solution.value(WORKERS), REFERENCE[:, 2], atol=1e-4)
    assert_allclose(solution.controls(WORKERS)["c"], REFERENCE[:, 4:], atol=1e-3)


@slow
def test_states_that_cannot_occur_are_left_out():
    model = ddc.Model(
        {"cash": ddc.Continuous(0, 10), "years": ddc.Discrete(3)},
        ("rest", "work"),
        lambda s, t: jnp.full(2, jnp.log(s["c"])),
        lambda s, work, t: {"cash": s["cash"] - s["c"], "years": s["years"] + work},
        1.0,
        available=lambda s: jnp.full(2, s["years"] <= s["period"]),
        horizon=2,
        controls=ALL_CASH,
    )
    values = ddc.solve(model, {}, SMALL, check=False).value(
        {"period": 0, "cash": 8.0, "years": np.arange(2)}
    )
    assert_allclose(values, [2 * np.log(4) + 2 * np.log(2), -np.inf], rtol=1e-5)


@slow
def test_draws_have_their_standard_error():
    method = dataclasses.replace(SMALL, integration=ddc.MonteCarlo(400, jax.random.key(0)))
    solution = ddc.solve(
        _noisy_cake(lambda cash, c, luck: luck * (cash - c)), {}, method, check=False
    )
    # The value moves with the mean log return, by the weights of the periods that each affects.
    right = 0.25 / 20 * (0.9 * 1.9 + 0.81)
    assert_allclose(solution.standard_error({"period": 0, "cash": 1.0}), right, rtol=0.1)
