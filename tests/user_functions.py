"""Ways to write a function of a vector, and seeded compositions of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MIXING = np.array([[0.9, 0.2], [-0.1, 0.7]])


@jax.custom_jvp
def own_forward_rule(x):
    return x * jnp.sqrt(x)


@own_forward_rule.defjvp
def _(primals, tangents):
    return own_forward_rule(*primals), jnp.diag(1.5 * jnp.sqrt(primals[0])) @ tangents[0]


@jax.custom_vjp
def own_reverse_rule(x, power):
    return x**power


own_reverse_rule.defvjp(
    lambda x, power: (own_reverse_rule(x, power), (x, power)),
    lambda at, c: (c * at[1] * at[0] ** (at[1] - 1), (c * at[0] ** at[1] * jnp.log(at[0])).sum()),
)


def _root_by_while(x, a):
    def improve(carry):
        return carry[0] + 1, (carry[1] + a * x / carry[1]) / 2

    return lax.while_loop(lambda carry: carry[0] < 8, improve, (0, jnp.sqrt(x)))[1]


def _scan(x, a):
    last, path = lax.scan(lambda c, k: (jnp.sqrt(c * a + k), c / a), x, jnp.arange(3.0) / 9)
    return last + path.mean(axis=0)


# Each takes a positive vector and a positive number to a positive vector, and a negative vector
# to NaN.
STEPS = {
    "power": lambda x, a: x**a,
    "quotient": lambda x, a: a / (1 + jnp.sqrt(x)),
    "matrix": lambda x, a: jnp.exp(jnp.tanh((a * MIXING) @ jnp.log(x))),
    "polyval": lambda x, a: jnp.polyval(jnp.array([a, 0.1, 0.2]), jnp.sqrt(x)),
    "xlogy": lambda x, a: jnp.exp(jax.scipy.special.xlogy(a * jnp.ones(2), x)),
    "scatter": lambda x, a: (
        (a * jnp.ones(2)).at[np.arange(2)].multiply(jnp.sqrt(x), unique_indices=True)
    ),
    "cumprod": lambda x, a: jnp.cumprod(jnp.sqrt(a * x)),
    "softmax": lambda x, a: jax.nn.softmax(a * jnp.log(x)) + jnp.linalg.norm(jnp.sqrt(x)),
    "solve": lambda x, a: jnp.linalg.solve(jnp.diag(jnp.sqrt(x)) + 0.01 * a, jnp.ones(2)),
    "cholesky": lambda x, a: jnp.linalg.cholesky(jnp.diag(x) + 0.01 * a).sum(axis=1),
    "cond": lambda x, a: lax.cond(x[0] > 1, lambda: a * jnp.log1p(x), lambda: jnp.sqrt(a * x)),
    "switch": lambda x, a: lax.switch(
        (2 * x[1]).astype(int), [lambda: x**a, lambda: jnp.sqrt(x), lambda: a + x]
    ),
    "scan": _scan,
    "fori": lambda x, a: lax.fori_loop(0, 3, lambda i, c: jnp.sqrt(c) * a, x),
    "checkpoint": jax.checkpoint(lambda x, a: a * jnp.sqrt(a * x)),
    "checkpointed scan": jax.checkpoint(_scan),
    "jit": jax.jit(lambda x, a: jax.jit(jnp.sqrt)(x * a)),
    "custom_jvp": lambda x, a: own_forward_rule(a * x),
    "custom_vjp": own_reverse_rule,
    "while": _root_by_while,
    "uneven fori": lambda x, a: lax.fori_loop(0, 1 + (x[0] > 0.7), lambda i, c: a * jnp.sqrt(c), x),
}
# Plain JAX differentiates these in one mode only, so it is given equal functions.
PLAIN = STEPS | {
    "custom_vjp": STEPS["power"],
    "while": lambda x, a: jnp.sqrt(a * x),
    "uneven fori": lambda x, a: a * jnp.sqrt(jnp.where(x[0] > 0.7, a * jnp.sqrt(x), x)),
}

WRAPPERS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "checkpoint": lambda f: jax.checkpoint(f),
    "scan": lambda f: lambda x, a: lax.scan(lambda c, _: (f(c, a), None), x, length=2)[0],
    "cond": lambda f: lambda x, a: lax.cond(x[1] < 0.9, f, lambda x, a: a * x, x, a),
}


def generated(seed, steps):
    """A function of a vector and three parameters, made of three wrapped steps."""
    random = np.random.default_rng(seed)
    names = zip(random.choice(list(STEPS), 3), random.choice(list(WRAPPERS), 3), strict=True)
    parts = [WRAPPERS[wrapper](steps[step]) for step, wrapper in names]

    def function(x, theta):
        for part, a in zip(parts, theta, strict=True):
            x = part(x, a)
        return x

    return function
