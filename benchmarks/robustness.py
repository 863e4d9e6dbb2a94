"""The solvers on seeded random engine models: who converges, and is every failure flagged?"""

import collections
import dataclasses

import jax
import numpy as np

import jaxddc as ddc

SOLVERS = {
    "hybrid": ddc.Hybrid(),
    "successive": ddc.SuccessiveApproximation(),
    "newton": ddc.Newton(),
}
MODEL = dataclasses.replace(ddc.examples.engine(), taste=ddc.Logit(lambda theta: theta["logit"]))


def random_parameters(seed, count):
    random = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    return {
        "beta": 1 - log_uniform(1e-4, 0.1),
        "scale": log_uniform(3, 100),
        "rc": random.uniform(1, 40, count),
        "cost": log_uniform(0.1, 10),
        "logit": np.resize([1, 0.01], count),
        "a": np.full(count, 2.0),
        "b": np.full(count, 5.0),
    }


def _outcomes(size, solver, parameters):
    def one(theta):
        solution = ddc.solve(MODEL, theta, ddc.Sieve(ddc.Chebyshev(size)), solver)
        return solution.converged, solution.coefficients

    return jax.device_get(jax.jit(lambda rows: jax.lax.map(one, rows))(parameters))


def compare(sizes, models_per_size, solvers):
    counts = collections.Counter()
    for size in sizes:
        parameters = random_parameters(size, models_per_size)
        results = {name: _outcomes(size, SOLVERS[name], parameters) for name in solvers}
        (ours, found), (slow, expected) = results["hybrid"], results["successive"]
        counts["models"] += models_per_size
        for name, (converged, coefficients) in results.items():
            counts[f"{name} converged"] += int(converged.sum())
            counts["failed without a flag"] += int(
                (np.isfinite(coefficients).all(axis=1) != converged).sum()
            )
        counts["only successive converged"] += int((slow & ~ours).sum())
        apart = np.abs(found - expected).max(axis=1) > 1e-6 * np.abs(expected).max(axis=1)
        counts["hybrid and successive found different fixed points"] += int(
            (slow & ours & apart).sum()
        )
    return counts


def main():
    for name, count in compare([5, 7, 10, 15, 20, 25, 30, 40], 125, SOLVERS).items():
        print(f"{name}: {count}")
