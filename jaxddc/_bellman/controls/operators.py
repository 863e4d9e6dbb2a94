"""The Bellman operator with controls, as a map for the solvers.

By the envelope theorem its Jacobian is that of the operator which keeps the controls where they
are. So only its value takes a search.
"""

import jax

from jaxddc._numerics.fixed_point.linear import Dense, Gmres, LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, Operator, TracedFunction, Vector
from jaxddc._numerics.maximise.surface import Peak

_DENSE_SIZE = 256


def solver_for_controls(size: int) -> LinearSolver:
    """Returns the linear solver for an operator with controls on so many unknowns."""
    return Dense() if size <= _DENSE_SIZE else Gmres()


class _WithPeaks(Map):
    """An operator that is given the best controls, which are the peaks of the objective.

    Both functions take values and peaks, and return new values. `keep` holds the controls at the
    peaks. `follow` lets them move as a maximum does, which derivatives of the second order need.
    """

    keep: TracedFunction
    follow: TracedFunction

    def derivative(self, x: Vector, slopes: Peak) -> Operator:
        return jax.linearize(lambda x: self.keep(x, slopes), x)[1]


class Searching(_WithPeaks):
    """The operator for the solver's steps, each of which searches for the controls afresh."""

    search: TracedFunction

    def __call__(self, x: Vector) -> Vector:
        return self.with_slopes(x)[0]

    def with_slopes(self, x: Vector) -> tuple[Vector, Peak]:
        peaks = self.search(x)
        return self.keep(x, peaks), peaks

    def near(self, x: Vector) -> "Following":
        return Following(self.keep, self.follow, self.search(x))


class Following(_WithPeaks):
    """The operator at its fixed point, where all derivatives are taken and no search is needed."""

    peaks: Peak

    def __call__(self, x: Vector) -> Vector:
        return self.follow(x, self.peaks)

    def with_slopes(self, x: Vector) -> tuple[Vector, Peak]:
        return self.keep(x, self.peaks), self.peaks
