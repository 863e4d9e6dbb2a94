"""The forms that are given to XLA for speed compute what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxddc as ddc
from jaxddc._jax import emitters, fusion, programs
from jaxddc._jax.logarithm import log_of_normal
from jaxddc._jax.merging import merged
from jaxddc._jax.vmap_last_axis import side_by_side
from jaxddc._numerics.gradients import sum_by_gradient
from tests.helpers import close, relatively_close


def test_the_logarithm_is_right_to_the_last_digits(optimised):
    random = np.random.default_rng(0)
    near_one, anywhere = (
        1 + 10 ** random.uniform(-15, 0, 5000),
        10 ** random.uniform(-300, 300, 5000),
    )
    x = np.r_[random.uniform(1, 50, 5000), near_one, anywhere, 2.0 ** np.arange(-3, 4, 0.5)]
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(log_of_normal)(x)), np.log(x), 2)
    ends = jax.jit(log_of_normal)(np.tile([1, np.inf, np.nan], 50))
    np.testing.assert_array_equal(ends, np.tile([0, np.inf, np.nan], 50))
    relatively_close(jax.vmap(jax.grad(jax.grad(log_of_normal)))(x[:9]), -(x[:9] ** -2), 1e-14)


def test_what_is_worked_out_once_keeps_every_float_and_index():
    x = np.tile([0.0, -1 / 3, 1e300, np.inf, -np.inf, np.nan], 200)
    np.testing.assert_array_equal(jax.jit(fusion.once)(x), x)
    indices = np.tile(np.int32([0, 1, 77, 2**23, 2**30 + 1]), 200)
    np.testing.assert_array_equal(jax.jit(fusion.once)(indices), indices)


def test_a_logit_of_many_choices_at_many_states_with_some_closed():
    size, count = 8200, 11
    u = 300 * np.random.default_rng(0).normal(size=(size, count))
    u[::3, 1::2] = -np.inf
    model = ddc.Model(
        {"s": ddc.Discrete(size)},
        [f"c{d}" for d in range(count)],
        lambda s, u: u[s["s"]],
        lambda s, d, u: {"s": s["s"]},
        0.5,
        horizon=2,
    )
    values, back = jax.vjp(lambda u: ddc.solve(model, u).coefficients[0], u)
    close(values, 1.5 * logsumexp(u, axis=1), atol=1e-11)
    close(back(np.ones(size))[0], 1.5 * softmax(u, axis=1), atol=1e-11)


@pytest.mark.parametrize("only_forward", [False, True])
def test_a_sum_over_chunks_has_the_derivatives_of_the_whole(monkeypatch, only_forward):
    monkeypatch.setattr("jaxddc._jax.chunks.rows_per_chunk", lambda _: 100)
    x, weights = np.linspace(-1, 1, 701), np.arange(701.0) % 3

    def total(t):
        def terms(x):
            scaled = t[0] * x
            if only_forward:
                scaled = jax.lax.while_loop(lambda c: c[0], lambda c: (False, t[0] * x), (True, x))[
                    1
                ]
            return jnp.sin(scaled + t[1])

        return sum_by_gradient(terms, x, weights)

    t, design = np.array([0.7, 0.2]), np.stack([x, x**0])
    close(total(t), weights @ np.sin(t @ design), atol=1e-10)
    modes = [jax.jacfwd] if only_forward else [jax.jacfwd, jax.jacrev]
    for mode in modes:
        close(mode(total)(t), design @ (weights * np.cos(t @ design)), atol=1e-10)
        close(mode(mode(total))(t), -design * weights * np.sin(t @ design) @ design.T, atol=1e-10)


@pytest.mark.skipif(not fusion.IS_OLDER_XLA, reason="it has one code generator")
def test_only_a_whole_program_of_small_arrays_gets_the_older_code_generator(monkeypatch):
    monkeypatch.setattr(emitters, "_OPTIONS", {"no such option": True})
    double = emitters.jit(lambda x: 2 * x)
    close(double(np.ones(10_000)), 2)
    close(jax.jit(double)(np.ones(3)), 2)
    close(jax.vmap(double)(np.ones(3)), 2)
    with pytest.raises(jax.errors.JaxRuntimeError, match="no such option"):
        double(np.ones(3))


def _of_every_kind(w, table):
    index = np.array([[2, 0], [1, 1], [0, 2]])
    left = jnp.einsum("abc,bcd->bad", jnp.sin(w), table)
    right = jnp.einsum("bcd,abc->dba", table, w * w)
    joined = jnp.concatenate([left.transpose(2, 0, 1), table.T[..., 0, :, None], right], axis=2)
    picked = jnp.where(joined > 0, joined, 0.0)[:, index] / w[0, 0, 0] - joined[:, :1, None]
    count, decayed = jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.cos(c[1]) * picked), (0.0, picked)
    )
    turned = jax.lax.reshape(decayed, (5, 30), (0, 2, 1, 3))
    return turned, count, -(w[:, 0] @ w[:, 1].T), table.sum() + 0 * w.argmax()


@pytest.mark.parametrize("count", [3, 24])
def test_directions_along_the_last_axis_give_each_its_own_derivative(count):
    random = np.random.default_rng(0)
    w, table, rows = (random.normal(size=s) for s in [(2, 3, 4), (3, 4, 5), (count, 2, 3, 4)])

    def along(direction):
        unmoved = jax.lax.cond(w[0, 0, 0] > 0, lambda _: table, lambda _: -table, direction)
        return jax.jvp(lambda w: _of_every_kind(w, unmoved), (w,), (direction,))

    values, slopes = jax.jit(side_by_side(programs.trace(along, rows[0]), count))(rows)
    jax.tree.map(lambda a, b: close(a, b, atol=1e-11), values, _of_every_kind(w, table))
    one_by_one = jax.jit(lambda: jax.lax.map(lambda row: along(row)[1], rows))()
    for found, wanted in zip(slopes, one_by_one, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-11)
        assert found.shape == wanted.shape


def test_repeated_work_is_merged_and_only_that():
    table, calls = np.linspace(1, 2, 5), []

    def function(x):
        for _ in range(2):
            jax.debug.callback(lambda: calls.append(1))
        twice = jnp.sin(x * table.copy()) + jnp.sin(jax.lax.stop_gradient(x) * table.copy())
        return twice, 1 / (x * 0.0), 1 / (x * -0.0), jnp.cos(x * table), jnp.cos(x * table[::-1])

    program = merged(programs.inlined(programs.trace(function, 0.5)))
    names = [equation.primitive.name for equation in program.equations]
    assert (names.count("sin"), names.count("cos")) == (1, 2)
    wanted = 2 * np.sin(table / 2), np.inf, -np.inf, np.cos(table / 2), np.cos(table[::-1] / 2)
    jax.tree.map(lambda a, b: close(a, b, atol=1e-15), program(0.5), wanted)
    jax.effects_barrier()
    assert len(calls) == 2
