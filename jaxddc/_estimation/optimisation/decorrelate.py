"""Better coordinates for parameters whose scores are nearly collinear.

The information matrix squares the scores, so that it loses half of the digits that tell a year
from its square. The scores themselves still have them.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from jaxddc._estimation.optimisation.coordinates import Layout, Sheared, Vector
from jaxddc._estimation.optimisation.objective import Counts, Point
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, rounding_in_scores, whiten
from jaxddc._jax.trees import epsilon


def _shear(
    root: Float[np.ndarray, "rows columns"],
    order: Iterable[int],
    may_follow: Bool[np.ndarray, " _"],
) -> Matrix:
    """Returns a change of coordinates that removes near collinearity among columns of length 1.

    By Gram and Schmidt's method, a column that earlier ones nearly explain loses what they explain.
    Only the columns that `may_follow` are used to explain others.
    """
    shear = np.eye(root.shape[1])
    basis, recipes = root[:, :0], shear[:, :0]
    for column in order:
        rest, recipe = root[:, column], shear[:, column]
        for _ in range(2):  # A second pass removes what rounding left of the first.
            loadings = basis.T @ rest
            rest, recipe = rest - basis @ loadings, recipe - recipes @ loadings
        length = np.linalg.norm(rest)
        if (share := length / np.abs(recipe).sum()) <= rounding_in_scores():
            continue
        if share < epsilon() ** 0.28:
            shear[:, column] = recipe
        if may_follow[column]:
            basis = np.column_stack([basis, rest / length])
            recipes = np.column_stack([recipes, recipe / length])
    return shear


def _own_shear(point: Point, counts: Counts, box: np.ndarray) -> Matrix:
    """Returns the shear for one stage's scores, or the identity if none is needed."""
    z = np.asarray(point.inner.coordinates)
    whitening = whiten(np, point.information, np.ones(len(z), bool), z, np.asarray(counts.sum()))
    used = whitening.scales > 0
    # The first eigenvalues are those of the unused coordinates.
    if (whitening.eigenvalues[(~used).sum() :] > epsilon() ** 0.56).all():
        return np.eye(len(z))
    root = np.linalg.qr(np.asarray(point.scores, float) * np.sqrt(counts)[:, None], mode="r")
    lengths = np.linalg.norm(root, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    # Unbounded coordinates come first, so that they do the following wherever they can.
    order = np.argsort(np.isfinite(box).any(axis=0), kind="stable")
    shear = _shear(root / lengths, order[used[order]], (z > box[0]) & (z < box[1]))
    return shear * lengths[None, :] / lengths[:, None]


def sheared(layout: Layout, counts: Counts, ends: Iterable[tuple[Mask, Point]]) -> Sheared | None:
    """Returns a layout in which the scores are not collinear, or None if they are not already.

    `ends` has the last point of each stage, with the coordinates that it moved.
    """
    identity = np.asarray(layout.plain_slopes())
    shear = identity.copy()
    for own, point in ends:
        if own.any():
            shear[np.ix_(own, own)] = _own_shear(point, counts, layout.box[:, own])
    carried = np.flatnonzero((shear != identity).any(axis=1)).tolist()
    if not carried:
        return None
    bounded = np.isfinite(layout.box).any(axis=0)
    return Sheared(layout.blocks, layout.tables, shear, tuple(i for i in carried if bounded[i]))


def into(layout: Sheared, plain: Vector) -> Vector:
    """Returns a point's coordinates in a sheared layout.

    Back-substitution leaves those on a bound exactly there.
    """
    others = layout.shear - np.eye(len(plain), dtype=plain.dtype)
    coordinates = plain
    for _ in range(np.count_nonzero(others.any(axis=0))):
        coordinates = plain - others @ coordinates
    return coordinates
