"""Entries of a statistic that some rows lack, since a measurement is missing or does not apply."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ByIndividual = Float[np.ndarray, "individuals periods entries"]


class Completed(NamedTuple):
    """Values whose means over everyone can be matched, and that vary as those means do.

    Where an entry does not apply it is the period's mean over the others, `fill`, in the model as
    in the data. A moment is `known` unless some choice's values are all missing in its period.
    `rates` are the shares of each choice's values that were seen.
    """

    values: ByIndividual
    fill: Float[np.ndarray, "periods entries"]
    known: Bool[np.ndarray, "periods entries"]
    rates: Float[np.ndarray, "choices periods entries"]


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


def complete(
    values: ByIndividual,
    missing: Bool[np.ndarray, "individuals periods entries"],
    choices: Int[np.ndarray, "individuals periods"],
    shares: Float[np.ndarray, "individuals periods"],
) -> Completed:
    """Values are taken to be missing at random, given the period and the choice."""
    rates = np.ones((choices.max() + 1, *values.shape[1:]))
    for choice in np.unique(choices[missing.any(axis=2)]):
        own = (shares * (choices == choice))[:, :, None]
        seen, plain = own * ~missing, np.where(missing | np.isnan(values), 0, values)
        mean = _ratio((seen * plain).sum(axis=0), seen.sum(axis=0), 0)
        rates[choice] = _ratio(seen.sum(axis=0), own.sum(axis=0), 1)
        imputed = mean + ~missing * _ratio(plain - mean, rates[choice], 0)
        values = np.where((own > 0) & (own * missing).any(axis=0), imputed, values)
    counted = shares[:, :, None] * ~np.isnan(values)
    fill = _ratio((counted * np.nan_to_num(values)).sum(axis=0), counted.sum(axis=0), 0)
    known = (rates > 0).all(axis=0) & (counted.any(axis=0) | (shares.sum(axis=0) == 0)[:, None])
    return Completed(np.where(np.isnan(values), fill, values) * known, fill, known, rates)
