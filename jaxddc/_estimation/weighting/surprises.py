"""What each individual adds to the gaps between the moments and their predictions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxddc._data.attendance import Attendance, Mask
from jaxddc._data.attrition import Rates, influence_on_rates
from jaxddc._data.moments import ByIndividual, Moments
from jaxddc._estimation.criteria.moments import Distance, expectations

_STEP = 1e-6


class Prediction(NamedTuple):
    """What is `expected` of each row. If it rests on `rates` of staying that were estimated from
    the panel, `slopes` are those of the predicted means in the rates' logs."""

    expected: ByIndividual
    rates: Rates | None = None
    slopes: Float[np.ndarray, "choices periods entries"] | None = None

    @classmethod
    def at(cls, distance: Distance, moments: Moments, theta: PyTree) -> "Prediction":
        expected, exits = expectations(distance, moments, theta), moments.leaving.exits
        if exits is None or not moments.leaving.has_rates:
            return cls(expected)
        slopes = []
        for step in _STEP * np.eye(len(moments.model.choices)):
            moved = expectations(distance.with_exits(exits.with_rates(1 + step)), moments, theta)
            slopes.append(np.einsum("it,ite->te", moments.shares, moved - expected) / _STEP)
        return cls(expected, exits.staying["choice"], np.array(slopes))

    def parts(
        self, values: ByIndividual, shares: np.ndarray, attendance: Attendance, plain: Mask
    ) -> ByIndividual:
        """For a panel or a copy of it. An individual moves the rates too, by the `plain` rows."""
        parts = shares[:, :, None] * (values - self.expected)
        if self.rates is None or self.slopes is None or not plain.any():
            return parts
        influence = influence_on_rates(attendance, plain, self.rates)
        return parts - np.tensordot(influence, self.slopes, 1)

    def surprises(self, moments: Moments) -> ByIndividual:
        """The parts in the panel itself."""
        return self.parts(moments.values, moments.shares, moments.attendance, moments.leaving.plain)
