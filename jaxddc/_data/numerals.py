"""Choices that are named by numbers, such as "0", "20" and "40" hours of work."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

CHOICE_INDEX = "choice_index"
"""A simulation's copy of its choices, which shows that they are indices and not names."""

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def named_numbers(names: Sequence[str]) -> Float[np.ndarray, " names"]:
    """The number that each name spells, or NaN."""
    spellings = (name.replace("\N{MINUS SIGN}", "-") for name in names)
    return np.array([float(x) if _NUMERAL.fullmatch(x) else np.nan for x in spellings])


def names_resemble_indices(names: Sequence[str]) -> bool:
    """Whether one choice is named by another's index, as the first of "1", "2" and "3" is."""
    numbers, indices = named_numbers(names), np.arange(len(names))
    return bool((np.isin(numbers, indices) & (numbers != indices)).any())
