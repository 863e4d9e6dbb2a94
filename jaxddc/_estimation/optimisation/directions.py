"""The direction of the next step: that of BHHH, corrected by what recent steps showed.

Berndt, Hall, Hall and Hausman (1974) step by I^-1 g, where g is the gradient and the information I
= sum_i w_i s_i s_i' is the outer product of the scores. That needs no second derivatives, but
differs from minus the Hessian in a finite sample or a wrong model. So BFGS updates correct it, in
coordinates in which I is the identity.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.whitening import (
    Frame,
    Mask,
    Matrix,
    Whitening,
    product,
    times,
)
from jaxddc._jax.trees import epsilon, float_dtype
from jaxddc._numerics import linalg

Scalar = Float[AnyArray, "..."]
Whitener = Callable[[ModuleType, Matrix, Mask, Vector, Scalar], Whitening]

_LONGEST_MEMORY = 40
# The longest step near the top, in standard errors. On a curved ridge BFGS may ask for a thousand.
_FARTHEST = 4.0


class Setting(NamedTuple):
    """What stays the same during a search.

    Attributes:
        low: The coordinates' lower bounds.
        high: Their upper bounds.
        total: The sum of the terms' counts.
        unit: A change in the criterion that is just noticeable statistically.
    """

    low: Vector
    high: Vector
    total: Scalar
    unit: Scalar


class Position(NamedTuple):
    """A point, with the criterion's value, gradient and information there."""

    coordinates: Vector
    value: Scalar
    gradient: Vector
    information: Matrix


class Memory(NamedTuple):
    """Recent steps in rows, and the part of the gradient's fall over each that BHHH missed.

    Keeping only that part lets old steps correct today's information matrix.
    """

    moves: Matrix
    surprises: Matrix

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Memory":
        *runs, size = shape
        zeros = np.zeros((*runs, min(size + 2, _LONGEST_MEMORY), size), float_dtype())
        return cls(zeros, zeros)

    def after(self, xp: ModuleType, old: Position, new: Position) -> "Memory":
        """Returns the memory with one more step.

        It is emptied if the information changed much on the way, since the past is then no guide.
        """
        move = new.coordinates - old.coordinates
        before, now = times(xp, old.information, move), times(xp, new.information, move)
        first, second = (before * move).sum(-1), (now * move).sum(-1)
        steady = (abs(first - second) <= xp.minimum(first, second) / 2)[..., None, None]
        latest = move, old.gradient - new.gradient - (before + now) / 2
        return Memory(
            *(
                xp.where(steady, xp.concatenate([rows[..., 1:, :], row[..., None, :]], axis=-2), 0)
                for rows, row in zip(self, latest, strict=True)
            )
        )


class Proposal(NamedTuple):
    """Where to go next.

    Attributes:
        direction: The full step.
        gain: Twice the rise that it predicts, which is its squared length in standard errors.
        aside: A direction of no meaning, about one standard error long on every axis.
        frame: Directions whose scores are uncorrelated.
        blurred: Whether rounding hides which directions are flat.
    """

    direction: Vector
    gain: Scalar
    aside: Vector
    frame: Frame
    blurred: Mask


@functools.cache
def _signs(size: int) -> np.ndarray:
    """Returns a fixed vector that no problem has reason to single out."""
    return np.random.default_rng(0).choice([-1, 1], size) * np.linspace(0.7, 1.3, size)


def _bfgs(xp: ModuleType, moves: Matrix, falls: Matrix, gradient: Vector, near: Mask) -> Vector:
    """Returns the BFGS step from the identity, in the form of Byrd, Nocedal and Schnabel (1994).

    `moves` are the recent steps, and `falls` the gradient's fall over each.
    """
    solve = linalg.solve if xp is jnp else lambda a, b: np.linalg.solve(a, b[..., None])[..., 0]
    curvature, length = (moves * falls).sum(-1), (moves * moves).sum(-1)
    # Only concave stretches count, and far from the top only those that call for shorter steps.
    usable = curvature > 1e-3 * xp.sqrt(length * (falls * falls).sum(-1))
    usable &= curvature > xp.where(near[..., None], 1e-3, 1) * length
    scale = (usable / xp.sqrt(xp.where(usable, curvature, 1)))[..., None]
    moves, falls = moves * scale, falls * scale
    rank = np.arange(length.shape[-1])[(None,) * (length.ndim - 1)]
    rows, columns = rank[..., :, None], rank[..., None, :]
    triangle = xp.where(rows < columns, product(xp, moves, falls.mT), rows == columns)
    first = solve(triangle, times(xp, moves, gradient))
    rest = gradient - times(xp, falls.mT, first)
    return rest + times(xp, moves.mT, solve(triangle.mT, first - times(xp, falls, rest)))


def bound_moves(xp: ModuleType, at: Position, setting: Setting) -> tuple[Mask, Vector]:
    """Returns which coordinates are about to hit a bound, and the moves that take them there.

    They go there alone, so that they do not cut short the step of the others.
    """
    z, gradient, low, high = at.coordinates, at.gradient, setting.low, setting.high
    variances = at.information.diagonal(0, -2, -1)
    reach = z + gradient / xp.where(variances > 0, variances, 1) / 4
    blocked = ((gradient < 0) & (reach <= low)) | ((gradient > 0) & (reach >= high))
    return blocked, xp.where(blocked, xp.where(gradient < 0, low, high) - z, 0)


def propose(
    xp: ModuleType, at: Position, memory: Memory, setting: Setting, whiten: Whitener
) -> Proposal:
    """Returns the next step. Near the top, the correction may not take it beyond a few errors."""
    z, gradient, (blocked, to_bound) = at.coordinates, at.gradient, bound_moves(xp, at, setting)
    whitening = whiten(xp, at.information, ~blocked, z, setting.total)
    basis = whitening.basis
    white = times(xp, basis.mT, gradient)
    moves = product(xp, memory.moves, at.information, basis)
    plain = (white * white).sum(-1)
    falls = moves + product(xp, memory.surprises, basis)
    corrected = _bfgs(xp, moves, falls, white, plain < setting.unit)
    gain = xp.maximum(plain, (white * corrected).sum(-1))
    farthest = xp.maximum(plain, _FARTHEST**2 * setting.unit)
    shortened = xp.sqrt(farthest / xp.maximum((corrected * corrected).sum(-1), farthest))
    corrected = xp.where(plain < setting.unit, shortened, 1)[..., None] * corrected
    signs = xp.broadcast_to(_signs(z.shape[-1]).astype(z.dtype), z.shape)
    return Proposal(
        times(xp, basis, corrected) + to_bound,
        gain + (gradient * to_bound).sum(-1),
        times(xp, basis, signs),
        Frame(whitening.vectors, xp.where(whitening.scales > 0, whitening.scales, 1)),
        (whitening.kept & (whitening.eigenvalues < 10 * epsilon() ** 0.75)).any(-1),
    )
