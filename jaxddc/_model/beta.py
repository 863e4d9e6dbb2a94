"""The Beta law's Gauss rule, quantile function and tails, all smooth in its shapes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxddc._jax.trees import epsilon
from jaxddc._numerics.linalg import eigh

# The continued fraction needs about the square root of the smaller shape in terms.
_FRACTION_TERMS = 128
_LARGEST_SHAPE = 1e4


def log_beta(a: Array, b: Array) -> Array:
    """Returns log B(a, b), the constant in the density x^(a - 1) (1 - x)^(b - 1) / B(a, b)."""
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _jacobi_matrix(a: Any, b: Any, n: int, xp: Any) -> Any:
    """Returns the tridiagonal matrix of the recurrence of Beta(a, b)'s orthogonal polynomials.

    `xp` is NumPy or jax.numpy. The first term of each sequence is written apart, since its general
    form is 0/0 at a + b = 1 or 2.
    """
    total = a + b
    k = xp.arange(1.0, n)
    s = 2 * k + total - 2
    centres = 0.5 + 0.5 * (a - b) * (total - 2) / (s * (s + 2))
    k, s = k[1:], s[1:]
    squares = k * (k + a - 1) * (k + b - 1) * (k + total - 2) / (s**2 * (s + 1) * (s - 1))
    variance = a * b / (total**2 * (total + 1))
    diagonal = xp.concatenate([xp.reshape(a / total, (1,)), centres])
    beside = xp.sqrt(xp.concatenate([xp.reshape(variance, (1,)), squares]))[: n - 1]
    return xp.diag(diagonal) + xp.diag(beside, 1) + xp.diag(beside, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def gauss_rule(a: Array, b: Array, n: int) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Returns the nodes and weights of Beta(a, b)'s Gauss rule, by Golub and Welsch's method.

    The nodes are the Jacobi matrix's eigenvalues, and the weights its eigenvectors' squared first
    entries.
    """
    nodes, vectors = eigh(_jacobi_matrix(a, b, n, jnp))
    return nodes, vectors[0] ** 2


@gauss_rule.defjvp
def _rule_derivative(n: int, shapes: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    # The ordinary derivative, declared so that shielding passes over it: it is always finite.
    return jax.jvp(lambda a, b: gauss_rule.fun(a, b, n), shapes, tangents)


@functools.lru_cache(maxsize=64)
def constant_gauss_rule(a: float, b: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns `gauss_rule` for shapes that are plain numbers, which needs no work at run time."""
    nodes, vectors = np.linalg.eigh(_jacobi_matrix(a, b, n, np))
    return nodes, vectors[0] ** 2


def _log_density(a: Array, b: Array, t: Array) -> Array:
    """Returns the log density of t = logit(x): a log x + b log(1 - x) - log B(a, b)."""
    return a * jax.nn.log_sigmoid(t) + b * jax.nn.log_sigmoid(-t) - log_beta(a, b)


def _log_cdf(a: Array, b: Array, t: Array) -> Array:
    """Returns the log of the incomplete beta function at logit(x) = t. It is smooth in a and b.

    It is the continued fraction

        I(x; a, b) = x^a (1 - x)^b / (a B(a, b)) / (1 + d_1 / (1 + d_2 / (1 + ...))),

    which converges quickly below x = (a + 1) / (a + b + 2). Above that, I(x; a, b) = 1 - I(1 - x;
    b, a).
    """
    mirrored = t > jnp.log((a + 1) / (b + 1))
    p, q = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b)
    x = jax.nn.sigmoid(jnp.where(mirrored, -t, t))

    def deeper(tail: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (q - m - 1) * x / ((p + 2 * m + 1) * (p + 2 * m + 2))
        odd = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
        return 1 + odd / (1 + even / tail), None

    depths = jnp.arange(_FRACTION_TERMS, dtype=x.dtype)
    fraction, _ = jax.lax.scan(deeper, jnp.ones_like(x), depths, reverse=True)
    log_tail = _log_density(a, b, t) - jnp.log(p * fraction)
    return jnp.where(mirrored, jnp.log(-jnp.expm1(jnp.where(mirrored, log_tail, -1.0))), log_tail)


@jax.custom_jvp
def _logit_quantile(a: Array, b: Array, log_u: Array) -> Array:
    """Returns the t = logit(x) at which the log CDF is `log_u`.

    Newton's method converges from anywhere, because the log CDF is concave in t.
    """

    def step(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, _, count = carry
        log_cdf = _log_cdf(a, b, t)
        move = (log_u - log_cdf) * jnp.exp(log_cdf - _log_density(a, b, t))
        return t + move, jnp.abs(move) / (1 + jnp.abs(t)), count + 1

    def unsettled(carry: tuple[Array, Array, int]) -> Array:
        return jnp.any(carry[1] > 0.1 * epsilon() ** 0.5) & (carry[2] < 50)

    start = jnp.log(a / b)
    return jax.lax.while_loop(unsettled, step, (start, jnp.ones_like(start), 0))[0]


def _quantile_derivative(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    """Differentiates the quantile by the implicit function theorem, on log F(t; a, b) = log u."""
    a, b, log_u = primals
    t = _logit_quantile(a, b, log_u)
    one, zero = jnp.ones_like(t), jnp.zeros_like(t)
    change = zero if isinstance(tangents[2], SymbolicZero) else tangents[2]
    for tangent, direction in zip(tangents[:2], [(one, zero), (zero, one)], strict=True):
        if not isinstance(tangent, SymbolicZero):
            slope = jax.jvp(lambda p, q: _log_cdf(p, q, t), (a, b), direction)[1]
            change = change - slope * tangent
    return t, change * jnp.exp(log_u - _log_density(a, b, t))


_logit_quantile.defjvp(_quantile_derivative, symbolic_zeros=True)


def quantile(a: Any, b: Any, u: Array) -> Array:
    """Returns the x with P(X <= x) = u. It is NaN if both shapes are too large for the fraction."""
    # The upper half is the lower half of the mirrored law, which keeps both tails accurate.
    a, b, u = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(b, float), u)
    upper = u > 0.5
    log_u = jnp.log(jnp.maximum(jnp.where(upper, 1 - u, u), jnp.finfo(u.dtype).tiny))
    t = _logit_quantile(jnp.where(upper, b, a), jnp.where(upper, a, b), log_u)
    x = jax.nn.sigmoid(jnp.where(upper, -t, t))
    return jnp.where(jnp.minimum(a, b) <= _LARGEST_SHAPE, x, jnp.nan)


def log_tail(a: Array, b: Array, x: Array, upper: Array) -> Array:
    """Returns log P(X >= x) if `upper`, else log P(X <= x), for x strictly between 0 and 1."""
    t = jnp.log(x) - jnp.log1p(-x)
    logs = _log_cdf(jnp.where(upper, b, a), jnp.where(upper, a, b), jnp.where(upper, -t, t))
    return jnp.where(jnp.minimum(a, b) <= _LARGEST_SHAPE, logs, jnp.nan)
