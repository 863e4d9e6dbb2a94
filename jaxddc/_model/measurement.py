"""The statement of an outcome that is seen beside the choice, such as a wage."""

import dataclasses
from collections.abc import Callable, Sequence

from jaxtyping import Array, ArrayLike, PyTree

from jaxddc._errors import ModelError
from jaxddc._model.distributions import Distribution
from jaxddc._model.states import State


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """A number that is seen beside the choice, such as a wage.

    Args:
        law: `(state, choice, theta)` -> its law, given the states and shocks in `state`. A plain
            value is seen without noise. Measurements are independent, given those.
        choices: The names of the choices that it is seen with. By default all.
    """

    law: Callable[[State, Array, PyTree], Distribution | ArrayLike]
    choices: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.law):
            raise ModelError(
                "A Measurement takes a function of (state, choice, theta) that gives a law, not "
                f"{self.law!r:.60}."
            )
        if self.choices is not None:
            names = (self.choices,) if isinstance(self.choices, str) else tuple(self.choices)
            if not names:
                raise ModelError("A Measurement needs at least one choice to be seen with.")
            object.__setattr__(self, "choices", names)
