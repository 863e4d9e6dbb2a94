"""The expectation of next period's values, from the design to each choice at each point."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._approximation.axes import IndicatorAxis, Projection
from jaxddc._approximation.subgrids import Transfer
from jaxddc._bellman.discrete.thresholds import Thresholds, thresholds
from jaxddc._bellman.faults import Faults
from jaxddc._bellman.payoffs import Continuation
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.expectation import Expectation, expectation
from jaxddc._errors import Status, code_unless
from jaxddc._jax.trees import Record
from jaxddc._numerics.fixed_point.maps import Vector

# In a map of this many numbers, it pays to ask first whether any state is a dead end.
_WORTH_A_BRANCH = 10_000


class Moves(Record):
    """The linear map v -> E[v(x') | x, d], and the way back from the points to the design.

    With no subgrid, the points are the design. With one, values at the points are `sharpened` at
    thresholds and then fitted. If the map `spreads`, moves start from the design alone and their
    means are interpolated to the points; otherwise they start from every point.
    """

    expectation: Contraction
    projection: Projection
    transfer: Transfer
    sharpened: Thresholds
    choices: int = eqx.field(static=True)
    spreads: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of design points."""
        return math.prod(self.transfer.design)

    @property
    def has_subgrid(self) -> bool:
        return any(self.transfer.along)

    @property
    def is_monotone(self) -> bool:
        """Whether every weight is a probability, which no fitted basis ensures."""
        return self.projection.is_identity and not self.has_subgrid

    def by_origin(self, values: Vector) -> Float[Array, "choices origins"]:
        """Returns the means from the states that moves start at."""
        return self.expectation(self.projection(values)).reshape(self.choices, -1)

    def at_points(self, by_origin: Float[Array, "... origins"]) -> Float[Array, "... points"]:
        """Interpolates means from the states that moves start at to the points of the payoffs."""
        return self.transfer.spread(by_origin) if self.spreads else by_origin

    def __call__(self, values: Vector) -> Continuation:
        return self.at_points(self.by_origin(values))

    def fitted(self, by_point: Float[Array, "... points"]) -> Float[Array, "... design"]:
        """Returns the values on the design that best fit those at the points of the payoffs."""
        return self.transfer.fitted(self.sharpened(by_point))


def moves_in(problem: Problem, period: Array | None) -> tuple[Moves, Expectation]:
    """Returns one period's moves, and the reports that came with building them."""
    space = problem.space
    found = expectation(problem, space, problem.origins(period))
    parts = found.contraction, space.projection(), space.transfer(), thresholds(problem, period)
    return Moves(*parts, problem.choices, problem.spreads), found


def dead_ends(problem: Problem, moves: Expectation, alive: Bool[Array, " points"]) -> Faults:
    """Returns a fault for each move that can reach a state with no open choice."""
    contraction, shape, space = moves.contraction, moves.leaving.shape, problem.space

    def reached() -> Array:
        dead = space.transfer().fitted((~alive).astype(float))
        return contraction(space.projection()(dead)).reshape(shape) != 0

    if moves.leaving.size + contraction.stored_size() < _WORTH_A_BRANCH:
        found = reached()
    else:
        found = jax.lax.cond(alive.all(), lambda: jnp.zeros(shape, bool), reached)
    return {"the move": code_unless(~found, Status.NO_OPEN_CHOICE)}


def _worst_by_discrete_state(problem: Problem, codes: Array, shape: tuple[int, ...]) -> Array:
    """Returns, on a grid of this shape, the worst code of the design at the same discrete states.

    V is interpolated across all the continuous points, so it is either right at all of them or at
    none.
    """
    axes = problem.space.axes
    smooth = [place for place, a in enumerate(axes, 1) if not isinstance(a, IndicatorAxis)]
    worst = codes.reshape(-1, *(axis.count for axis in axes)).max(smooth, keepdims=True)
    return jnp.broadcast_to(worst, (len(worst), *shape)).reshape(len(worst), -1)


def by_discrete_state(problem: Problem, flags: Array) -> Array:
    """Spreads flags on the design to all points that share their discrete states."""
    return _worst_by_discrete_state(problem, flags, problem.space.grid().shape)


def faults_at_points(problem: Problem, of_moves: Faults) -> Faults:
    """Carries faults from the states that moves start at to the points of the payoffs."""
    if not problem.spreads:
        return of_moves
    shape = problem.space.payoff_grid().shape
    return {
        what: _worst_by_discrete_state(problem, codes, shape) for what, codes in of_moves.items()
    }
