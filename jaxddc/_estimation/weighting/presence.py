"""Which rows a simulated copy of a panel has, when the rows of some lives end at an exit.

The data do not show which rows would have been missing had an individual stayed. So gaps and
censoring are drawn afresh, at the rates of those with the same first state and period.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxddc._data.attendance import has_later
from jaxddc._data.exits import Leaving

ByPanel = Float[np.ndarray, "panels individuals periods"]
Masks = Bool[np.ndarray, "panels individuals periods"]

_FEWEST_FOR_A_RATE = 100


def _until_first_failure(passes: Masks) -> Masks:
    """True up to and including the first period that does not pass."""
    return (~passes).cumsum(axis=-1) - ~passes == 0


def draw_presence(
    leaving: Leaving, recorded: ByPanel, staying: ByPanel, random: np.random.Generator
) -> Masks:
    """`recorded` and `staying` are the chances of `Exits` along each simulated life."""
    data, strata = leaving.attendance, leaving.attendance.strata(_FEWEST_FOR_A_RATE)

    def share(events: np.ndarray, among: np.ndarray) -> Float[np.ndarray, "individuals periods"]:
        where = np.broadcast_to(strata, among.shape)
        hits, all_ = (
            np.bincount(where[x], minlength=strata.max() + 1) for x in (events & among, among)
        )
        return (hits / np.maximum(all_, 1))[strata]

    def happens(chances: np.ndarray) -> Masks:
        return random.random(staying.shape) < chances

    gaps = share(~data.present, data.has_started & data.is_followed)
    present = _until_first_failure(happens(staying) | ~data.has_started)
    present &= data.has_started & (recorded > 0) & ~happens(gaps)
    # Censoring is whatever share of last rows the simulated lives do not account for.
    ends = share(~data.is_followed, leaving.staying > 0)
    explained = share(~has_later(present), present & (staying > 0))
    censoring = 1 - (1 - ends) / np.maximum(1 - explained, 1e-9)
    return present & _until_first_failure(~happens(censoring))
