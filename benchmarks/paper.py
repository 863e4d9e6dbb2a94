"""Section 6 of Kristensen, Mogensen, Moon and Schjerning, rerun."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from tqdm import tqdm

import jaxddc as ddc
from benchmarks import measure

ENGINE = ddc.examples.engine()
GRID = {"mileage": np.linspace(0, 1000, 500)}
RULE = ddc.Quadrature(60)
SCALES = (15.0, 100.0)
SIEVE_REPLICATIONS, DRAW_REPLICATIONS = 2000, 200


def theta(**changes):
    return {**ddc.examples.ENGINE_THETA, **changes}


def values(model, parameters, method, states=GRID):
    # Not strict: coarse sieves and short bounds are the point here, and would be warned of.
    solution = ddc.solve(model, parameters, method, strict=False)
    return jnp.where(solution.converged, solution.value(states), jnp.nan)


@functools.cache
def truth(scale):
    return np.asarray(values(ENGINE, theta(scale=scale), ddc.Sieve(ddc.Chebyshev(60), RULE)))


def replicate(function, count, label, batch=50):
    """Runs a function of a key, `batch` keys at a time."""
    run, keys = (
        jax.jit(jax.vmap(function)),
        jax.random.split(jax.random.key(0), count).reshape(-1, batch),
    )
    parts = [jax.device_get(run(each)) for each in tqdm(keys, label, leave=False)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def both_scales(method):
    return lambda key: jax.lax.map(
        lambda s: values(ENGINE, theta(scale=s), method(key)), jnp.array(SCALES)
    )


def bias_and_sd(replications, exact):
    return np.abs(replications.mean(axis=0) - exact).max(axis=-1), replications.std(
        axis=0, ddof=1
    ).max(axis=-1)


def show(label, numbers, style=".3f"):
    print(f"  {label}: " + ", ".join(format(x, style) for x in numbers))


def convergence_table():
    """Bias and SD at N = 500, their rates over N = 125, 250, 500, and normality at z = 500."""
    exact, counts = np.stack([truth(scale) for scale in SCALES]), (125, 250, 500)
    methods = {
        f"sieve K={k}": lambda n, key, k=k: ddc.Sieve(ddc.Chebyshev(k), ddc.MonteCarlo(n, key))
        for k in (1, 2, 5, 10, 15)
    }
    for name, method in (methods | {"self-approximating": ddc.SelfApproximating}).items():
        count, batch = (SIEVE_REPLICATIONS, 50) if name in methods else (DRAW_REPLICATIONS, 5)
        runs = [
            replicate(both_scales(functools.partial(method, n)), count, f"{name}, N={n}", batch)
            for n in counts
        ]
        figures = np.array([bias_and_sd(run, exact) for run in runs])
        for i, scale in enumerate(SCALES):
            (bias, sd), middle = figures[-1, :, i], runs[-1][:, i, 250]
            line = f"  scale {scale:g}, {name}, {count} replications: bias {bias:.3f}, SD {sd:.3f}"
            if sd > 1e-9:
                rates = np.polyfit(np.log(counts), np.log(figures[:, :, i]), 1)[0]
                line += f", rates {rates[0]:.3f} and {rates[1]:.3f}"
                line += f"; skewness {stats.skew(middle):.2f}"
                line += f", excess kurtosis {stats.kurtosis(middle):.2f}"
            print(line)


def bias_against_size():
    """The sup-norm bias under quadrature, for K = 2, 3, 4, 5, 6, 10, 15."""
    bases = {
        "Chebyshev": ddc.Chebyshev,
        "linear splines": lambda k: ddc.BSpline(k, 1),
        "quadratic splines": ddc.BSpline,
    }
    for name, basis in bases.items():
        sizes = [k for k in (2, 3, 4, 5, 6, 10, 15) if k > 2 or name != "quadratic splines"]
        for scale in SCALES:
            errors = [
                np.abs(
                    values(ENGINE, theta(scale=scale), ddc.Sieve(basis(k), RULE)) - truth(scale)
                ).max()
                for k in sizes
            ]
            show(f"{name}, scale {scale:g}, K from {sizes[0]}", errors)
    show(
        "projection norm, K = 1 and 4, M = 64",
        [ddc.projection_norm(ENGINE, ddc.Chebyshev(k, points=64)) for k in (1, 4)],
        ".4f",
    )


def solvers():
    """Steps and time of successive approximation (SA) and Newton."""
    for size in (5, 100, 500):
        for beta in (0.95, 0.99, 0.999, 0.9999):
            arguments = ENGINE, theta(beta=beta), ddc.Sieve(ddc.Chebyshev(size))
            slow, fast = measure.side_by_side(
                *(
                    functools.partial(ddc.solve, *arguments, s, strict=False)
                    for s in (ddc.SuccessiveApproximation(), ddc.Newton())
                ),
                seconds=0.5,
            )
            measure.agree(slow.result.coefficients, fast.result.coefficients, 1e-6)
            print(
                f"  K={size}, beta={beta}: SA {slow.result.steps} steps, "
                f"Newton {fast.result.steps}; "
                f"SA takes {slow.seconds / fast.seconds:.2f} x Newton's time"
            )


def truncation():
    """The error of v(0) when the state ends at z_max = 100, 250, 500, 1000, against 2000."""
    for scale in SCALES:
        found = [
            values(
                ddc.examples.engine(max_mileage=top),
                theta(scale=scale),
                ddc.Sieve(ddc.Chebyshev(60), RULE),
                {"mileage": 0.0},
            )
            for top in (100.0, 250.0, 500.0, 1000.0, 2000.0)
        ]
        show(f"scale {scale:g}", np.array(found[:-1]) - found[-1], ".2e")


def smoothing():
    """The sup-norm MSE with simulated taste shocks, N = 100, for lambda = 0, 0.1, 0.25, 0.5, 1
    and the rule: of the value, and 10,000 times that of a probability."""
    simulated = dataclasses.replace(
        ENGINE,
        taste=None,
        shocks=lambda s, t: {"taste": ddc.Gumbel(jnp.full(2, -np.euler_gamma))},
        utility=lambda s, t: ENGINE.utility(s, t) + s["taste"],
    )
    exact = ddc.solve(ENGINE, theta(), ddc.Sieve(ddc.Chebyshev(60), RULE))
    wanted = truth(15.0), np.asarray(exact.choice_probabilities(GRID)[:, 1])
    for size in (4, 15):
        errors = []
        for scale in (0, 0.1, 0.25, 0.5, 1, "auto"):

            def run(key, size=size, scale=scale):
                method = ddc.Sieve(ddc.Chebyshev(size), ddc.MonteCarlo(100, key), smoothing=scale)
                solution = ddc.solve(simulated, theta(), method)
                return solution.value(GRID), solution.choice_probabilities(GRID)[:, 1]

            pairs = zip(replicate(run, 500, f"K={size}, lambda={scale}"), wanted, strict=True)
            errors.append([((found - true) ** 2).mean(axis=0).max() for found, true in pairs])
        show(f"K={size}, value", np.array(errors)[:, 0], ".2f")
        show(f"K={size}, probability", 1e4 * np.array(errors)[:, 1], ".1f")


def two_engines():
    """Scale 100: bias for J = 2, 3, 5, 7, 10, 15 functions per engine, coefficients and draws."""
    axis, parameters = np.linspace(0, 1000, 23), theta(scale=100.0)
    states = {"mileage1": axis[:, None], "mileage2": axis}
    for name, interaction in {"interacting": 0.05, "additive": 0.0}.items():
        model = ddc.examples.engine(2, interaction)
        exact = np.asarray(values(model, parameters, ddc.Sieve(ddc.Chebyshev(50), RULE), states))
        show(
            f"{name}, bias",
            [
                np.abs(
                    values(model, parameters, ddc.Sieve(ddc.Chebyshev(j), RULE), states) - exact
                ).max()
                for j in (2, 3, 5, 7, 10, 15)
            ],
            ".2g",
        )
        for basis in (ddc.Chebyshev(50),) if interaction else (ddc.Chebyshev(5), ddc.BSpline(5)):
            row = ddc.solve(model, parameters, ddc.Sieve(basis, RULE), strict=False).coefficients[
                0, :5
            ]
            show(f"{name}, first coefficients, {type(basis).__name__}({basis.size})", row, ".4f")
    methods = {
        "sieve J=10, N=500, 200 replications": (
            lambda key: ddc.Sieve(ddc.Chebyshev(10), ddc.MonteCarlo(500, key)),
            200,
            10,
        ),
        "self-approximating, N=3000, 20 replications": (
            lambda key: ddc.SelfApproximating(3000, key),
            20,
            1,
        ),
    }
    for name, (method, count, batch) in methods.items():
        runs = replicate(
            lambda key, m=method: values(model, parameters, m(key), states).ravel(),
            count,
            name,
            batch,
        )
        show(f"additive, {name}: bias, SD", bias_and_sd(runs, exact.ravel()))


def coverage():
    """Coverage of 95% limits from one solve at 11 states, scale 100, and the SD of v."""
    states, parameters = {"mileage": np.linspace(0, 1000, 11)}, theta(scale=100.0)
    exact = np.asarray(values(ENGINE, parameters, ddc.Sieve(ddc.Chebyshev(60), RULE), states))
    methods = {
        "sieve, Monte Carlo, N=512": (
            lambda key: ddc.Sieve(ddc.Chebyshev(20), ddc.MonteCarlo(512, key)),
            1000,
        ),
        "sieve, Sobol, N=512": (
            lambda key: ddc.Sieve(ddc.Chebyshev(20), ddc.Sobol(512, key)),
            1000,
        ),
        "self-approximating, N=500": (lambda key: ddc.SelfApproximating(500, key), 500),
    }
    for name, (method, count) in methods.items():

        def run(key, method=method):
            solution = ddc.solve(ENGINE, parameters, method(key))
            return [solution.confidence_band(states, uniform=uniform) for uniform in (False, True)]

        bands = replicate(run, count, name, 5)
        pointwise, uniform = ((band.lower < exact) & (exact < band.upper) for band in bands)
        print(
            f"  {name}, {count} replications: pointwise {pointwise.mean(axis=0).min():.1%} to "
            f"{pointwise.mean(axis=0).max():.1%}, uniform {uniform.all(axis=1).mean():.1%}, "
            f"SD {bands[0].estimate.std(axis=0).max():.4f}"
        )


def main():
    for study in (
        convergence_table,
        bias_against_size,
        solvers,
        truncation,
        smoothing,
        two_engines,
        coverage,
    ):
        print(study.__doc__, flush=True)
        study()
        jax.clear_caches()
