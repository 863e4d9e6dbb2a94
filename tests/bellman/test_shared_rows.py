"""Rows of the transition that are built once, or before the solve, must still be the right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import softmax

import jaxddc as ddc
from jaxddc._approximation import families
from jaxddc._approximation.axes import Grid
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.expectation import expectation
from tests import helpers
from tests.helpers import close

SIZE = 64
LEVELS = np.arange(SIZE)


def _law(xp, start, spread):
    weights = xp.exp(-abs(LEVELS - start) / spread)
    return weights / weights.sum()


def _model(law, **options):
    return ddc.Model(
        {"s": ddc.Discrete(SIZE), "kind": ddc.Discrete(12)},
        ("none", "some", "more"),
        lambda s, t: jnp.sin(0.1 * s["s"] + s["kind"]) - 0.3 * jnp.arange(3),
        lambda s, d, t: {
            "s": ddc.Categorical(law(jnp, s["s"], s["kind"], d, t)),
            "kind": s["kind"],
        },
        0.9,
        **options,
    )


def _by_numpy(law, spread):
    def of_kind(kind):
        moves = np.array([[law(np, s, kind, d, spread) for s in LEVELS] for d in range(3)])
        u = np.sin(0.1 * LEVELS + kind)[:, None] - 0.3 * np.arange(3)
        return helpers.policy_iteration(u, moves, 0.9)[0]

    return np.stack([of_kind(kind) for kind in range(12)], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "rows"),
    [
        (lambda xp, s, kind, d, t: _law(xp, s + 5 * d, t * (1 + kind)), SIZE + 10),
        (lambda xp, s, kind, d, t: _law(xp, s + 5 * d, t * (1 + kind + d)), 3),
    ],
    ids=["only through the start", "through the spread as well"],
)
def test_choices_share_rows_only_where_their_laws_are_the_same(law, rows):
    model, shapes = _model(law), []

    def look(theta):
        problem = Problem(model, theta, None)
        shapes.append(
            expectation(problem, problem.space, problem.space.grid()).contraction.row_shape
        )

    jax.eval_shape(look, 2.0)
    assert shapes[0][0] == rows
    both = jax.jit(lambda t: jax.jvp(lambda t: ddc.solve(model, t).coefficients, (t,), (1.0,)))
    values, slopes = both(2.0)
    above, below = _by_numpy(law, 2 + 1e-5), _by_numpy(law, 2 - 1e-5)
    close(values, (above + below) / 2, atol=1e-9)
    close(slopes, (above - below) / 2e-5, atol=1e-7)


def _drifting(start):
    return ddc.Model(
        {"x": ddc.Continuous(-2, 9)},
        ("keep", "renew"),
        lambda s, t: jnp.array([-0.2 * s["x"], -1.0]),
        lambda s, d, t: {"x": ddc.Normal(start(jnp, s["x"], d, t), 0.1)},
        0.9,
    )


@pytest.mark.parametrize(
    ("start", "forgets"),
    [
        (lambda xp, x, d, t: xp.where(d == 1, 0, t * x), True),
        (lambda xp, x, d, t: t * x * (1 - d), True),
        (lambda xp, x, d, t: xp.where(d == 1, 0, t * x) + 0.1 * x, False),
        (lambda xp, x, d, t: xp.where((d == 1) & (x > 3), 0, t * x), False),
        (lambda xp, x, d, t: t * xp.sqrt(x + 2) * (1 - d), False),
    ],
    ids=["where", "times zero", "a remainder", "only from some states", "times what may be NaN"],
)
def test_a_renewal_is_built_once_for_a_whole_panel(start, forgets, monkeypatch):
    model, x, counts = _drifting(start), np.linspace(0, 6, 300), []
    method = ddc.Sieve(ddc.Chebyshev(8))

    def means(theta, x):
        problem = Problem(model, theta, method)
        moves = expectation(problem, problem.space, Grid([{"x": x}])).contraction
        return moves(problem.space.projection()(problem.space.grid().flat()["x"] ** 2))

    def counted(function, rows):
        counts.append(len(jax.tree.leaves(rows)[0]))
        return jax.vmap(function)(rows)

    monkeypatch.setattr("jaxddc._bellman.transition.tabulation.map_rows", counted)
    wanted = np.array([start(np, x, d, 0.7) + 0 * x for d in (0, 1)]) ** 2 + 0.01
    close(jax.jit(means)(0.7, x), wanted, atol=1e-10)
    assert max(counts) == (301 if forgets else 600)


def test_a_table_that_changed_between_traces_is_read_anew():
    chances = {"rows": np.array([[0.9, 0.1], [0.2, 0.8]])}
    model = ddc.Model(
        {"s": ddc.Discrete(2)},
        ["wait"],
        lambda s, t: 1.0 * s["s"],
        lambda s, d, t: {"s": ddc.Categorical(jnp.asarray(chances["rows"])[s["s"]])},
        0.5,
    )
    for theta in ({}, {"unused": 1.0}):
        wanted = np.linalg.solve(np.eye(2) - 0.5 * chances["rows"], [0, 1])
        close(ddc.solve(model, theta).coefficients, wanted, atol=1e-12)
        chances["rows"] = chances["rows"][::-1]


def test_a_parameter_that_only_a_derivative_rule_reads_keeps_its_derivative():
    @jax.custom_jvp
    def untilted(logits, tilt):
        return logits

    untilted.defjvps(lambda d, *_: d, lambda d, *_: d * jnp.arange(2.0))

    def transition(s, d, tilt):
        return {"s": ddc.Categorical(jax.nn.softmax(untilted(jnp.array([0.0, s["s"]]), tilt)))}

    def by_numpy(tilt):
        moves = softmax([[0, tilt[0]], [0, 1 + tilt[0]]], axis=1)
        return np.linalg.solve(np.eye(2) - 0.5 * moves, [0, 1])

    model = ddc.Model({"s": ddc.Discrete(2)}, ["wait"], lambda s, t: 1.0 * s["s"], transition, 0.5)
    slopes = jax.jit(jax.jacfwd(lambda tilt: ddc.solve(model, tilt).coefficients))(0.0)
    close(slopes, helpers.differences(by_numpy, [0])[:, 0], atol=1e-8)


@pytest.mark.parametrize("degree", range(5))
def test_nearby_splines_are_scipys(degree):
    x, knots = np.linspace(0, 1, 83), np.pad(np.linspace(0, 1, 8 - degree), degree, "edge")
    wanted = BSpline.design_matrix(x, knots, degree).toarray()
    close(jax.jit(lambda x: families.bspline(7, degree, x))(x), wanted, atol=1e-14)
