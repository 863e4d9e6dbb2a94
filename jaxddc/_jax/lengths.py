"""Lengths of axes, which are symbols in a program that is exported for a batch of any length."""

import jax


def is_known(length: int) -> bool:
    return not jax.export.is_symbolic_dim(length)


def is_below(length: int, limit: int) -> bool:
    """A symbol cannot be compared, so it counts as long."""
    return is_known(length) and length < limit
