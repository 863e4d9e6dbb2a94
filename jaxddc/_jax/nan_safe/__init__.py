"""Keeping NaN in the unused outputs of a user's function out of the derivatives of the rest.

A closed choice may have a utility of NaN. Masking it afterwards mends the value but not the
gradient: reverse mode multiplies the mask's zero by a NaN inside the user's own code. So JAX
linearises that code as usual, and the result is run with zero times anything equal to zero. A
derivative that was finite is left as it was.
"""

from jaxddc._jax.nan_safe.shield import shielded
from jaxddc._jax.nan_safe.slopes import with_finite_slope

__all__ = ["shielded", "with_finite_slope"]
