"""The kinds of covariance. Each gives a matrix in the optimiser's coordinates."""

import abc
import collections
import dataclasses
import enum
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxddc._estimation.optimisation.coordinates import Layout, Vector
from jaxddc._estimation.optimisation.whitening import (
    Mask,
    Matrix,
    Whitening,
    hessian_basis,
    outer_product,
    product,
    whiten,
)
from jaxddc._jax.trees import epsilon


class EstimatingEquations(NamedTuple):
    """One criterion at the estimate, in all coordinates. Its slope is zero in the `own` ones."""

    own: Mask
    scores: Matrix
    information: Matrix
    hessian: Matrix | None


class Sensitivity(NamedTuple):
    """A change in the sum of `scores` moves the estimate by `bread` times as much.

    The columns of `flat` span the directions in which the data leave the estimate open.
    `information` is that of each coordinate's own criterion. `root` times its transpose is the
    covariance if the criteria are independent log likelihoods.
    """

    bread: Matrix
    root: Matrix
    scores: Matrix
    information: Matrix
    flat: Matrix
    definite: Mask


def _carried(xp: ModuleType, flat: Matrix, information: Matrix, later: Whitening) -> Matrix:
    """What an earlier step left open stays at its start, and a later step's estimates follow it."""
    if not flat.shape[1]:
        return flat
    response = -product(xp, later.basis, later.basis.T, information, flat)
    sizes = xp.sqrt(information.diagonal())[:, None]
    # A score that is no more than rounding, as in `whiten`, moves nothing.
    floor = epsilon() ** 0.3 * (sizes * abs(flat)).sum(axis=0, keepdims=True) + epsilon() ** 0.6
    return flat + xp.where(sizes * abs(response) > floor, response, 0)


def sensitivity(
    xp: ModuleType,
    layout: Layout,
    coordinates: Vector,
    equations: Sequence[EstimatingEquations],
    counts: Vector,
    by_hessian: bool,
) -> Sensitivity:
    """Later equations inherit the errors of earlier ones (Murphy and Topel, 1985)."""
    z, (low, high) = coordinates, layout.box
    interior = (z > low) & (z < high) & (layout.jacobian(z, xp) != 0).any(axis=0)
    bread = own_information = xp.zeros((len(z), len(z)), z.dtype)
    flat, root, definite = bread[:, :0], bread[:, :0], xp.asarray(True)
    for own, _, information, hessian in equations:
        whitening = whiten(xp, information, own & interior, z, counts.sum())
        basis, slope = whitening.basis, information
        if hessian is not None:
            curved, is_maximum = hessian_basis(xp, hessian, whitening)
            definite = definite & is_maximum
            basis, slope = (curved, -hessian) if by_hessian else (basis, slope)
        inverse = product(xp, basis, basis.T)
        bread = bread + inverse - product(xp, inverse, slope, bread)
        root = xp.hstack([root - product(xp, inverse, slope, root), basis])
        own_information = own_information + information * (own[:, None] & own[None, :])
        flat = xp.hstack([_carried(xp, flat, information, whitening), whitening.flat(xp)])
    scores = equations[0].scores
    for later in equations[1:]:
        scores = xp.where(later.own[None], later.scores, scores)
    return Sensitivity(bread, root, scores, own_information, flat, definite)


class Failure(enum.Enum):
    """Why a resample has no estimate."""

    RAN_OFF = "had no maximum, as when a rare choice is lost"
    NOT_IDENTIFIED = "left a parameter unidentified"
    NOT_CONVERGED = "did not converge"


class CovarianceInputs(NamedTuple):
    """`refit` estimates again with each of some other counts."""

    xp: ModuleType
    equations: Sequence[EstimatingEquations]
    found: Sensitivity
    counts: Vector
    refit: Callable[[Iterable[Vector]], Iterator[Vector | Failure]]


class Covariance(abc.ABC):
    name: ClassVar[str]
    by_hessian: ClassVar[bool] = False
    # Whether weights are read as sampling weights, and not as frequencies.
    sampled: ClassVar[bool] = False

    @abc.abstractmethod
    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        """The covariance, and what a reader must be told about it."""


def _influence(evidence: CovarianceInputs, scores: Matrix) -> Matrix:
    """Squaring these loses far fewer digits to collinearity than bread, meat and bread would."""
    return product(evidence.xp, scores, evidence.found.bread.T)


class OuterProduct(Covariance):
    name = "bhhh"

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        if len(evidence.equations) == 1:
            return evidence.found.bread, []
        influence = _influence(evidence, evidence.found.scores)
        return outer_product(evidence.xp, influence, evidence.counts), []


class InverseHessian(Covariance):
    name, by_hessian = "hessian", True

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        return product(evidence.xp, evidence.found.root, evidence.found.root.T), []


@dataclasses.dataclass
class Sandwich(Covariance):
    name, by_hessian, sampled = "sandwich", True, True

    squared_weights: Vector

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, evidence.found.scores)
        return outer_product(evidence.xp, influence, self.squared_weights), []


@dataclasses.dataclass
class Clustered(Covariance):
    """`sum_by_cluster` takes the terms' scores to the clusters' weighted sums."""

    name, by_hessian, sampled = "clustered", True, True

    sum_by_cluster: Callable[[Matrix], Matrix]

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, self.sum_by_cluster(evidence.found.scores))
        correction = len(influence) / (len(influence) - 1) if len(influence) > 1 else np.nan
        return product(evidence.xp, influence.T, influence) * correction, []


@dataclasses.dataclass
class OfGaps(Covariance):
    """For a distance. `parts` has what each individual adds to each of its terms."""

    name, sampled = "clustered", True

    parts: Matrix

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, product(evidence.xp, self.parts, evidence.found.scores))
        return product(evidence.xp, influence.T, influence), []


@dataclasses.dataclass
class Bootstrap(Covariance):
    """Resampling changes only the counts, which `counts_given` finds from each row's repeats."""

    name, sampled = "bootstrap", True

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

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        results = list(evidence.refit(itertools.islice(self._resamples(), self.replications)))
        estimates = [result for result in results if not isinstance(result, Failure)]
        failures = collections.Counter(x for x in results if isinstance(x, Failure))
        notes = [
            f"{count} of {self.replications} bootstrap replications {failure.value}, and are left "
            "out. The standard errors may therefore be too small."
            for failure, count in failures.items()
        ]
        if len(estimates) < 2:
            return np.full(evidence.found.bread.shape, np.nan), notes
        return np.atleast_2d(np.cov(estimates, rowvar=False)), notes


def analytic(
    name: str, squared_weights: Vector, sum_by_cluster: Callable[[Matrix], Matrix]
) -> Covariance:
    if name == "clustered":
        return Clustered(sum_by_cluster)
    if name == "sandwich":
        return Sandwich(squared_weights)
    return InverseHessian() if name == "hessian" else OuterProduct()
