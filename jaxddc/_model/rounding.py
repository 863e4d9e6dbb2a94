"""Values that miss a state's domain only through rounding, as 3.0000000000000004 misses 3."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxddc._model.states import Discrete, Domain


def without_rounding_error(domain: Domain, values: Any, xp: ModuleType = np) -> Any:
    if values.dtype.kind != "f":
        return values
    if isinstance(domain, Discrete):
        nearest = xp.rint(values)
        if xp is np and np.array_equal(nearest, values):
            return values
        size = xp.maximum(xp.abs(values), 1)
    else:
        nearest = xp.clip(values, domain.low, domain.high)
        size = max(abs(domain.low), abs(domain.high))
    tolerance = min(max(4 * float(np.finfo(values.dtype).eps), 1e-12), 1e-6) * size
    with np.errstate(invalid="ignore"):
        error = xp.abs(values - nearest)
    return xp.where((error > 0) & (error <= xp.minimum(tolerance, 0.01)), nearest, values)
