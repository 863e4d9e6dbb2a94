"""What every criterion offers."""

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
    """A criterion's terms, whose derivatives are the scores, and what may speed up a search.

    `unknowns` are the solver's, and start the next solve. `root` takes the terms' counts to a
    vector whose Jacobian, times its own transpose, is the expected information. `complete` is like
    `root`, for the information that the data would hold if what is latent in them were seen. It
    also gives the least weight that steps must put on that information.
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
    def terms(self, theta: PyTree, guess: Guess | None) -> Terms: ...

    def unknowns(self) -> tuple[int, ...] | None:
        """The shape of the guess that `terms` takes, if it takes one."""
        return None

    def total(self, terms: Vector, counts: Vector) -> Float[Array, ""]:
        return jnp.sum(counts * terms)

    def value(self, theta: PyTree, counts: Vector) -> Float[Array, ""]:
        """The total of the terms, for a caller that needs no scores."""
        return self.total(jnp.where(counts == 0, 0, self.terms(theta, None).values), counts)

    def cheap_leaves(self, theta: PyTree) -> set[int]:
        """The leaves of `theta` whose being fixed would save little work."""
        return set()

    def brakes(self, theta: PyTree, counts: Vector) -> list[Array]:
        """Vectors that must change slowly far from the top, scaled as `Terms.root` is."""
        wrapped = [x for x in vars(self).values() if isinstance(x, Criterion)]
        return [brake for inner in wrapped for brake in inner.brakes(theta, counts)]

    def revised(self, theta: PyTree) -> tuple["Criterion", bool] | None:
        """The criterion as it would be if `theta` were the truth, and whether it is unchanged."""
        return None

    def parts(self, theta: PyTree) -> Iterator[tuple["Criterion", PyTree]]:
        """The criteria that this one wraps, with the parameters that each sees."""
        yield self, theta

    def review(self, theta: PyTree, failed: bool) -> None:
        """Raises or warns of what a plain call can find wrong with the model at `theta`."""


@compiled
def terms_at(criterion: Criterion, theta: PyTree) -> Array:
    return criterion.terms(theta, None).values


class OfCells(Criterion):
    """Each of its terms depends on one row of `columns` alone."""

    columns: State

    def on(self, columns: State) -> Self:
        return dataclasses.replace(self, columns=columns)

    def among(self, states: State, index: Int[Array, " cells"]) -> Self:
        """Told that each cell's states are those at its `index` in a shorter list of `states`."""
        return self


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
