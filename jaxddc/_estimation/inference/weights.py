"""What the rows' weights mean for tests and information criteria."""

import enum

import numpy as np
from jaxtyping import Float

from jaxddc._errors import warn


class Weights(enum.StrEnum):
    """How a fit read its weights, in the words of its summary."""

    NONE = "none"
    FREQUENCIES = "frequencies"
    FRACTIONS = "frequencies, although they are not whole numbers"
    EQUAL = "equal sampling weights"
    UNEQUAL = "sampling weights"
    UNKNOWN = "not stored"

    @classmethod
    def of(cls, weights: Float[np.ndarray, " rows"], sampled: bool) -> "Weights":
        """`sampled` says that the covariance does not change with the weights' scale."""
        low, high = weights.min(), weights.max()
        if low == high == 1:
            return cls.NONE
        if sampled:
            return cls.EQUAL if high - low <= 1e-9 * high else cls.UNEQUAL
        return cls.FREQUENCIES if np.allclose(weights, weights.round(), 0, 1e-6) else cls.FRACTIONS

    @property
    def sampled(self) -> bool:
        return self in (Weights.EQUAL, Weights.UNEQUAL)

    def doubt_test(self) -> None:
        if self is Weights.FRACTIONS:
            warn(
                "The weights are not whole numbers, yet this test reads them as frequencies. If "
                "they are sampling weights, estimate with covariance='sandwich' or 'clustered'."
            )
