"""The same problems in other libraries, and in code written for one model. No JAX on import."""

import importlib.util

import numpy as np
from scipy import optimize, special

BETA = 0.9999


def installed(name):
    found = importlib.util.find_spec(name) is not None
    if not found:
        print(f"    ({name} is not installed, so it is left out)")
    return found


def one_blas_thread(function):
    """Small factorisations are faster on one thread, which is ruspy's best setting."""
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()

    def limited():
        with controller.limit(limits=1):
            return function()

    return limited


def keep_matrix(bins, p):
    matrix = np.zeros((bins, bins))
    for step, chance in enumerate(p):
        matrix[np.arange(bins), np.minimum(np.arange(bins) + step, bins - 1)] += chance
    return matrix


def ruspy_solve(bins, theta):
    """A function that gives the expected value of keeping."""
    from ruspy.model_code.cost_functions import calc_obs_costs, lin_cost
    from ruspy.model_code.fix_point_alg import calc_fixp

    moves = keep_matrix(bins, theta["p"])
    costs = calc_obs_costs(bins, lin_cost, np.array([theta["rc"], theta["theta11"]]), 1e-3)
    return lambda: calc_fixp(moves, costs, BETA)[0]


def ruspy_fit(data):
    import pandas as pd
    from ruspy.estimation.criterion_function import get_criterion_function

    # ruspy drops each bus's first row, so each gets a blank one.
    frame = data.rename(columns={"mileage": "state", "replace": "decision", "increment": "usage"})
    blank = pd.DataFrame({"bus": data["bus"].unique(), "month": 0, "state": 0, "decision": 0})
    frame = pd.concat([blank, frame]).set_index(["bus", "month"]).sort_index()
    settings = {
        "discount_factor": BETA,
        "num_states": 90,
        "maint_cost_func": "linear",
        "cost_scale": 1e-3,
    }
    functions, _ = get_criterion_function(
        {"model_specifications": settings, "method": "NFXP"}, frame
    )
    return optimize.minimize(
        functions["criterion_function"],
        [2.0, 10.0],
        jac=functions["criterion_derivative"],
        method="L-BFGS-B",
    ).x


def econirl_fit(data):
    import jax.numpy as jnp
    from econirl.core.reward_spec import RewardSpec
    from econirl.core.types import DDCProblem, TrajectoryPanel
    from econirl.estimation.nfxp import NFXPEstimator

    keep, features = (
        keep_matrix(90, np.bincount(data["increment"]) / len(data)),
        np.zeros((90, 2, 2)),
    )
    features[:, 1, 0], features[:, 0, 1] = -1, -0.001 * np.arange(90)
    result = NFXPEstimator().estimate(
        TrajectoryPanel.from_dataframe(data, state="mileage", action="replace", id="bus"),
        RewardSpec.state_action_dependent(features, names=["rc", "theta11"]).to_linear_utility(),
        DDCProblem(num_states=90, num_actions=2, discount_factor=BETA),
        jnp.array([keep, np.tile(keep[0], (90, 1))]),
        initial_params=jnp.array([2.0, 10.0]),
    )
    return np.asarray(result.parameters)


def engine_matrices(size, scale, nodes=32):
    """The design points, the basis there, and the expected basis by choice."""
    roots = -np.cos(np.pi * (np.arange(size) + 0.5) / size)
    points = 500 * (1 + roots / roots[-1])
    x, weights = special.roots_jacobi(nodes, 4, 1)

    def basis(z):
        return np.polynomial.chebyshev.chebvander(np.minimum(z, 1000) / 500 - 1, size - 1)

    reached = np.stack([points, 0 * points])[..., None] + scale * (x + 1) / 2
    return points, basis(points), np.einsum("dmnk,n->dmk", basis(reached), weights / weights.sum())


def numba_engine(size, beta):
    """A function of vectors of (rc, cost): Newton's method, compiled, on one core."""
    import numba

    @numba.njit(fastmath=True)
    def solve(costs, slopes, points, basis, expected):
        results, jacobian = np.zeros((len(costs), size)), np.empty((size, size))
        residual = np.empty(size)
        for row in range(len(costs)):
            c = results[row]
            for _ in range(50):
                for i in range(size):
                    keep, replace, fitted = -0.001 * slopes[row] * points[i], -costs[row], 0.0
                    for k in range(size):
                        keep += beta * expected[0, i, k] * c[k]
                        replace += beta * expected[1, i, k] * c[k]
                        fitted += basis[i, k] * c[k]
                    odds = np.exp(-abs(keep - replace))
                    chance = (1 if keep > replace else odds) / (1 + odds)
                    residual[i] = max(keep, replace) + np.log1p(odds) - fitted
                    for k in range(size):
                        mean = chance * expected[0, i, k] + (1 - chance) * expected[1, i, k]
                        jacobian[i, k] = basis[i, k] - beta * mean
                if np.abs(residual).max() < 1e-12:
                    break
                c += np.linalg.solve(jacobian, residual)
        return results

    matrices = engine_matrices(size, 15.0)
    return lambda costs, slopes: solve(costs, slopes, *matrices)


def numpy_two_engines(size, theta, interaction):
    """Dense Newton steps on the tensor basis."""
    points, basis, expected = engine_matrices(size, theta["scale"])
    each = np.stack([-0.001 * theta["cost"] * points, np.full(size, -theta["rc"])])
    first, second = each[:, None, :, None], each[None, :, None, :]
    u = (first + second - interaction * first * second).reshape(4, -1)
    moves = [theta["beta"] * np.kron(expected[i], expected[j]) for i in (0, 1) for j in (0, 1)]
    basis, c = np.kron(basis, basis), np.zeros(size**2)
    while True:
        q = u + [move @ c for move in moves]
        residual = special.logsumexp(q, axis=0) - basis @ c
        if np.abs(residual).max() < 1e-11:
            return c.reshape(size, size)
        slopes = sum(
            p[:, None] * move for p, move in zip(special.softmax(q, axis=0), moves, strict=True)
        )
        c = c + np.linalg.solve(basis - slopes, residual)
