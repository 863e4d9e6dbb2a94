"""What every criterion offers, and the sum of two criteria.

A criterion is Q(theta) = sum_i w_i q_i(theta), unless it overrides `total`. The terms q_i belong to
cells, which are distinct observations, and the counts w_i say how often each occurs. The terms'
derivatives are the scores, from which the search and the covariances follow.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._jax.trees import Record, compiled
from jaxddc._model.states import State
from jaxddc._numerics.fixed_point.solvers import Guess

Vector = Float[Array, " terms"]


class Terms(NamedTuple):
    """A criterion's terms, and what may speed up a search.

    Attributes:
        values: The terms, whose derivatives are the scores.
        unknowns: The solver's unknowns, which start the next solve.
        root: Takes the terms' counts to a vector whose Jacobian J gives the expected information,
            J'J.
        complete: Like `root`, for the information that the data would hold if what is latent in
            them were seen. It also gives the least weight that steps must put on that information.
    """

    values: Vector
    unknowns: Array | None = None
    root: Callable[[Vector], Float[Array, " outcomes"]] | None = None
    complete: Callable[[Vector], tuple[Float[Array, " outcomes"], Array]] | None = None


class Criterion(Record):
    """Something to maximise that is made of terms. Only `terms` must be written."""

    # What to say of a row whose term is not finite.
    failure: ClassVar[str] = "the criterion is not finite."

    @abc.abstractmethod
    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the terms at `theta`. A solve of the model may start from the `guess`."""

    def unknowns(self) -> tuple[int, ...] | None:
        """Returns the shape of the guess that `terms` takes, or None if it takes none."""
        return None

    def total(self, terms: Vector, counts: Vector) -> Float[Array, ""]:
        """Returns the criterion's value, given its terms and their counts."""
        return jnp.sum(counts * terms)

    def value(self, theta: PyTree, counts: Vector) -> Float[Array, ""]:
        """Returns the total of the terms, for a caller that needs no scores."""
        return self.total(jnp.where(counts == 0, 0, self.terms(theta, None).values), counts)

    def cheap_leaves(self, theta: PyTree) -> set[int]:
        """Returns the leaves of `theta` that would save little work by being fixed.

        A program that was compiled with them free can then serve a fit that holds them.
        """
        return set()

    def brakes(self, theta: PyTree, counts: Vector) -> list[Array]:
        """Returns functions of theta that must change slowly while the maximum is far away.

        They are scaled as `Terms.root` is, and a search adds their information to the criterion's.
        """
        wrapped = [x for x in vars(self).values() if isinstance(x, Criterion)]
        return [brake for inner in wrapped for brake in inner.brakes(theta, counts)]

    def revised(self, theta: PyTree) -> tuple["Criterion", bool] | None:
        """Returns the criterion with beliefs updated at `theta`, and whether they have settled.

        It is None unless the criterion is a pseudo-likelihood.
        """
        return None

    def parts(self, theta: PyTree) -> Iterator[tuple["Criterion", PyTree]]:
        """Yields the criteria that this one wraps, with the parameters that each sees."""
        yield self, theta

    def review(self, theta: PyTree, failed: bool) -> None:
        """Raises or warns of what a plain call can find wrong with the model at `theta`."""


@compiled
def terms_at(criterion: Criterion, theta: PyTree) -> Array:
    """Returns a criterion's terms, from a compiled program."""
    return criterion.terms(theta, None).values


class OfCells(Criterion):
    """A criterion each of whose terms depends on one row of `columns` alone."""

    columns: State

    def on(self, columns: State) -> Self:
        """Returns the same criterion for other cells."""
        return dataclasses.replace(self, columns=columns)

    def among(self, states: State, index: Int[Array, " cells"]) -> Self:
        """Returns the criterion, told that each cell's states are those at its `index` in `states`.

        It may then do the work that depends on states alone once for each entry of that shorter
        list.
        """
        return self


class Joint(Criterion):
    """The sum of two log likelihoods of the same cells. Only the first may solve the model."""

    first: Criterion
    second: Criterion

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the summed terms.

        The second's outer product is added to the expected information.
        """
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
    """Returns the sum of criteria, of which only the first may solve the model."""
    return functools.reduce(Joint, others, first)
