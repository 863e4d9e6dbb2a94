"""A fit as a pure function of its data and its fixed parameters, and its derivative in them."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._data.arrays import as_cells
from jaxddc._estimation import pipeline
from jaxddc._estimation.criteria.likelihood import Likelihood
from jaxddc._estimation.inference import covariance as covariances
from jaxddc._estimation.inference.report import standard_errors
from jaxddc._estimation.inference.sensitivity import Equations, sensitivity
from jaxddc._estimation.optimisation.coordinates import Layout, Numbers, Vector
from jaxddc._estimation.optimisation.objective import first_of_two
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.search import TracedSearch
from jaxddc._estimation.optimisation.whitening import Mask, outer_product, times
from jaxddc._estimation.plan import Plan, Stage, maximise
from jaxddc._jax.trees import Record, compiled

Analytic = Literal["bhhh", "hessian", "sandwich", "clustered"]


class Found(NamedTuple):
    coordinates: Vector
    errors: Vector
    value: Float[Numbers, ""]


Ending = tuple[Found, Mask, Int[Numbers, ""]]
"""With whether the search converged, and its steps."""


class PureFit(Record):
    likelihood: Likelihood
    data: dict[str, Array]
    weights: Array
    layout: Layout
    theta: PyTree
    kind: Analytic

    def plan(self) -> tuple[Plan, Bool[Array, ""]]:
        """With whether the data are valid."""
        own = self.likelihood
        cells, valid = as_cells(own.agents.model, self.data, self.weights, own.needs(set()))
        stages = [Stage(own.whole(cells, self.theta))]
        return Plan(stages, self.layout, self.theta, cells.counts, cells.unit), valid

    def covariance(self, counts: Vector) -> covariances.Covariance:
        if self.kind == "clustered":
            shape = len(self.data["choice"]), -1
            return covariances.Clustered(
                lambda scores: (counts[:, None] * scores).reshape(*shape, scores.shape[1]).sum(1)
            )
        if self.kind == "sandwich":
            return covariances.Sandwich(counts**2)
        by_hessian = self.kind == "hessian"
        return covariances.InverseHessian() if by_hessian else covariances.OuterProduct()


@compiled
def _search(
    fit: PureFit, start: Vector, optimizer: Optimizer | None, max_steps: int | None
) -> Ending:
    (plan, valid), search = fit.plan(), TracedSearch(optimizer, max_steps)
    (path,) = maximise(plan, search, [jnp.where(valid, start, jnp.nan)])
    end = pipeline.infer(plan, search, path, fit.covariance(plan.counts))
    mark = jnp.where(end.converged, 0, jnp.nan)
    found = Found(end.coordinates, end.errors(jnp, end.covariance), end.value)
    return jax.tree.map(lambda x: x + mark, found), end.converged, end.steps


def _gradient(fit: PureFit, z: Vector) -> Vector:
    plan = fit.plan()[0]
    objective = plan.objective(plan.stages[0], z)
    return first_of_two(lambda z: objective.value(z, plan.counts, None)[0], z)


def _equations(fit: PureFit, z: Vector, with_hessian: bool) -> list[Equations]:
    plan = fit.plan()[0]
    objective = plan.objective(plan.stages[0], z)
    scores = jax.jacfwd(lambda z: objective.terms(z, plan.counts, None)[0])(z)
    information = outer_product(jnp, scores, plan.counts)
    second = jax.jacfwd(lambda z: _gradient(fit, z))(z) if with_hessian else None
    return [Equations(np.ones(len(z), bool), scores, information, second)]


def _found_at(fit: PureFit, z: Vector) -> Found:
    """What a search that ends at `z` reports. Unlike the search's own figures, it has slopes."""
    plan = fit.plan()[0]
    counts, covariance = plan.counts, fit.covariance(plan.counts)
    equations = _equations(fit, z, covariance.by_hessian)
    found = sensitivity(jnp, fit.layout, z, equations, counts, covariance.by_hessian)
    evidence = covariances.Evidence(jnp, equations, found, counts, refit=lambda _: iter(()))
    errors = standard_errors(jnp, fit.layout, z, found.flat, covariance.of(evidence)[0])
    return Found(z, errors, plan.objective(plan.stages[0], z).value(z, counts, None)[0])


@compiled
def _slopes(fit: PureFit, change: PureFit, z: Vector) -> Found:
    """The estimate moves so that the gradient stays zero. What is on a bound stays there."""
    _, push = eqx.filter_jvp(lambda fit: _gradient(fit, z), (fit,), (change,))
    equations, counts = _equations(fit, z, with_hessian=True), fit.plan()[0].counts
    inverse = sensitivity(jnp, fit.layout, z, equations, counts, by_hessian=True).bread
    move = times(jnp, inverse, jnp.zeros_like(z) if push is None else push)
    return eqx.filter_jvp(_found_at, (fit, z), (change, move))[1]


@eqx.filter_custom_jvp
def maximum(fit: PureFit, start: Vector, **options: Any) -> Ending:
    return _search(fit, start, **options)


@maximum.def_jvp
def _implicit_derivative(
    primals: tuple[PureFit, Vector], tangents: tuple[PureFit, Vector | None], **options: Any
) -> tuple[Ending, tuple[Found, None, None]]:
    found, converged, steps = maximum(*primals, **options)
    slopes = _slopes(primals[0], tangents[0], found.coordinates)
    mark = jnp.where(converged, 1, jnp.nan)
    return (found, converged, steps), (jax.tree.map(lambda x: x * mark, slopes), None, None)
