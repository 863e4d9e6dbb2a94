"""Basis functions that the user writes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._approximation.axes import FunctionAxis, Points
from jaxddc._approximation.bases.basis import Basis, least_squares
from jaxddc._approximation.bases.settings import Bounds, checked_points, per_state
from jaxddc._errors import ModelError
from jaxddc._jax.trees import epsilon
from jaxddc._jax.user_code.versions import HoldsFunctions
from jaxddc._model.states import State
from jaxddc._model.user_functions import call_user


@dataclasses.dataclass(frozen=True, eq=False)
class CustomBasis(Basis, HoldsFunctions):
    """Basis functions of your own, fitted by least squares.

    Args:
        functions: The continuous states of one point, by name -> a vector of function values.
            Some combination of them must be constant.
        points: Name -> a vector, with one entry for each design point.
    """

    functions: Callable[[State], Any]
    points: Mapping[str, Any] = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        own = {name: np.array(points) for name, points in dict(self.points).items()}
        object.__setattr__(self, "points", own)

    def _design(self, bounds: Bounds) -> dict[str, np.ndarray]:
        """Returns the design points, checked against the bounds."""
        given = per_state(dict(self.points), bounds, "The basis's points")
        design = {name: checked_points(name, bounds[name], given[name]) for name in bounds}
        if len({len(points) for points in design.values()}) > 1:
            raise ModelError("A CustomBasis needs equally many design points for every state.")
        return design

    def _evaluate(self, at: Points) -> Array:
        """Returns the user's functions at a list of points, with a row for each point."""

        def one(state: State) -> Array:
            return jnp.asarray(call_user("functions", self.functions, state), float).ravel()

        return jax.vmap(one)({name: at[name] for name in self.points})

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        return [jax.eval_shape(self._evaluate, self._design(bounds)).shape]

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        design = self._design(bounds)
        with jax.ensure_compile_time_eval():
            matrix = np.asarray(
                self._evaluate({n: jnp.asarray(x) for n, x in design.items()}), float
            )
        projection = least_squares(matrix)
        if np.abs(matrix @ projection.sum(axis=1) - 1).max() > 1e4 * epsilon():
            raise ModelError(
                "No combination of the basis functions is constant, and the level of the value "
                "function needs one. Add a function that is always 1."
            )
        count, size = matrix.shape
        return [FunctionAxis(tuple(bounds), count, size, design, self._evaluate, projection)]
