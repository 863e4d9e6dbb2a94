"""Telling a maximum from a place where the criterion has merely stopped changing.

Under separation, or when a choice is never made, the criterion levels off as parameters grow, and
no derivative shows it. So where the scores have died away, the criterion is tried at a distance:
a run-off is level further out and falls further in, where a ridge does the same on both sides.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.directions import Scalar, Setting
from jaxddc._estimation.optimisation.search import MaximumSearch, SearchResult, Task
from jaxddc._estimation.optimisation.steps import CLOSE_ENOUGH
from jaxddc._estimation.optimisation.whitening import (
    Mask,
    Matrix,
    Whitening,
    eigh,
    outer_product,
    product,
    rounding_in_scores,
    times,
    whiten,
)
from jaxddc._jax.trees import epsilon

# A direction is suspect if a move as large as the parameters has this little information.
_SUSPECT = 1e-5
# The test goes this share of the way back, as a search can run far past where the criterion levels.
_WAY_BACK = 0.9999


class Doubts(NamedTuple):
    """Why the end of a search is no maximum, as directions in columns; zero if it is one.

    Along `runaway` the criterion levels off, and along `hidden` it still rises, though too
    gently for the information matrix. `flat` counts the directions with no information.
    """

    runaway: Matrix
    hidden: Vector
    flat: Int[AnyArray, ""]
    found: Mask


def _suspects(
    xp: ModuleType, information: Matrix, sizes: Vector, unit: Scalar
) -> tuple[Vector, Matrix]:
    """Returns scales, and orthonormal columns that span the directions with little information."""
    variances = xp.maximum(information.diagonal(), np.finfo(sizes.dtype).tiny)
    # The second limit keeps rounding in the eigenvalues well below 1.
    scales = xp.minimum(sizes / xp.sqrt(_SUSPECT * unit), epsilon() ** -0.375 / xp.sqrt(variances))
    eigenvalues, vectors = eigh(xp, information * scales[:, None] * scales[None, :])
    return scales, vectors * (eigenvalues < 1)[None, :]


def _room(xp: ModuleType, z: Vector, moves: Matrix, setting: Setting) -> Vector:
    """Returns the share of each row's move that stays well within the box."""
    gaps = xp.where(moves > 0, (setting.high - z)[None], (setting.low - z)[None])
    shares = xp.where(moves == 0, np.inf, gaps / xp.where(moves == 0, 1, moves))
    return xp.minimum(_WAY_BACK * shares.min(axis=1), 1)


def _hidden_ascent(
    xp: ModuleType, end: SearchResult, counts: Vector, whitening: Whitening, unit: Scalar
) -> Vector:
    """Returns a short step up along directions that seem flat, yet have real scores."""
    flat = whitening.directions * ~whitening.kept[None, :]
    scores = product(xp, xp.asarray(end.point.scores), flat)
    variances, slopes = times(xp, scores.T**2, counts), times(xp, flat.T, end.point.gradient)
    real = variances > rounding_in_scores() ** 2
    lengths = real * slopes / xp.where(real, variances, 1)
    gain = (lengths * slopes).sum() / unit
    return times(xp, flat, lengths) * (gain > 100 * CLOSE_ENOUGH) / (4 + xp.sqrt(gain))


def examine(search: MaximumSearch, task: Task, end: SearchResult) -> Doubts:
    """Returns any doubts that a search ended on a maximum, from up to five more evaluations."""
    xp, z, setting = search.xp, end.coordinates, task.setting(search.xp)
    unit, inside = setting.unit, (z > setting.low) & (z < setting.high)
    information = outer_product(xp, xp.asarray(end.point.scores), task.counts)
    whitening = whiten(xp, information, inside, z, setting.total)

    # The way out is the way that the search came or, if it began far out, the way from zero.
    ways = xp.stack([z - task.start, z * (task.start != 0).any()]) * inside[None]
    sizes = xp.maximum(abs(z), abs(z - task.start)) * inside
    scales, suspects = _suspects(xp, information, sizes, unit)
    scaled = product(xp, ways / xp.where(scales > 0, scales, 1)[None], suspects, suspects.T)
    outward = scaled * scales[None]
    worth_trying = (abs(outward) > 0.01 * sizes[None]).any(axis=1)
    hidden = _hidden_ascent(xp, end, task.counts, whitening, unit)

    short = xp.minimum(1 - _WAY_BACK, 0.01 / xp.maximum(xp.abs(outward).max(axis=1), 1))
    moves = xp.concatenate([outward, (short[:, None] - 1) * outward, hidden[None]])
    room = _room(xp, z, moves, setting)
    wanted = xp.concatenate([worth_trying, worth_trying, (hidden != 0).any()[None]])
    wanted &= xp.isfinite(end.point.value)
    rises = search.values(task, z[None] + room[:, None] * moves, wanted) - end.point.value

    noise = epsilon() ** 0.8 * (xp.abs(end.point.value) + unit)
    noticeable = CLOSE_ENOUGH * unit + noise
    # Beside a curved ridge the criterion falls with the fourth power of the distance.
    level = (rises[:2] >= -CLOSE_ENOUGH * unit * room[:2] ** 4 - noise) & (room[:2] > 0.05)
    runs = (level & (abs(rises[2:4]) > 10 * noticeable) & xp.isfinite(rises[2:4])).any()
    climbs = rises[4] > noticeable

    # An estimate of zero has no information on the scale of its own size, but has not run off.
    others = _suspects(xp, information, xp.where(sizes < 1e-6, 1, sizes) * inside, unit)
    columns = [
        s[:, None] * xp.where(xp.abs(v) > 1e-3, v, 0) for s, v in (others, (scales, suspects))
    ]
    runaway = xp.where((columns[0] != 0).any(), *columns)
    # Rounding leaves traces of every coordinate here too.
    hidden *= abs(hidden) * xp.sqrt(information.diagonal()) > 100 * xp.sqrt(unit)
    flat = inside.sum() - whitening.kept.sum()
    return Doubts(runaway * runs, hidden * climbs, flat, runs | climbs)
