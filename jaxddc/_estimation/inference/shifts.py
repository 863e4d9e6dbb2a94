"""What to say of the way that a finer method would move the estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxddc._estimation.optimisation.coordinates import Vector

# In standard errors. A bias of this size takes a 95% interval down to 94.5%.
_LIMIT = 0.2


class Shift(NamedTuple):
    """In coordinates, and the method that it would take."""

    coordinates: Vector
    method: str


def about_shifts(
    labels: Sequence[str], shifts: Vector, simulation: Vector, method: str
) -> list[str]:
    """Both are in standard errors. Other draws move an estimate too, which those allow for."""
    excess = np.nan_to_num(np.abs(shifts) - 3 * simulation)
    if not (excess > _LIMIT).any():
        return []
    worst = np.argsort(-excess)[: min(6, (excess > _LIMIT).sum())]
    moves = ", ".join(f"{labels[place]} by {shifts[place]:+.2f}" for place in worst)
    return [
        f"The method is too coarse for these data. In standard errors, a finer one would move "
        f"{moves}. Start from these estimates with method={method}."
    ]
