"""Small models whose transitions have the patterns that sparse factorisations use."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxddc as ddc
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.problem import Problem
from jaxddc._numerics.fixed_point.linear import Factorised
from jaxddc._numerics.sparse_lu.bands import Banded
from jaxddc._numerics.sparse_lu.elimination import Elimination
from tests import helpers


@dataclasses.dataclass(frozen=True)
class Walk:
    """Two states and two choices. `reach` gives three next values of each, in either NumPy."""

    shape: tuple[int, int]
    reach: object
    plan: type | None

    def payoffs(self, xp, a, b, x):
        return xp.stack([x[0] * xp.sin(a + 2.0 * b) - 0.02 * a, -x[1] + 0.0 * a], -1)

    def chances(self, xp, x):
        return xp.stack([x[2], 0.7 - x[2], 0.3 + 0 * x[2]])

    def reached(self, xp, a, b, choice):
        pairs = zip(self.reach(xp, a, b, choice), self.shape, strict=True)
        return [xp.clip(to + xp.zeros(3, int), 0, n - 1) for to, n in pairs]

    def model(self, **options):
        def transition(s, choice, x):
            values = jnp.stack(self.reached(jnp, s["a"], s["b"], choice), 1)
            return {("a", "b"): ddc.Categorical(self.chances(jnp, x), values)}

        states = dict(zip("ab", map(ddc.Discrete, self.shape), strict=True))
        utility = lambda s, x: self.payoffs(jnp, s["a"], s["b"], x)  # noqa: E731
        return ddc.Model(states, ("go", "reset"), utility, transition, lambda x: x[3], **options)

    def tables(self, x):
        moves = np.zeros((2, *self.shape, *self.shape))
        for choice, a, b in np.ndindex(2, *self.shape):
            np.add.at(
                moves[choice, a, b], tuple(self.reached(np, a, b, choice)), self.chances(np, x)
            )
        u = self.payoffs(np, *np.indices(self.shape).reshape(2, -1), x)
        return u, moves.reshape(2, len(u), -1)

    def values(self, x):
        return helpers.policy_iteration(*self.tables(x), x[3])[0]


STEP = np.arange(3)


def _mixed(a, b, choice):
    return (b * (5 + 6 * STEP + 12 * choice) + 7 * STEP + 3 * choice + a) % 24


WALKS = {
    "renewal": Walk((60, 1), lambda xp, a, b, d: (a * (1 - d) + STEP, b), Elimination),
    "blocks": Walk((30, 4), lambda xp, a, b, d: (a * (1 - d) + STEP * (1 + b), b), Elimination),
    "depletion": Walk((70, 1), lambda xp, a, b, d: (a - STEP * d, b), Elimination),
    "band": Walk((12, 24), lambda xp, a, b, d: (a + 2 * d - STEP, _mixed(a, b, d)), Banded),
    "scattered": Walk(
        (150, 1), lambda xp, a, b, d: ((a * (3 + 4 * STEP) + 37 * d + STEP) % 150, b), None
    ),
}


X = np.array([0.8, 2.0, 0.25, 0.97])


def linear_solver_of(model, theta, directions=0):
    found = []
    jax.eval_shape(
        lambda t: found.append(period_of(Problem(model, t, None)).equation(directions).linear),
        theta,
    )
    return found[0]


def plan_of(model, theta):
    linear = linear_solver_of(model, theta)
    return type(linear.factorise.args[0].factorisation) if isinstance(linear, Factorised) else None


def values_of(model, x):
    return ddc.solve(model, x).coefficients.ravel()
