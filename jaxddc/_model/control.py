"""The statement of a continuous choice, such as consumption."""

import dataclasses
import math
import numbers
from collections.abc import Callable

from jaxtyping import Array, ArrayLike, PyTree

from jaxddc._errors import ModelError
from jaxddc._model.states import State
from jaxddc._model.taste import frozen

Bound = float | Callable[[State, Array, PyTree], ArrayLike]

MOST_CONTROLS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Control:
    """A number that is chosen beside the discrete choice, such as consumption.

    Each discrete choice gets its own best value, which `utility`, `transition` and measurements
    find in `state`. The utility may be infinite or NaN on a bound, and `-inf` between them.

    Args:
        low: A number, or a function of `(state, choice, theta)`. `state` holds the shocks, and
            any control that the model lists before this one.
        high: The same. Where it is below `low`, the choice is closed.
    """

    low: Bound
    high: Bound

    def __post_init__(self) -> None:
        for name, bound in vars(self).items():
            if not callable(bound):
                number = frozen(bound.tolist() if hasattr(bound, "tolist") else bound)
                if not isinstance(number, numbers.Real) or not math.isfinite(number):
                    raise ModelError(
                        "A Control's bounds are finite numbers or functions of (state, choice, "
                        f"theta), not {name}={bound!r:.60}. The search covers all between them."
                    )
                object.__setattr__(self, name, float(number))
        if not (callable(self.low) or callable(self.high) or self.low <= self.high):
            raise ModelError(f"A Control needs low <= high, not {self.low} and {self.high}.")
