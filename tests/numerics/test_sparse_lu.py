"""Factorisations that use a transition's pattern, against dense NumPy."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from benchmarks import designs, textbook
from benchmarks.fits import Lattice
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.expectation import expectation
from jaxddc._numerics.fixed_point.linear import Factorised
from jaxddc._numerics.sparse_lu.bands import Banded, plan_band
from jaxddc._numerics.sparse_lu.base import SparseInverse
from jaxddc._numerics.sparse_lu.borders import Bordered
from jaxddc._numerics.sparse_lu.elimination import Elimination, plan_elimination
from jaxddc._numerics.sparse_lu.inversion import dominant_inverse
from jaxddc._numerics.sparse_lu.reduction import plan_reduction
from tests import helpers
from tests.helpers import close, relatively_close
from tests.walks import STEP, WALKS, Walk, X, linear_solver_of, plan_of, values_of


@pytest.mark.slow
@pytest.mark.parametrize("name", WALKS)
def test_each_pattern_is_found_and_gives_the_values_and_their_derivatives(name):
    walk = WALKS[name]
    model, mix = walk.model(), np.cos(np.arange(np.prod(walk.shape)))
    assert plan_of(model, X) is walk.plan

    @jax.jit
    def everything(x):
        values, back = jax.vjp(functools.partial(values_of, model), x)
        return values, jax.jacfwd(functools.partial(values_of, model))(x), back(mix)[0]

    values, forward, reverse = everything(X)
    close(values, walk.values(X), atol=1e-10)
    wanted = helpers.differences(walk.values, X, 1e-6)
    np.testing.assert_allclose(forward, wanted, rtol=1e-6, atol=1e-6)
    relatively_close(reverse, mix @ forward, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blocks", "band"])
def test_batches_of_second_derivatives_by_structure(name):
    model, rows = WALKS[name].model(), np.array([X, 0.9 * X, [1, 1, 0.9, 0.5]])
    gradient = jax.jit(jax.grad(lambda x: values_of(model, x)[5]))
    seconds = jax.jit(jax.vmap(jax.jacfwd(gradient)))(rows)
    for x, second in zip(rows[:2], seconds, strict=False):
        np.testing.assert_allclose(second, helpers.differences(gradient, x, 1e-6), 1e-6, 1e-6)
    assert np.isnan(seconds[2]).all()  # Its probabilities are not valid.


@pytest.mark.parametrize(
    "walk",
    [WALKS["renewal"], Walk((50, 1), lambda xp, a, b, d: (a + d + STEP, b), Elimination)],
    ids=["the best state recurs", "the best state is left for good"],
)
def test_probabilities_and_slopes_stay_exact_as_the_discount_nears_one(walk):
    x = np.array([*X[:3], 1 - 1e-11])
    u, moves = walk.tables(x)
    relative = np.zeros(len(u))
    for _ in range(40):  # In the values net of the first, and the gain in its place.
        q = u + x[3] * (moves @ (relative - relative[0])).T
        best = np.logaddexp(*q.T)
        policy = np.exp(q - best[:, None])
        matrix = np.eye(len(u)) - x[3] * np.einsum("sd,dst->st", policy, moves)
        matrix[:, 0] += x[3]
        relative = relative + np.linalg.solve(matrix, best - relative)
    slopes = np.linalg.solve(matrix, -policy[:, 1])
    model, states = walk.model(), {"a": np.arange(len(u)), "b": 0}

    def log_odds(x):
        return jnp.diff(ddc.solve(model, x).log_choice_probabilities(states))[:, 0]

    odds, change = jax.jit(lambda x: jax.jvp(log_odds, (x,), (jnp.eye(4)[1],)))(x)
    close(odds, q[:, 1] - q[:, 0], atol=1e-9)
    close(change, -1 + x[3] * (moves[1] - moves[0]) @ slopes, atol=1e-9)


def test_a_hard_max_by_structure_solves_the_bellman_equation():
    values = values_of(WALKS["blocks"].model(taste=None), X)
    u, moves = WALKS["blocks"].tables(X)
    close(values, (u + X[3] * (moves @ values).T).max(axis=1), atol=1e-11)


def test_successors_that_are_parameters_fall_back_on_the_general_method():
    model = ddc.Model(
        {"s": ddc.Discrete(40)},
        ("go", "stay"),
        lambda s, t: jnp.array([jnp.cos(1.0 * s["s"]), 0]),
        lambda s, d, t: {"s": jnp.where(d == 0, t["next"][s["s"]], s["s"])},
        0.9,
    )
    u = np.column_stack([np.cos(np.arange(40)), np.zeros(40)])
    for following in (np.minimum(np.arange(40) + 1, 39), np.arange(40) * 7 % 40):
        assert plan_of(model, {"next": following}) is None
        wanted = helpers.policy_iteration(u, np.eye(40)[[following, np.arange(40)]], 0.9)[0]
        close(values_of(model, {"next": following}), wanted, atol=1e-11)


def test_a_constant_matrix_of_probabilities_shows_its_zeros():
    u, moves = helpers.bus_tables(10.0, 2.3, [0.4, 0.5, 0.1])
    model = ddc.Model(
        {"s": ddc.Discrete(90)},
        ("keep", "replace"),
        lambda s, t: t["u"][s["s"]],
        lambda s, d, t: {"s": ddc.Categorical(jnp.asarray(moves)[d, s["s"]])},
        0.99,
    )
    assert plan_of(model, {"u": u}) is Elimination
    close(values_of(model, {"u": u}), helpers.policy_iteration(u, moves, 0.99)[0], atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "planner", [lambda c, _: plan_elimination(c, 1e9), plan_band, plan_reduction]
)
def test_factors_of_random_patterns_invert_the_matrix_and_its_transpose(planner, seed, request):
    if planner is plan_reduction:
        request.getfixturevalue("as_on_a_gpu")
    random, shape = np.random.default_rng(seed), [(7, 11), (3, 19), (41, 2)][seed]
    size, origin = int(np.prod(shape)), 5 * seed
    a, b = np.indices(shape).reshape(2, 1, -1)
    steps = [random.integers(-3, 2, (4, size)), random.integers(-1, 3, (4, size))]
    columns = np.ravel_multi_index((a + steps[0], b + steps[1]), shape, "clip")
    entries, right = 0.99 * random.dirichlet(np.ones(4), size).T, random.normal(size=(20, size))
    matrix = np.eye(size)
    np.subtract.at(matrix, (np.arange(size)[None], columns), entries)
    matrix[:, origin] += 0.99

    @jax.jit
    def both(entries):
        solve = SparseInverse.of(planner(columns, shape), entries, size, jnp.asarray(origin))
        return [jax.vmap(lambda b, flip=flip: solve(b, flip))(right) for flip in (False, True)]

    for found, own in zip(both(entries), (matrix, matrix.T), strict=True):
        close(found, np.linalg.solve(own, right.T).T, atol=1e-10)


def _ladder(shape, long):
    """The `long` state moves a step either way, and the others go anywhere."""
    random, states = np.random.default_rng(0), np.indices(shape).reshape(len(shape), 1, -1)
    reached = [random.integers(n, size=(6, states.shape[-1])) for n in shape]
    reached[long] = states[long] + random.integers(-1, 2, reached[long].shape)
    return np.ravel_multi_index(reached, shape, "clip")


@pytest.mark.parametrize(("shape", "long"), [((50, 3, 4), 0), ((3, 50, 4), 1), ((4, 3, 50), 2)])
def test_a_band_runs_along_the_state_with_short_steps(shape, long):
    assert plan_band(_ladder(shape, long), shape).band == (150, 6, 6)


def test_a_band_is_factorised_in_place_and_from_constants_too():
    """XLA may copy the band at every pivot, or abort on a kernel whose argument is constant."""
    columns, ones = _ladder((50, 12), 0), jnp.ones(600)
    plan, entries = plan_band(columns, (50, 12)), np.full(columns.shape, 0.15)
    text = jax.jit(plan.factorise).lower(ones, entries).compile().as_text()
    assert not re.search(r"f64\[150,4,\d+\]\S* copy\(", text)
    sums = jax.jit(lambda: plan.substitute(plan.factorise(ones, entries), ones[:, None], False))()
    close(sums, 10, atol=1e-12)


@pytest.mark.parametrize("size", [1, 27, 70])
def test_a_nearly_singular_block_is_inverted_without_pivoting(size):
    chain = np.random.default_rng(0).dirichlet(np.full(size, 0.1), size)
    matrix = np.eye(size) - 0.9999 * chain
    relatively_close(jax.jit(dominant_inverse)(matrix), np.linalg.inv(matrix), 1e-9)


def test_a_route_that_never_changes_gives_blocks_that_are_solved_apart(monkeypatch):
    monkeypatch.setattr("jaxddc._numerics.sparse_lu.choice._MOST_PRODUCTS", 0)
    design = designs.routes(40, 6, horizon=400)
    model = dataclasses.replace(design.model, horizon=None)
    assert plan_of(model, design.theta) is Banded
    close(ddc.solve(model, design.theta).coefficients, design.by_hand(design.theta), atol=1e-11)


@pytest.mark.parametrize("reverse", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_renewals_beside_a_price_process_are_the_border_of_a_band(monkeypatch, reverse):
    monkeypatch.setattr("jaxddc._numerics.sparse_lu.choice._MOST_PRODUCTS", 0)
    design = textbook.durables(60, 8, 0.999)
    assert plan_of(design.model, design.theta) is Bordered

    def theta(x):
        return dict(zip(design.theta, x, strict=True))

    x, points = np.array(list(design.theta.values())), np.array([0, 77, 479])
    close(design.values(design.solve()), design.by_hand(design.theta), atol=1e-7)
    mode = jax.jacrev if reverse else jax.jacfwd
    slopes = jax.jit(mode(lambda x: values_of(design.model, theta(x))[points]))(x)
    wanted = helpers.differences(lambda x: design.by_hand(theta(x)).ravel()[points], x, 1e-5)
    relatively_close(slopes, wanted, 1e-5)


@pytest.mark.parametrize(("discount", "plan"), [(0.5, None), (0.9999, Banded)])
def test_a_band_is_factorised_only_where_iterating_would_be_slow(discount, plan):
    walk = Walk((5000, 1), lambda xp, a, b, d: (a + np.array([-60, 5, 35]) + 20 * d, b), plan)
    assert plan_of(dataclasses.replace(walk.model(), discount=discount), X) is plan


@pytest.mark.parametrize(("directions", "factorised"), [(6, False), (400, True)])
def test_a_wide_band_is_worth_its_cost_for_many_scores(directions, factorised):
    linear = linear_solver_of(Lattice(2).model, {"w": np.zeros(2)}, directions)
    assert isinstance(linear, Factorised) == factorised


@pytest.mark.slow
def test_a_long_thin_model_is_estimated_in_a_band_as_scipy_does_by_sparse_lu():
    lattice = Lattice(4, (40, 5, 4), 0.99, individuals=300)
    assert plan_of(lattice.model, {"w": np.zeros(4)}) is Banded
    (value, estimates, errors), fit = lattice.by_hand(gain=1e-14), lattice.fit()
    close(fit.log_likelihood, value, atol=1e-8)
    close(fit.theta["w"] / errors, estimates / errors, atol=3e-6)
    relatively_close(fit.standard_errors["w"], errors, 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        functools.partial(designs.routes, 41, 7, 10),
        functools.partial(designs.migration, 9, 4),
        functools.partial(designs.patents, 100, 24, 20),
        functools.partial(designs.stockpiling, 40, 4),
        functools.partial(designs.entry, 4),
    ],
    ids=lambda build: build.func.__name__,
)
def test_published_designs_agree_with_code_by_hand(build):
    design = build()
    close(design.values(design.solve()), design.by_hand(design.theta), atol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        functools.partial(textbook.brands, 10, 6),
        pytest.param(textbook.durables, marks=pytest.mark.slow),
        pytest.param(functools.partial(textbook.saving, 90), marks=pytest.mark.slow),
        pytest.param(functools.partial(textbook.health, 40, 3, 6), marks=pytest.mark.slow),
        pytest.param(functools.partial(textbook.occupations, 15, 4), marks=pytest.mark.slow),
    ],
)
def test_textbook_models_and_their_gradients_agree_with_code_by_hand(build):
    design = build()
    names, x = list(design.theta), np.array(list(design.theta.values()))

    def values(x):
        return design.values(ddc.solve(design.model, dict(zip(names, x, strict=True))))

    def by_hand(x):
        return design.by_hand(dict(zip(names, x, strict=True)))

    found, back = jax.vjp(jax.jit(values), x)
    close(found, by_hand(x), atol=1e-8)
    wanted = helpers.differences(lambda x: by_hand(x).mean(), x, 1e-6)
    relatively_close(back(np.full(found.shape, 1 / found.size))[0], wanted, 1e-5)


def test_independent_moves_are_not_written_out_as_all_their_pairs():
    """But for GMRES's sweeps, in a branch that is seldom taken."""
    design = textbook.durables()
    assert linear_solver_of(design.model, design.theta).quick_products


@pytest.mark.slow
@pytest.mark.parametrize("regimes", [1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_splines_at_the_nodes_give_what_their_table_gives(monkeypatch, degree, regimes):
    def transition(s, choice, t):
        drift = t[0] * 0.8 ** s["period"] * (1 + s["regime"]) - choice
        regime = ddc.Categorical(jax.nn.softmax(t[2] * jnp.arange(regimes) * (1 + s["regime"])))
        return {"x": ddc.Normal(0.7 * s["x"] + drift, t[1]), "regime": regime}

    def results():
        model = ddc.Model(
            {"regime": ddc.Discrete(regimes), "x": ddc.Continuous(-6, 6)},
            ("wait", "act"),
            lambda s, t: jnp.array([-(s["x"] ** 2), -1.0 - s["regime"]]),
            transition,
            0.9,
            horizon=5,
        )
        method = ddc.Sieve(ddc.BSpline(40, degree), ddc.Quadrature(7))
        slopes = jax.jit(
            jax.value_and_grad(lambda t: ddc.solve(model, t, method).coefficients.mean())
        )
        x = np.array([0.5, 0.6, 0.3])
        return np.hstack(slopes(x)), "scatter" in str(
            jax.make_jaxpr(lambda t: ddc.solve(model, t, method).coefficients)(x)
        )

    at_nodes = results()
    monkeypatch.setattr("jaxddc._bellman.transition.expectation._FEW_USES", 0)
    by_table = results()
    assert by_table[1] and not at_nodes[1]
    relatively_close(at_nodes[0], by_table[0], 1e-11)


def test_blocks_of_states_that_overlap_give_the_values_and_slopes_of_one_block(monkeypatch):
    monkeypatch.setattr("jaxddc._bellman.discrete.pruning.rows_per_chunk", lambda _: 40)
    design = designs.migration(5, 3)  # 125 states, in four blocks of 32.

    def total(home):
        return ddc.solve(design.model, {**design.theta, "home": home}).coefficients[0].sum()

    def by_hand(home):
        return design.by_hand({**design.theta, "home": home[0]}).sum()

    close(design.values(design.solve()), design.by_hand(design.theta), atol=1e-12)
    relatively_close(jax.jit(jax.grad(total))(0.4), helpers.differences(by_hand, [0.4])[0], 1e-8)


def test_certain_moves_take_one_look_up():
    design = textbook.occupations(years=5, horizon=4)

    def solve(theta):
        return design.values(ddc.solve(design.model, theta))

    close(solve(design.theta), design.by_hand(design.theta), atol=1e-12)
    wanted = helpers.differences(lambda x: design.by_hand({"a": x[0], "b": 0.2}).sum(), [0.3])
    relatively_close(jax.grad(lambda a: solve({"a": a, "b": 0.2}).sum())(0.3), wanted[0], 1e-6)
    problem = Problem(design.model, design.theta, None)
    moves = expectation(problem, problem.space, problem.origins(0))
    assert len(moves.contraction.factors) == 1
