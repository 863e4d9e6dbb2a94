"""Bases for the continuous states."""

from jaxddc._approximation.bases.basis import Basis, TensorBasis, basis_axes
from jaxddc._approximation.bases.custom import CustomBasis
from jaxddc._approximation.bases.polynomials import Chebyshev, Smolyak
from jaxddc._approximation.bases.settings import Bounds
from jaxddc._approximation.bases.splines import BSpline

__all__ = [
    "BSpline",
    "Basis",
    "Bounds",
    "Chebyshev",
    "CustomBasis",
    "Smolyak",
    "TensorBasis",
    "basis_axes",
]
