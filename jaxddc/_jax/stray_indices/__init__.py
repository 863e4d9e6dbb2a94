"""Finding the results of a user's function that depend on a read beyond the end of a table.

JAX reads the nearest entry there. A NaN in its place would not do, since integers have none and a
comparison loses it. So the traced function is run again with a mark beside each number, which is
above zero if such a read has a say in that number.
"""

from jaxddc._jax.stray_indices.marks import Marks, describe_stray_index, stray_marks
from jaxddc._jax.stray_indices.reads import Label, plain_label

__all__ = ["Label", "Marks", "describe_stray_index", "plain_label", "stray_marks"]
