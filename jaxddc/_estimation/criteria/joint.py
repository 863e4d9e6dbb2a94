"""Two log likelihoods of the same cells, added."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._numerics.fixed_point.solvers import Guess


class Joint(Criterion):
    """Only the first may solve the model."""

    first: Criterion
    second: Criterion

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        first, unknowns, root = self.first.terms(theta, guess)[:3]
        second = self.second.terms(theta, None).values
        if root is None:
            return Terms(first + second, unknowns)

        def both(counts: Array) -> Array:
            return jnp.concatenate([root(counts), jnp.where(counts > 0, counts**0.5 * second, 0)])

        return Terms(first + second, unknowns, both)

    def value(self, theta: PyTree, counts: Array) -> Array:
        return self.first.value(theta, counts) + self.second.value(theta, counts)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.first.unknowns()

    def revised(self, theta: PyTree) -> tuple[Criterion, bool] | None:
        found = self.first.revised(theta)
        return found and (Joint(found[0], self.second), found[1])

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        yield from self.first.parts(theta)
        yield from self.second.parts(theta)

    def review(self, theta: PyTree, failed: bool) -> None:
        self.first.review(theta, failed)


def added(first: Criterion, *others: Criterion) -> Criterion:
    return functools.reduce(Joint, others, first)
