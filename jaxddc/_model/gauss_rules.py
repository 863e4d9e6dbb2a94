"""The Gauss rules of the standard laws, and their products over several dimensions.

A law's Gauss rule of n nodes x_i and weights w_i gives

    E f(X) ~ sum over i of w_i f(x_i),

which is exact for every polynomial f of degree below 2n. The weights sum to 1.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import constant

Rule = tuple[Array, Float[Array, " nodes"]]


def product_rule(rules: list[tuple[Any, Any]], shape: tuple[int, ...]) -> Rule:
    """Returns the tensor product of one-dimensional rules, with nodes of the given shape."""
    if not shape:
        return constant(rules[0][0]), constant(rules[0][1])
    nodes = jnp.stack(jnp.meshgrid(*(constant(r[0]) for r in rules), indexing="ij"), axis=-1)
    weights = functools.reduce(jnp.kron, [constant(r[1]) for r in rules])
    return nodes.reshape(-1, *shape), weights


def _from_recurrence(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Gauss rule for the recurrence of a law's orthogonal polynomials.

    This is Golub and Welsch's method. The recurrence's coefficients make a symmetric tridiagonal
    matrix, whose eigenvalues are the nodes. The squared first entries of its eigenvectors are the
    weights.
    """
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
    return nodes, vectors[0] ** 2


@functools.cache
def legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rule of the uniform law from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def hermite(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rule of the standard normal law."""
    return _from_recurrence(np.zeros(n), np.sqrt(np.arange(1.0, n)))


@functools.cache
def laguerre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rule of the exponential law with mean 1."""
    return _from_recurrence(2.0 * np.arange(n) + 1, np.arange(1.0, n))


@functools.cache
def gumbel(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rule of the standard Gumbel law.

    No formula gives its recurrence, so the Lanczos process finds that on a fine trapezoid grid.
    """
    what = f"Gumbel's Gauss rule of {n:,} nodes"
    require_memory(32 * (66 + 4 * n) * n, what, "Use fewer, or Stratified")
    grid = np.arange(-6.0, 60.0 + 4 * n, 1 / 32)
    vectors = np.zeros((n + 1, len(grid)))
    vectors[0] = np.exp(-(grid + np.exp(-grid)) / 2)
    vectors[0] /= np.linalg.norm(vectors[0])
    diagonal, beside = np.zeros(n), np.zeros(n)
    for k in range(n):
        following = grid * vectors[k]
        diagonal[k] = following @ vectors[k]
        for _ in range(2):
            following -= (vectors[: k + 1] @ following) @ vectors[: k + 1]
        beside[k] = np.linalg.norm(following)
        vectors[k + 1] = following / beside[k]
    return _from_recurrence(diagonal, beside[:-1])
