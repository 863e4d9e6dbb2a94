import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from jaxddc._approximation.chebyshev_sums import chebyshev_sums
from tests.helpers import ENGINE, MILEAGE, THETA, WIDE, WIDE_VALUES, close, differences

GRID = {"mileage": np.linspace(0, 1000, 500)}


def _values(basis, theta):
    # Coarse sieves misjudge how often the bounds are reached, so the warning is off.
    return ddc.solve(ENGINE, theta, ddc.Sieve(basis, ddc.Quadrature(60)), strict=False).value(GRID)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("basis", "biases"),
    [
        (ddc.Chebyshev(1), {15: 12.743, 100: 22.446}),
        (ddc.Chebyshev(5), {15: 0.350, 100: 0.103}),
        (ddc.BSpline(6, degree=1), {15: 1.028}),
        (ddc.BSpline(4), {15: 0.484}),
    ],
)
def test_the_papers_biases(basis, biases):
    for scale, bias in biases.items():
        theta = {**THETA, "scale": scale}
        close(
            np.abs(_values(basis, theta) - _values(ddc.Chebyshev(60), theta)).max(),
            bias,
            atol=0.005,
        )


def _monomials(state):
    return (state["mileage"] / 500 - 1) ** jnp.arange(12)


@pytest.mark.parametrize(
    ("basis", "tolerance"),
    [
        (ddc.BSpline(400, degree=0), 0.03),
        (ddc.BSpline(20, degree=4, points=50), 1e-4),
        (ddc.Chebyshev({"mileage": 14}, points=np.linspace(0, 1000, 90)), 1e-3),
        (ddc.CustomBasis(_monomials, {"mileage": np.linspace(0, 1000, 64)}), 3e-3),
    ],
)
def test_other_bases_converge_to_the_reference(basis, tolerance):
    close(
        ddc.solve(ENGINE, WIDE, ddc.Sieve(basis), check=False).value(MILEAGE),
        WIDE_VALUES,
        atol=tolerance,
    )


@pytest.mark.parametrize(
    ("basis", "functions", "tolerance"),
    [
        (ddc.Chebyshev(14, complete=True), 105, 1e-3),
        (ddc.Smolyak({"mileage1": 4, "mileage2": 5}), None, 1e-3),
    ],
)
def test_sparse_bases_find_the_additive_value(basis, functions, tolerance):
    solution = ddc.solve(ddc.examples.engine(2), WIDE, ddc.Sieve(basis), check=False)
    both = {"mileage1": MILEAGE["mileage"][:, None], "mileage2": MILEAGE["mileage"]}
    close(solution.value(both), WIDE_VALUES[:, None] + WIDE_VALUES, atol=tolerance)
    assert functions in (None, solution.coefficients.size)


def test_projection_norm():
    close(ddc.projection_norm(ENGINE, ddc.Chebyshev(4, points=64)), 1.7750, atol=1e-4)
    close(ddc.projection_norm(ENGINE, ddc.Chebyshev(1, points=64)), 1, atol=1e-12)
    close(ddc.projection_norm(ENGINE, ddc.BSpline(9, degree=1)), 1, atol=1e-12)
    plain = ddc.projection_norm(ENGINE, ddc.Chebyshev(3, expanded=False))
    close(plain, 5 / 3, atol=1e-12)  # The Lebesgue constant of three Chebyshev roots.


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ddc.Chebyshev(0), "at least 1"),
        (lambda: ddc.BSpline(2), "degree 2"),
        (lambda: ddc.Chebyshev({"milage": 4}), "did you mean 'mileage'"),
        (lambda: ddc.Chebyshev(5, points=3), "cannot tell"),
        (lambda: ddc.Chebyshev(2, points=[0, 2000]), "within"),
        (lambda: ddc.CustomBasis(lambda s: s["mileage"], {"mileage": [1, 2]}), "constant"),
    ],
)
def test_bad_bases(make, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(ENGINE, THETA, ddc.Sieve(make()))


@pytest.mark.parametrize("size", [1, 2, 7, 48])
def test_weighted_sums_of_chebyshev_polynomials_and_their_derivatives(size):
    x, weights = np.linspace(0, 1, 9), np.linspace(1, 2, 9)

    def by_numpy(t):
        return weights ** t[1] @ np.polynomial.chebyshev.chebvander(2 * t[0] * x - 1, size - 1)

    def ours(t):
        return chebyshev_sums(size, t[0] * x, weights ** t[1])

    at = np.array([0.9, 1.5])
    value, forward, backward = jax.jit(
        lambda t: (ours(t), jax.jacfwd(ours)(t), jax.jacrev(ours)(t))
    )(at)
    close(value, by_numpy(at), atol=1e-12)
    close([forward, backward], [differences(by_numpy, at, 1e-7)] * 2, atol=1e-6)


@pytest.mark.parametrize("size", [1, 20])
def test_those_sums_over_many_rows_have_second_derivatives(size):
    x, weights = np.linspace(0, 1, 9000).reshape(-1, 9), np.linspace(1, 2, 9)

    def by_numpy(t):
        values = np.polynomial.chebyshev.chebvander(2 * t[0] * x - 1, size - 1)
        return np.sin(weights ** t[1] @ values / 9).mean()

    def ours(t):
        sums = jax.vmap(lambda row: chebyshev_sums(size, t[0] * row, weights ** t[1]))(x)
        return jnp.sin(sums / 9).mean()

    at, gradient = np.array([0.9, 1.5]), jax.jit(jax.value_and_grad(ours))
    close(gradient(at)[0], by_numpy(at), atol=1e-13)
    close(gradient(at)[1], differences(by_numpy, at, 1e-6), atol=1e-8)
    second = differences(lambda t: gradient(t)[1], at, 1e-6)
    close(jax.jit(jax.jacrev(jax.grad(ours)))(at), second, atol=1e-7)
