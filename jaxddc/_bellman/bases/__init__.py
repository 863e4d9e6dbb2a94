"""Bases for the continuous states."""

from jaxddc._bellman.bases.basis import Basis, TensorBasis, basis_axes
from jaxddc._bellman.bases.custom import CustomBasis
from jaxddc._bellman.bases.polynomials import Chebyshev, Smolyak
from jaxddc._bellman.bases.settings import Bounds, _ByName
from jaxddc._bellman.bases.splines import BSpline

__all__ = [
    "BSpline",
    "Basis",
    "Bounds",
    "Chebyshev",
    "CustomBasis",
    "Smolyak",
    "TensorBasis",
    "_ByName",  # Pickled bases may look for it here.
    "basis_axes",
]
