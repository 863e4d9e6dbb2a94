"""Judging errors at many states by the largest among the states that agents visit.

The functions take the array library as `xp`, so that they run in NumPy or in JAX.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxddc._model.model import Model

# The errors that are accepted: of a value, relative to the range of values; of a probability; and
# of a control, relative to its size.
VALUE_LIMIT = 0.005
PROBABILITY_LIMIT = 0.002
CONTROL_LIMIT = 0.01

# The shares of agents that are left out: those at the least likely states, and those with the worst
# errors, since beside a jump some states are always wrong.
_UNLIKELY = 0.005
_WORST = 0.001
# More are left out for controls, since a best control jumps wherever a later choice does.
_WORST_CONTROLS = 0.02
# Values that hardly vary where the state goes are judged by this share of their whole range.
_LEAST_RANGE = 0.005

Numbers = Array | np.ndarray


class Errors(NamedTuple):
    """A solution's errors at some states in some periods.

    Attributes:
        values: The value function itself, whose range its errors are set against.
        value: The error of the value.
        probability: The largest error of a choice's probability.
        mass: The weight of each state, which is about the share of agents there.
        unit: A typical size of the payoffs. The range is taken to be at least this.
        control: The largest error of a control relative to its size, if there are controls.
    """

    values: Float[Numbers, "periods states"]
    value: Float[Numbers, "periods states"]
    probability: Float[Numbers, "periods states"]
    mass: Float[Numbers, "periods states"]
    unit: Float[Numbers, ""]
    # Relative to the control's size.
    control: Float[Numbers, "periods states"] | None = None


class Verdict(NamedTuple):
    """The largest errors among the states that agents visit.

    Attributes:
        value: The largest error of a value.
        share: The same, relative to the range of the values.
        probability: The largest error of a choice's probability.
        visited: The states that count.
        excess: At each state, the largest ratio of an error to its limit.
        control: The largest relative error of a control.
    """

    value: Float[Numbers, ""]
    share: Float[Numbers, ""]
    probability: Float[Numbers, ""]
    visited: Bool[Numbers, "periods states"]
    excess: Float[Numbers, "periods states"]
    control: Float[Numbers, ""]

    def estimates(self, model: Model) -> list[Numbers]:
        """Returns the errors of values, of probabilities and, if the model has any, of controls."""
        return [self.value, self.probability, *[self.control] * bool(model.controls)]


def _quantile(xp: ModuleType, sizes: Numbers, mass: Numbers, share: Numbers | float) -> Numbers:
    """Returns a quantile of the sizes in each period, with states weighted by their mass."""
    order = xp.argsort(sizes, axis=1)
    below = xp.cumsum(xp.take_along_axis(mass, order, axis=1), axis=1)
    place = xp.argmax(below >= share * below[:, -1:], axis=1, keepdims=True)
    return xp.take_along_axis(sizes, xp.take_along_axis(order, place, axis=1), axis=1)


def _range(xp: ModuleType, values: Numbers, counted: Numbers) -> Numbers:
    """Returns the range of the values in each period, over the states that are counted."""
    high = xp.where(counted, values, -np.inf).max(axis=1, keepdims=True)
    return xp.maximum(high - xp.where(counted, values, np.inf).min(axis=1, keepdims=True), 0)


def judge(
    xp: ModuleType, errors: Errors, density: Numbers, hard_max: Numbers, leeway: Numbers
) -> Verdict:
    """Returns the verdict on some errors. The arguments are the fields of `Evidence`.

    Under a hard max, the error of a probability is the share of agents who make the wrong choice.
    """
    visited = (density >= _quantile(xp, density, errors.mass, _UNLIKELY)) & (errors.mass > 0)
    mass = xp.where(visited, errors.mass, 0)

    def capped(sizes: Numbers, worst: float = _WORST) -> Numbers:
        most = _quantile(xp, sizes, mass, 1 - worst * leeway[2])
        return xp.where(visited, xp.minimum(sizes, most), 0)

    # Agents most likely start where they end up, so values there are judged by their own range.
    settled = visited & visited[-1:]
    own = xp.where(settled, _range(xp, errors.values, settled), _range(xp, errors.values, visited))
    whole = _LEAST_RANGE * _range(xp, errors.values, errors.mass > 0)
    ranges = xp.maximum(xp.maximum(own, whole), xp.maximum(errors.unit, np.finfo(mass.dtype).tiny))
    value = capped(errors.value)
    tiny, flips = np.finfo(mass.dtype).tiny, xp.where(visited, errors.probability, 0)
    wrong = (mass * flips).sum(axis=1, keepdims=True) / (mass.sum(axis=1, keepdims=True) + tiny)
    wrong = wrong * (flips / (flips.max(axis=1, keepdims=True) + tiny))
    probability = xp.where(hard_max, wrong, capped(errors.probability))
    limits = VALUE_LIMIT * leeway[0], PROBABILITY_LIMIT * leeway[1]
    excess = xp.maximum(value / ranges / limits[0], probability / limits[1])
    control = (
        xp.zeros_like(value) if errors.control is None else capped(errors.control, _WORST_CONTROLS)
    )
    excess = xp.maximum(excess, control / (CONTROL_LIMIT * leeway[1]))
    return Verdict(
        value.max(), (value / ranges).max(), probability.max(), visited, excess, control.max()
    )
