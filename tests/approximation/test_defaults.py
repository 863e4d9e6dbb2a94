"""The method that a model gets when it is given none, and the tools that it is made of."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxddc as ddc
from benchmarks import defaults, fine_grid
from benchmarks.families import FAMILIES
from jaxddc._approximation.ladder.ladder import Ladder
from tests.helpers import KEY, close, relatively_close


def _one_state(payoff, **options):
    """The next state is standard normal wherever it starts, so values have closed forms."""
    return ddc.Model(
        {"x": ddc.Continuous(-6, 6)},
        ("a", "b"),
        lambda s, t: jnp.array([payoff(s["x"], t), 0.0]),
        lambda s, c, t: {"x": ddc.Normal(0.0, 1.0)},
        0.9,
        **options,
    )


BENEFIT = _one_state(lambda x, t: t["size"] * (x < t["at"]))
BENEFIT_THETA = {"size": 2.0, "at": 0.37}


@pytest.mark.parametrize(
    "payoff, options, family",
    [
        (lambda x, t: jnp.sin(x), {}, ddc.Chebyshev),
        (lambda x, t: jax.nn.softplus(x) + jnp.logaddexp(x, 1), {}, ddc.Chebyshev),
        (lambda x, t: _written_with_branches(x), {}, ddc.Chebyshev),
        (
            lambda x, t: x * jnp.maximum(t["at"], 0) + jnp.where(t["at"] > 0, x, 1),
            {},
            ddc.Chebyshev,
        ),
        (lambda x, t: jnp.abs(x), {}, ddc.BSpline),
        (lambda x, t: _namesake()(x), {}, ddc.BSpline),
        (lambda x, t: jax.nn.relu(x - t["at"]), {}, ddc.BSpline),
        (lambda x, t: jnp.where(x > 1, x, 0), {}, ddc.BSpline),
        (lambda x, t: jnp.floor(x), {}, ddc.BSpline),
        (lambda x, t: jnp.interp(x, jnp.arange(3.0), jnp.array([0.0, 1, 3])), {}, ddc.BSpline),
        (lambda x, t: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), {}, ddc.BSpline),
        (lambda x, t: x, {"available": lambda s: jnp.array([s["x"] > 0, True])}, ddc.BSpline),
        (lambda x, t: x, {"taste": None}, ddc.BSpline),
        (lambda x, t: x, {"horizon": 2, "terminal": lambda s, t: jnp.abs(s["x"])}, ddc.BSpline),
    ],
)
def test_the_basis_follows_from_the_form_of_the_model(payoff, options, family):
    assert type(Ladder(_one_state(payoff, **options), BENEFIT_THETA).default().basis) is family


def _namesake():
    """A user's kinked function, named like a smooth one of JAX's, in a folder named like JAX's."""
    names = {"jnp": jnp}
    exec(compile("def softplus(x): return jnp.maximum(x, 0)", "jax_work/model.py", "exec"), names)
    return names["softplus"]


def _written_with_branches(x):
    return jax.scipy.stats.norm.cdf(x) + jax.nn.log_sigmoid(x) + jax.nn.logsumexp(jnp.r_[x, 1.0])


@pytest.mark.slow
def test_a_threshold_is_placed_between_the_knots_and_has_a_derivative():
    def exact(size, at):
        below = jax.scipy.stats.norm.cdf(at)
        return np.log(2) + 9 * (below * jnp.logaddexp(size, 0) + (1 - below) * np.log(2))

    def value(theta):
        return ddc.solve(BENEFIT, theta).value({"x": 1.0})

    found, slopes = jax.jit(jax.value_and_grad(value))(BENEFIT_THETA)
    wanted, wanted_slopes = jax.value_and_grad(lambda t: exact(**t))(BENEFIT_THETA)
    close(found, wanted, atol=2e-3)
    relatively_close(*(jax.tree.leaves(each) for each in (slopes, wanted_slopes)), 5e-3)

    # The method is the same outside jit, and the solution says which it was.
    solution = ddc.solve(BENEFIT, BENEFIT_THETA)
    close(solution.value({"x": 1.0}), found, atol=1e-11)
    assert "BSpline(" in repr(solution) and solution.method.basis.subgrid > 1
    again = ddc.solve(BENEFIT, BENEFIT_THETA, solution.method, check=False)
    close(again.coefficients, solution.coefficients, atol=1e-11)


def test_log_utility_near_zero_on_a_log_scale():
    def model(wealth):
        return ddc.Model(
            {"w": wealth},
            ("a", "b"),
            lambda s, t: jnp.log(s["w"]) + jnp.array([0.0, 1.0]),
            lambda s, c, t: {"w": ddc.LogNormal(0.5 * jnp.log(s["w"]), 0.5)},
            0.9,
        )

    wealth = np.geomspace(1e-3, 1e3, 30)
    exact = np.log(wealth) / (1 - 0.45) + 10 * np.logaddexp(0, 1)
    solution = ddc.solve(model(ddc.Continuous(1e-4, 1e4, scale="log")), {})
    close(solution.value({"w": wealth}), exact, atol=1e-5)
    close(
        ddc.stationary_distribution(solution).mean(lambda s: jnp.log(s["w"]) ** 2), 1 / 3, atol=1e-4
    )

    with pytest.raises(ddc.ModelError, match="log"):
        ddc.Continuous(0, 1, scale="log")
    with pytest.raises(ddc.ModelError, match="linear"):
        ddc.Continuous(1, 2, scale="liner")


@pytest.mark.slow
def test_many_shocks_get_a_rule_that_suits_their_number():
    """With a small taste scale the choice is nearly a probit's, which no coarse product follows."""
    means = np.array([0.0, 0.4, -0.3, 0.8, 0.1])
    model = ddc.Model(
        {"s": ddc.Discrete(1)},
        list("abcde"),
        lambda s, t: means + s["e"],
        lambda s, c, t: {"s": 0},
        0.5,
        taste=ddc.Logit(0.01),
        shocks=lambda s, t: {"e": ddc.Normal(jnp.zeros(5), 1.0)},
    )
    z = np.linspace(-9, 9, 721)
    others = stats.norm.cdf(z[:, None, None] + means[:, None] - means).prod(axis=2)
    wanted = 0.025 * (stats.norm.pdf(z) / stats.norm.cdf(z)) @ others
    solution = ddc.solve(model, {})
    assert isinstance(solution.method.integration, ddc.Sobol)
    close(solution.choice_probabilities({"s": 0}), wanted, atol=0.002)


def test_stratified_nodes_integrate_a_kink_that_gauss_nodes_miss():
    model = ddc.Model(
        {"s": ddc.Discrete(1)},
        ("home", "work"),
        lambda s, t: jnp.array([t["b"], s["w"]]),
        lambda s, c, t: {"s": 0},
        0.0,
        taste=None,
        shocks=lambda s, t: {"w": ddc.Normal(0.0, 1.0)},
    )
    b = np.linspace(-2, 2, 21)

    def error(rule):
        values = jax.vmap(lambda b: ddc.solve(model, {"b": b}, ddc.Exact(rule)).value({"s": 0}))(b)
        return np.abs(values - b * special.ndtr(b) - stats.norm.pdf(b)).max()

    assert error(ddc.Stratified(64)) < 1e-3 < error(ddc.Quadrature(64)) / 4


@pytest.mark.parametrize(
    "basis, message",
    [
        (lambda: ddc.Chebyshev(5, focus={"y": (0, 1)}), "names 'y'"),
        (lambda: ddc.Chebyshev(5, focus={"x": (0, 7)}), "must be an interval"),
        (lambda: ddc.Chebyshev(5, focus=(0, 1)), "name -> "),
        (lambda: ddc.BSpline(5, 0, subgrid=4), "degree 1 or more"),
        (lambda: ddc.BSpline(5, subgrid=0), "subgrid"),
    ],
)
def test_a_bad_focus_or_subgrid_is_named(basis, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(BENEFIT, BENEFIT_THETA, ddc.Sieve(basis()))


def _forms():
    for name, forms in FAMILIES.items():
        for form in forms:
            quick = form is forms[0] and name == "thresholds"
            if form.others < 2 and not form.wide:
                yield pytest.param(
                    form, marks=[] if quick else pytest.mark.slow, id=f"{name}: {form}"
                )


@pytest.mark.slow
@pytest.mark.parametrize("form", list(_forms()))
def test_the_default_is_right_on_ordinary_models(form, optimised):
    theta = form.draw(np.random.default_rng(1))
    errors = fine_grid.errors(ddc.solve(form.model, theta), fine_grid.answers(form, theta))
    assert (errors < defaults.LIMITS).all()


@pytest.mark.slow
def test_smoothing_by_rule_scales_with_the_payoffs_and_cuts_the_noise():
    model = ddc.Model(
        {"s": ddc.Discrete(1)},
        ("home", "work"),
        lambda s, t: t["unit"] * jnp.array([0.3, s["w"]]),
        lambda s, c, t: {"s": 0},
        0.9,
        taste=None,
        shocks=lambda s, t: {"w": ddc.Normal(0.0, 1.0)},
    )

    @functools.partial(jax.jit, static_argnums=0)
    def at_home(smoothing, unit):
        def one(key):
            method = ddc.Exact(ddc.MonteCarlo(100, key), smoothing)
            return ddc.solve(model, {"unit": unit}, method).choice_probabilities({"s": 0})[0]

        return jax.vmap(one)(jax.random.split(KEY, 1000))

    close(at_home("auto", 1000.0), at_home("auto", 1.0), atol=1e-10)
    errors = [np.mean((at_home(each, 1.0) - special.ndtr(0.3)) ** 2) for each in ("auto", 0.0)]
    assert errors[0] < 0.9 * errors[1]
    with pytest.raises(ddc.ModelError, match="auto"):
        ddc.Exact(smoothing="automatic")
    with pytest.raises(ddc.ModelError, match="shocks"):
        ddc.solve(
            dataclasses.replace(BENEFIT, taste=None),
            BENEFIT_THETA,
            ddc.Sieve(ddc.Chebyshev(5), smoothing="auto"),
        )


def test_a_threshold_that_changes_nothing_has_no_derivative():
    model = _one_state(lambda x, t: 2 * x + t["size"] * (x < t["at"]))
    slopes = jax.grad(lambda t: ddc.solve(model, t).value({"x": 1.0}))({"size": 0.0, "at": 0.37})
    close(slopes["at"], 0, atol=1e-3)


@pytest.mark.parametrize("with_wage", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_steps_of_a_round_size_meet_a_threshold_exactly(with_wage):
    """Years of service, stated as continuous, beside the same model with them discrete."""

    def solved(service, unit, top):
        def utility(s, t):
            return jnp.array([s.get("wage", 0.0), 1.5 * (s["service"] >= 3 * unit) - 0.5])

        def transition(s, choice, t):
            step = (choice == 0) * (1 if unit == 2 else 0.5)
            moves = {"service": jnp.minimum(s["service"] + step, top)}
            return moves | ({"wage": ddc.Normal(0.6 * s["wage"], 0.3)} if with_wage else {})

        states = {"service": service} | ({"wage": ddc.Continuous(-2, 2)} if with_wage else {})
        model = ddc.Model(states, ("work", "rest"), utility, transition, 0.9, horizon=8)
        at = {"service": unit * np.arange(5), "period": 0} | ({"wage": 0.3} if with_wage else {})
        return ddc.solve(model, {}, check=False).value(at)

    close(solved(ddc.Continuous(0, 7), 1, 7), solved(ddc.Discrete(15), 2, 14), atol=1e-4)
