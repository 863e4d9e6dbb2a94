"""Many continuous states, of which the value reads two linear indices, unknown to the solver."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxddc as ddc
from benchmarks import measure

RHO, PUSH, BETA, BOUND = 0.7, 0.25, 0.95, 6.0
SD = np.sqrt(1 - RHO**2)


def payoffs(xp, demand, quality):
    profit = 2 * xp.tanh((demand + quality) / 2) + 0.25 * demand * quality
    return [0.5 * quality, profit - 0.5]


def design(count):
    """Independent AR(1) states. Investing pushes them all, along the second index."""
    loadings = np.linalg.qr(np.random.default_rng(count).normal(size=(count, 2)))[0].T
    names = [f"x{i}" for i in range(count)]

    def utility(state, theta):
        indices = theta["loadings"] @ jnp.stack([state[name] for name in names])
        return jnp.stack(payoffs(jnp, *indices))

    def transition(state, choice, theta):
        pushes = PUSH * (2 * choice - 1) * theta["loadings"][1]
        return {n: ddc.Normal(RHO * state[n] + pushes[i], SD) for i, n in enumerate(names)}

    states = dict.fromkeys(names, ddc.Continuous(-BOUND, BOUND))
    return ddc.Model(states, ("wait", "invest"), utility, transition, BETA), {"loadings": loadings}


def answer(indices):
    """The indices are independent AR(1)s too, so a trapezoid rule in two dimensions solves it."""
    grid = np.linspace(-8, 8, 161)

    def weights(means):
        density = stats.norm.pdf(grid, means[:, None], SD)
        return density / density.sum(axis=1, keepdims=True)

    flows, values = payoffs(np, *np.meshgrid(grid, grid, indexing="ij")), np.zeros((161, 161))
    first, seconds = weights(RHO * grid), [weights(RHO * grid + PUSH * sign) for sign in (-1, 1)]
    for _ in range(500):
        values = np.logaddexp(
            *(u + BETA * first @ values @ s.T for u, s in zip(flows, seconds, strict=True))
        )
    ahead = weights(RHO * indices[0]) @ values
    choice_values = [
        u + BETA * (ahead * weights(RHO * indices[1] + PUSH * sign)).sum(axis=1)
        for u, sign in zip(payoffs(np, *indices), (-1, 1), strict=True)
    ]
    values = np.logaddexp(*choice_values)
    return values, np.exp(choice_values[1] - values)


def study(count):
    """True errors at 2,000 simulated states, leaving out the worst 1%, and the reported ones."""
    model, theta = design(count)
    method, seconds = measure.once(lambda: ddc.refine(model, theta))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ddc.AccuracyWarning)
        solution = ddc.solve(model, theta, method)
    warm = measure.once(lambda: ddc.solve(model, theta, method, check=False))[1]
    start = dict.fromkeys(model.states, np.zeros(2000))
    paths = ddc.simulate_arrays(solution, jax.random.key(1), start, 12)
    states = {name: np.asarray(paths[name][:, -1]) for name in model.states}
    values, investing = answer(theta["loadings"] @ np.array(list(states.values())))
    gaps = solution.value(states) - values, solution.choice_probabilities(states)[:, 1] - investing
    value, probability = np.quantile(np.abs(gaps), 0.99, axis=1)
    report = solution.accuracy(128)
    print(
        f"{count} states, {solution.coefficients.size} functions: refine {seconds:.0f} s, solve "
        f"{warm:.1f} s, peak {measure.peak():.2f} GiB\n"
        f"  value: off by {value:.4f} ({value / np.ptp(values):.2%} of the range), at most "
        f"{np.abs(gaps[0]).max():.4f}; estimate {report.error_estimate:.4f}, "
        f"bound {report.error_bound:.0f}\n"
        f"  probability: off by {probability:.4f}, at most {np.abs(gaps[1]).max():.4f}; estimate "
        f"{report.probability_error:.4f}"
    )


@measure.in_new_process
def main():
    for count in (10, 20):
        study(count)
