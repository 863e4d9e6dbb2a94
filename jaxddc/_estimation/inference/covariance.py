"""The kinds of covariance. Each gives a matrix in the optimiser's coordinates."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxddc._estimation.inference.sensitivity import Equations, Sensitivity
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.whitening import Matrix, outer_product, product


class Evidence(NamedTuple):
    """`refit` estimates again with each of some other counts; None stands for a failure."""

    xp: ModuleType
    coordinates: Vector
    equations: Sequence[Equations]
    found: Sensitivity
    counts: Vector
    refit: Callable[[Iterable[Vector]], Iterator[Vector | None]]


class Covariance(abc.ABC):
    name: ClassVar[str]
    by_hessian: ClassVar[bool] = False

    @abc.abstractmethod
    def of(self, evidence: Evidence) -> tuple[Matrix, list[str]]:
        """The covariance, and what a reader must be told about it."""


class _BreadAndMeat(Covariance):
    @abc.abstractmethod
    def meat(self, evidence: Evidence) -> Matrix:
        """The covariance of the estimating equations."""

    def of(self, evidence: Evidence) -> tuple[Matrix, list[str]]:
        bread = evidence.found.bread
        return product(evidence.xp, bread, self.meat(evidence), bread.T), []


class OuterProduct(_BreadAndMeat):
    name = "bhhh"

    def meat(self, evidence: Evidence) -> Matrix:
        if len(evidence.equations) == 1:
            return evidence.equations[0].information
        return outer_product(evidence.xp, evidence.found.scores, evidence.counts)


class InverseHessian(_BreadAndMeat):
    name, by_hessian = "hessian", True

    def meat(self, evidence: Evidence) -> Matrix:
        blocks = [
            -hessian * (own[:, None] & own[None, :])
            for own, _, _, hessian in evidence.equations
            if hessian is not None
        ]
        return sum(blocks[1:], blocks[0])


@dataclasses.dataclass
class Sandwich(_BreadAndMeat):
    name, by_hessian = "sandwich", True

    squared_weights: Vector

    def meat(self, evidence: Evidence) -> Matrix:
        return outer_product(evidence.xp, evidence.found.scores, self.squared_weights)


@dataclasses.dataclass
class Clustered(_BreadAndMeat):
    """`sum_by_cluster` takes the terms' scores to the clusters' weighted sums."""

    name, by_hessian = "clustered", True

    sum_by_cluster: Callable[[Matrix], Matrix]

    def meat(self, evidence: Evidence) -> Matrix:
        sums = self.sum_by_cluster(evidence.found.scores)
        correction = len(sums) / (len(sums) - 1) if len(sums) > 1 else np.nan
        return product(evidence.xp, sums.T, sums) * correction


@dataclasses.dataclass
class OfGaps(_BreadAndMeat):
    """For a distance. `of_terms` gives the covariance of its terms at some coordinates."""

    name = "clustered"

    of_terms: Callable[[Vector], Matrix]

    def meat(self, evidence: Evidence) -> Matrix:
        scores = evidence.found.scores
        return product(evidence.xp, scores.T, self.of_terms(evidence.coordinates), scores)


@dataclasses.dataclass
class Bootstrap(Covariance):
    """Resampling changes only the counts, which `counts_given` finds from each row's repeats."""

    name = "bootstrap"

    clusters: Int[np.ndarray, " rows"]
    counts_given: Callable[[np.ndarray], Vector]
    replications: int
    key: PRNGKeyArray | None

    def _resamples(self) -> Iterator[Vector]:
        size = int(self.clusters.max()) + 1
        random = np.random.default_rng(
            0 if self.key is None else np.asarray(jax.random.bits(self.key, (4,), "uint32"))
        )
        while True:
            repeats = np.bincount(random.integers(size, size=size), minlength=size)
            yield self.counts_given(repeats[self.clusters])

    def of(self, evidence: Evidence) -> tuple[Matrix, list[str]]:
        results = evidence.refit(itertools.islice(self._resamples(), self.replications))
        estimates = [estimate for estimate in results if estimate is not None]
        failed, notes = self.replications - len(estimates), []
        if failed:
            notes.append(
                f"{failed} of {self.replications} bootstrap replications did not converge and are "
                "left out."
            )
        if len(estimates) < 2:
            return np.full(evidence.found.bread.shape, np.nan), notes
        return np.atleast_2d(np.cov(estimates, rowvar=False)), notes
