"""The example models in plain JAX, each as one would write it for that model alone."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks import peers

# So that a batch of dense matrices fits on a card.
ROWS_AT_A_TIME = 8192


def _product(a, b):
    return jnp.matmul(a, b, precision="highest")


def _settled(step, start, theta, most=30):
    """Repeats `step`, which gives a new point and the old one's residual.

    One more Newton step, outside the loop, carries the derivative of the fixed point.
    """
    tolerance, frozen = 2000 * jnp.finfo(start.dtype).eps, jax.lax.stop_gradient(theta)
    x = jax.lax.while_loop(
        lambda carry: (carry[1] > tolerance) & (carry[2] < most),
        lambda carry: (*step(carry[0], frozen), carry[2] + 1),
        (start, jnp.ones(()), 0),
    )[0]
    return step(x, theta)[0]


def by_row(function):
    return lambda rows: jax.lax.map(function, rows, batch_size=ROWS_AT_A_TIME)


def bus(bins, p, theta):
    """The log odds of replacing in each bin, by dense Newton steps net of the level."""
    keep = jnp.asarray(peers.keep_matrix(bins, p))

    def choice_values(x, theta):
        future = peers.BETA * _product(keep, x - x[0])
        return future - 0.001 * theta["theta11"] * jnp.arange(bins), future[0] - theta["rc"]

    def step(x, theta):
        stay, leave = choice_values(x, theta)
        chance = jax.nn.sigmoid(leave - stay)[:, None]
        slopes = peers.BETA * ((1 - chance) * keep + chance * keep[:1] - jnp.eye(1, bins))
        matrix, gap = jax.lax.stop_gradient(jnp.eye(bins) - slopes), jnp.logaddexp(stay, leave) - x
        return x + jnp.linalg.solve(matrix, gap), jnp.abs(gap).max()

    stay, leave = choice_values(_settled(step, jnp.zeros(bins), theta), theta)
    return leave - stay


def _chebyshev(miles, size):
    angles = jnp.arccos(jnp.clip(jnp.asarray(miles) / 500 - 1, -1, 1))
    return jnp.cos(angles[..., None] * jnp.arange(size).reshape((1,) * angles.ndim + (size,)))


def engine(size, theta):
    """The value of a new engine, by Newton's steps in the coefficients of a Chebyshev series."""
    points, basis, expected = map(jnp.asarray, peers.engine_matrices(size, 15.0))
    if "scale" in theta:
        nodes, weights = special.roots_jacobi(32, 4, 1)
        starts = jnp.stack([points, 0 * points])
        # As a sum over an axis of nodes, this takes XLA more than five minutes to compile.
        expected = sum(
            weight * _chebyshev(starts + theta["scale"] * (node + 1) / 2, size)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )

    def step(c, given):
        theta, expected = given
        stay, leave = 0.95 * _product(expected, c)
        stay, leave = stay - 0.001 * theta["cost"] * points, leave - theta["rc"]
        chance = jax.nn.sigmoid(leave - stay)[:, None]
        matrix = basis - 0.95 * ((1 - chance) * expected[0] + chance * expected[1])
        gap = jnp.logaddexp(stay, leave) - _product(basis, c)
        return c + jnp.linalg.solve(jax.lax.stop_gradient(matrix), gap), jnp.abs(gap).max() / 10

    return _product(basis[0], _settled(step, jnp.zeros(size), (theta, expected)))


def two_engines(size, interaction, theta):
    """The value of two new engines, by successive approximation with one engine's moves at a time.

    On a GPU that is quicker than Newton's steps with a dense matrix.
    """
    points, basis, expected = peers.engine_matrices(size, 15.0)
    moves = jnp.asarray(expected @ np.linalg.inv(basis)).reshape(2 * size, size)
    each = jnp.concatenate([-0.001 * theta["cost"] * points, jnp.full(size, -theta["rc"])])
    utility = each[:, None] + each[None] - interaction * each[:, None] * each[None]

    def step(v, _):
        values = utility + 0.95 * _product(moves, _product(v - v[0, 0], moves.T))
        new = jax.nn.logsumexp(values.reshape(2, size, 2, size), axis=(0, 2))
        return new, jnp.abs(new - v).max() / 10

    return _settled(step, jnp.zeros((size, size)), (), 5000)[0, 0] / (1 - 0.95)


def keane_wolpin(horizon, shocks, theta):
    """The value at the start, by backward induction over the whole grid with the given draws."""
    school, a, b, enrolled = jnp.indices((11, horizon, horizon, 2))

    def wage(c, own, other):
        logs = c[0] + c[1] * (10 + school) + (c[2] + c[3] * own) * own
        return jnp.exp(logs + (c[4] + c[5] * other) * other)[..., None]

    fees = theta["tuition"] * (school >= 2) + theta["reentry"] * (1 - enrolled)
    study = jnp.where(school < 10, theta["school"] - fees, -jnp.inf)
    draws = {name: x[None, None, None, None] for name, x in shocks.items()}

    def step(later, _):
        def after(axis, in_school):
            ahead = later[..., in_school, None, None]
            return 0.95 * (ahead if axis is None else jnp.roll(ahead, -1, axis))

        in_a = wage(theta["wage_a"], a, b) * draws["luck_a"] + after(1, 0)
        in_b = wage(theta["wage_b"], b, a) * draws["luck_b"] + after(2, 0)
        learning = study[..., None] + after(0, 1) + draws["likes_school"]
        at_home = theta["home"] + after(None, 0) + draws["likes_home"]
        return jnp.maximum(jnp.maximum(in_a, in_b), jnp.maximum(learning, at_home)).mean(-1), None

    return jax.lax.scan(step, jnp.zeros(school.shape), length=horizon)[0][0, 0, 0, 1]


def retirement(horizon, points, theta):
    """A worker's values by period on a grid of cash, with savings chosen from the same grid."""
    cash = jnp.asarray(0.001 + 199.999 * np.linspace(0, 1, points) ** 2)
    savings, gamma = cash - 0.001, theta["gamma"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    eaten = cash[:, None] - savings[None]
    utility = jnp.where(eaten > 0, (jnp.abs(eaten) ** (1 - gamma) - 1) / (1 - gamma), -jnp.inf)

    def at(values, x):
        place = jnp.sqrt((jnp.clip(x, 0.001, 200) - 0.001) / 199.999) * (points - 1)
        below = jnp.minimum(place.astype(int), points - 2)
        return values[below] + (place - below) * (values[below + 1] - values[below])

    def step(later, age):
        level, slope, bend = theta["income"]
        pay = jnp.exp(level + slope * age + bend * age**2 + theta["sigma"] * nodes)
        kept = (1 + theta["interest"]) * savings
        futures = (
            _product(at(later[0], kept[:, None] + pay[None]), weights / weights.sum()),
            at(later[1], kept),
        )
        work, rest = ((utility + theta["beta"] * each[None]).max(axis=1) for each in futures)
        scale = theta["lambda"]
        worker = scale * jnp.logaddexp((work - theta["delta"]) / scale, rest / scale)
        return (worker, rest), worker

    end = jnp.zeros(points), jnp.zeros(points)
    return cash, jax.lax.scan(step, end, 21.0 + jnp.arange(horizon), reverse=True)[1]
