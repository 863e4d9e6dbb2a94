"""Running an optimiser: in one piece under a transformation, or in stretches with progress."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxddc._estimation.ascent import Climb, Objective, begin, climb
from jaxddc._estimation.descent import Descent, begin_descent, descend
from jaxddc._support.errors import ModelError, require_count
from jaxddc._support.trees import compiled

S = TypeVar("S", Climb, Descent)

_climb, _descend, _begin_descent = compiled(climb), compiled(descend), compiled(begin_descent)

_STRETCH_SECONDS = 0.5
# An optax run counts as converged within about a hundredth of a standard error.
_OPTAX_GAIN = 1e-4


def _in_stretches(run: Callable[[S, Any], S], state: S, limit: int, bar: Any) -> S:
    if bar is None:
        return run(state, np.int32(limit))
    taken, stretch = 0, 1
    while taken < limit and not state.done:
        began = time.perf_counter()
        state = jax.tree.map(np.asarray, run(state, np.int32(min(limit, taken + stretch))))
        seconds_per_step = (time.perf_counter() - began) / (int(state.steps) - taken)
        bar(int(state.steps) - taken, f"criterion {float(state.value):.8g}")
        taken, stretch = int(state.steps), max(1, int(_STRETCH_SECONDS / seconds_per_step))
    return state


def maximise(
    objective: Objective, start: Any, optimizer: Any, max_steps: int | None, bar: Any = None
) -> Climb:
    """Without a progress `bar` this is a pure function."""
    if max_steps is not None:
        require_count(max_steps, "max_steps")
    if optimizer is None:
        state = begin(objective, start)
        return _in_stretches(
            lambda s, until: _climb(objective, s, until), state, max_steps or 300, bar
        )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ModelError(
            f"optimizer must be None or from optax, as optax.lbfgs() is, not {optimizer!r}."
        )
    descent = _in_stretches(
        lambda s, until: _descend(objective, optimizer, s, until),
        _begin_descent(objective, optimizer, start),
        max_steps or 5000,
        bar,
    )
    # One evaluation gives the scores and the Hessian, and an independent test of convergence.
    end = _in_stretches(
        lambda s, until: _climb(objective, s, until), begin(objective, descent.coordinates), 1, bar
    )
    converged = end.step.gain <= _OPTAX_GAIN * objective.criterion.unit
    return end._replace(steps=descent.steps, converged=converged)
