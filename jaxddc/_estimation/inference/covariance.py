"""The kinds of covariance, each of which gives a matrix in the optimiser's coordinates.

The estimate solves sum_i w_i s_i = 0, so an error e in that sum moves it by B e. The bread B is the
inverse of the information I = sum_i w_i s_i s_i', or of minus the Hessian H. Then

    bhhh         I^-1
    hessian      (-H)^-1
    sandwich     B (sum_i w_i^2 s_i s_i') B'
    clustered    B (sum_c S_c S_c') B' C / (C - 1),

where S_c sums w_i s_i over one of the C clusters. With several stages, B also carries each stage's
errors into the later ones.
"""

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
    """One stage's criterion at the estimate, differentiated in all the coordinates.

    Its gradient is zero in its `own` coordinates, which it was maximised in.
    """

    own: Mask
    scores: Matrix
    information: Matrix
    hessian: Matrix | None


class Sensitivity(NamedTuple):
    """How the estimate responds to its estimating equations.

    Attributes:
        bread: Takes a change in the sum of the scores to the change in the estimate.
        root: Times its transpose, the covariance if the stages are independent log likelihoods.
        scores: Those of each coordinate's own stage.
        information: Likewise.
        flat: Columns that span the directions in which the data leave the estimate open.
        definite: Whether every Hessian that was computed is negative definite.
    """

    bread: Matrix
    root: Matrix
    scores: Matrix
    information: Matrix
    flat: Matrix
    definite: Mask


def _carried(xp: ModuleType, flat: Matrix, information: Matrix, later: Whitening) -> Matrix:
    """Returns an earlier stage's flat directions, with a later stage's response to each added.

    What the earlier stage left open stays at its start, and the later estimates depend on that
    value.
    """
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
    """Returns the response of the estimate to the equations of all the stages.

    Later stages inherit the errors of earlier ones (Murphy and Topel, 1985). If A is a stage's
    slope in all the coordinates and G its inverse in the stage's own, the bread B becomes B + G - G
    A B. Coordinates on a bound are taken as fixed.
    """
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
    """What any kind of covariance may use.

    `refit` estimates again with each of some other counts.
    """

    xp: ModuleType
    equations: Sequence[EstimatingEquations]
    found: Sensitivity
    counts: Vector
    refit: Callable[[Iterable[Vector]], Iterator[Vector | Failure]]


class Covariance(abc.ABC):
    """A kind of covariance. `by_hessian` says whether its bread inverts the Hessian."""

    name: ClassVar[str]
    by_hessian: ClassVar[bool] = False
    # Whether weights are read as sampling weights, and not as frequencies.
    sampled: ClassVar[bool] = False

    @abc.abstractmethod
    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        """Returns the covariance, and what a reader must be told about it."""


def _influence(evidence: CovarianceInputs, scores: Matrix) -> Matrix:
    """Returns how far each row of scores moves the estimate, B s_i.

    Squaring these loses far fewer digits to collinearity than the product of bread, meat and bread.
    """
    return product(evidence.xp, scores, evidence.found.bread.T)


class OuterProduct(Covariance):
    """The inverse of the scores' outer product or, after several stages, the sandwich about it."""

    name = "bhhh"

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        if len(evidence.equations) == 1:
            return evidence.found.bread, []
        influence = _influence(evidence, evidence.found.scores)
        return outer_product(evidence.xp, influence, evidence.counts), []


class InverseHessian(Covariance):
    """The inverse of minus the Hessian, with the errors of earlier stages carried forward."""

    name, by_hessian = "hessian", True

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        return product(evidence.xp, evidence.found.root, evidence.found.root.T), []


@dataclasses.dataclass
class Sandwich(Covariance):
    """White's covariance, which holds for independent terms even if the model is wrong."""

    name, by_hessian, sampled = "sandwich", True, True

    squared_weights: Vector

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, evidence.found.scores)
        return outer_product(evidence.xp, influence, self.squared_weights), []


@dataclasses.dataclass
class Clustered(Covariance):
    """The sandwich for terms that are dependent within clusters.

    `sum_by_cluster` takes the terms' scores to the clusters' weighted sums.
    """

    name, by_hessian, sampled = "clustered", True, True

    sum_by_cluster: Callable[[Matrix], Matrix]

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, self.sum_by_cluster(evidence.found.scores))
        correction = len(influence) / (len(influence) - 1) if len(influence) > 1 else np.nan
        return product(evidence.xp, influence.T, influence) * correction, []


@dataclasses.dataclass
class OfGaps(Covariance):
    """The sandwich for a distance between moments, clustered by individual.

    With G the Jacobian of the weighted gaps, and u_i an individual's row of `parts` in them, it is
    (G'G)^-1 G' (sum_i u_i u_i') G (G'G)^-1.
    """

    name, sampled = "clustered", True

    parts: Matrix

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        influence = _influence(evidence, product(evidence.xp, self.parts, evidence.found.scores))
        return product(evidence.xp, influence.T, influence), []


@dataclasses.dataclass
class Bootstrap(Covariance):
    """The covariance of the estimates from resamples of the clusters.

    Resampling changes only the counts, which `counts_given` finds from how often each row is
    repeated.
    """

    name, sampled = "bootstrap", True

    clusters: Int[np.ndarray, " rows"]
    counts_given: Callable[[np.ndarray], Vector]
    replications: int
    key: PRNGKeyArray | None

    def _resamples(self) -> Iterator[Vector]:
        """Yields the counts of one resample after another, without end."""
        size = int(self.clusters.max()) + 1
        random = np.random.default_rng(
            0 if self.key is None else np.asarray(jax.random.bits(self.key, (4,), "uint32"))
        )
        while True:
            repeats = np.bincount(random.integers(size, size=size), minlength=size)
            yield self.counts_given(repeats[self.clusters])

    def of(self, evidence: CovarianceInputs) -> tuple[Matrix, list[str]]:
        """Returns the covariance of the replications that succeed, and notes on the others."""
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
    """Returns the covariance with this name, of those that need no resampling."""
    if name == "clustered":
        return Clustered(sum_by_cluster)
    if name == "sandwich":
        return Sandwich(squared_weights)
    return InverseHessian() if name == "hessian" else OuterProduct()
