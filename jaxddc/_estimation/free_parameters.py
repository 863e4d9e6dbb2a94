"""The second step: laying the free parameters out as a vector of coordinates within a box."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtyping import PyTree

from jaxddc._errors import require_kind
from jaxddc._estimation.optimisation.coordinates import Layout, Vector
from jaxddc._estimation.optimisation.parameters import (
    Constraint,
    ParameterNames,
    all_starts,
    lay_out,
    matching,
)
from jaxddc._estimation.optimisation.whitening import Mask
from jaxddc._model.types import Types


class FreeParameters(NamedTuple):
    """The parameters as a search needs them.

    Attributes:
        start: The start as the user gave it. Results come back in the same kind of container.
        theta: The same as arrays. It supplies the values of the fixed parameters.
        layout: The map between theta and the coordinates.
        starts: The coordinates of every start.
        in_first_step: Which coordinates a first step estimates.
    """

    start: PyTree
    theta: PyTree
    layout: Layout
    starts: list[Vector]
    in_first_step: Mask


def lay_out_parameters(
    start: PyTree,
    fixed: ParameterNames,
    constraints: Mapping[str, Constraint] | None,
    types: Types | None,
    starts: Sequence[PyTree] = (),
    first_step: Sequence[str] = (),
) -> FreeParameters:
    """Returns the layout and the starts, each of which is checked against the constraints."""
    layout, theta = lay_out(start, fixed, _with_shares(constraints, types), first_step)
    in_first_step = matching(layout.coordinate_labels, first_step, "first_step")
    return FreeParameters(start, theta, layout, all_starts(layout, theta, starts), in_first_step)


def _with_shares(
    constraints: Mapping[str, Constraint] | None, types: Types | None
) -> Mapping[str, Constraint | str] | None:
    """Returns the constraints, with the types' shares in a simplex by default."""
    if types is None or not isinstance(constraints, Mapping | None):
        return constraints
    require_kind(types, Types, "types")
    own = {} if callable(types.shares) else {types.shares: "simplex"}
    return {**own, **(constraints or {})}
