"""What one solve holds fixed beside the parameters: a row of covariates, and perhaps a type.

A `Situation` travels wherever theta does, so the solver knows nothing of either.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxddc._jax.trees import Record, float_dtype, is_traced
from jaxddc._model.types import Types, of_type


class Situation(Record):
    """The parameters together with the covariates that a solve is conditional on.

    `outer` is a dummy scalar. It gains the axes that a user's `vmap` adds, which tells those apart
    from the axis of a batch of covariates.
    """

    theta: PyTree
    covariates: dict[str, Array]
    outer: Float[np.ndarray, "..."]

    def parameters(self) -> PyTree:
        """Returns the parameters as the model's functions see them."""
        return self.theta

    @property
    def own_axes(self) -> int:
        """The number of trailing axes of a batch that run over covariates, and then over types."""
        return next(iter(self.covariates.values()), self.outer).ndim - self.outer.ndim

    @property
    def has_rows(self) -> bool:
        """Whether this is a batch over rows of covariates."""
        return self.own_axes > 0


class OfType(Situation):
    """The situation of the type with this `number`. `theta` holds the values of all types."""

    types: Types
    number: Int[Array, "..."]

    def parameters(self) -> PyTree:
        return of_type(self.types, self.theta, self.number)

    @property
    def own_axes(self) -> int:
        return self.number.ndim - self.outer.ndim

    @property
    def has_rows(self) -> bool:
        return self.own_axes > 1


def situated(theta: PyTree, covariates: Mapping[str, PyTree]) -> PyTree:
    """Returns theta together with some covariates or, if there are none, theta itself."""
    return Situation(theta, dict(covariates), np.zeros((), np.float32)) if covariates else theta


def covariates_in(theta: PyTree) -> dict[str, Array]:
    """Returns the covariates that travel with theta, if any do."""
    return theta.covariates if isinstance(theta, Situation) else {}


def parameters_in(theta: PyTree) -> PyTree:
    """Returns the parameters as the model's functions see them."""
    return theta.parameters() if isinstance(theta, Situation) else theta


def as_covariate(values: ArrayLike) -> PyTree:
    """Returns a covariate's values as integers if they are small and whole, or else as floats.

    Small whole numbers may serve as indices. Larger ones are floats, whose powers cannot overflow.
    """
    if is_traced(values):
        array = jnp.asarray(values)
        return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else int)
    numbers, limit = np.asarray(values, float), 2**15 if float_dtype() == np.float64 else 2**10
    whole = ((numbers == np.floor(numbers)) & (np.abs(numbers) < limit)).all()
    return numbers.astype(int if whole else float_dtype())
