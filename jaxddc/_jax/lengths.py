"""Lengths of axes, which are symbols in a program that is exported for a batch of any length."""

import jax


def is_known(length: int) -> bool:
    return not jax.export.is_symbolic_dim(length)


def is_below(length: int, limit: int) -> bool:
    """Returns whether a length is below a limit. A symbol counts as long."""
    return is_known(length) and length < limit
