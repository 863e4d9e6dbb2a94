"""Steps that take only a gradient, between evaluations of the scores.

Scores cost in proportion to the parameters, and a gradient does not. These steps only choose the
next trial: the search still judges it, and its own end, by fresh scores.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._estimation.optimisation import steps
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.directions import Position, Setting, Whitener
from jaxddc._estimation.optimisation.objective import (
    Objective,
    Trial,
    value_and_gradient,
)
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, Whitening, whiten
from jaxddc._jax.staging import Staged, stage
from jaxddc._jax.trees import compiled
from jaxddc._numerics.gradients import NO_REVERSE_MODE

# Gradients pay from so many coordinates; from more where each costs two iterative solves.
_MANY_COORDINATES = 64
_MANY_BESIDE_A_LARGE_SOLVE = 256
# With fewer scores than this in all, a further program takes longer to compile than it saves.
_MANY_SCORES = 1_500_000
_STEPS = 20


def _gradient(objective: Objective, trial: Trial) -> tuple[Array, Array, Array | None]:
    """Returns the value, the gradient and the solver's unknowns at a trial, by reverse mode."""
    z, counts, last = jax.tree.map(jnp.asarray, (trial.aim.coordinates, trial.counts, trial.last))
    return value_and_gradient(objective, z, counts, last.carried_to(z))


@compiled
def _prepare(objective: Objective, example: Trial) -> Staged:
    """Returns the gradient as a function of the trial, with the work that all trials share done."""
    return stage(lambda trial: _gradient(objective, trial), example)


def _whitening_once() -> Whitener:
    """Returns `whiten` with a cache, for use on a single information matrix.

    Its decomposition then changes only when a bound blocks other coordinates.
    """
    known: dict[bytes, Whitening] = {}

    def once(xp: ModuleType, information: Matrix, active: Mask, *rest: Vector) -> Whitening:
        if (key := active.tobytes()) not in known:
            known[key] = whiten(xp, information, active, *rest)
        return known[key]

    return once


class GradientSteps(NamedTuple):
    """The trial to evaluate next, the exact gradient there, and whether a nudge is still due."""

    trial: Trial
    gradient: Vector
    owes_nudge: bool


class GradientStepper:
    """Takes a run of steps that use fresh gradients and the last information matrix."""

    def __init__(self, objective: Objective, example: Trial) -> None:
        self._staged = _prepare(objective, example)

    def __call__(
        self, state: steps.AscentState, setting: Setting, trial: Trial
    ) -> GradientSteps | None:
        """Goes on from a search's state, and returns the last point accepted, if there is one."""
        found, whitener = None, _whitening_once()
        for _ in range(_STEPS):
            aim = steps.next_trial(np, state, setting)
            value, gradient, unknowns = self._staged.run(trial._replace(aim=aim))
            value, gradient = np.asarray(value), np.asarray(gradient)
            new = Position(aim.coordinates, value, gradient, state.best.information)
            with np.errstate(all="ignore"):
                state = steps.advance(np, state, new, setting, whitener)
            if state.accepted:
                last = trial.last._replace(coordinates=aim.coordinates, unknowns=unknowns)
                # Near the top, these scores may be the last, and give the standard errors.
                near = state.done | (state.proposal.gain < steps.CLOSE_ENOUGH * setting.unit)
                trial = Trial(aim._replace(slack=aim.slack * ~near), trial.counts, last)
                found = GradientSteps(trial, gradient, bool(state.owes_nudge or state.nudge))
            if state.done or (np.isfinite(value) and not np.isfinite(gradient).all()):
                break
        return found


def gradient_stepper(objective: Objective, example: Trial) -> GradientStepper | None:
    """Returns a stepper, or None if it would save no time or reverse mode is not available."""
    count = len(objective.moving)
    if count <= _MANY_COORDINATES or count * len(example.counts) < _MANY_SCORES:
        return None
    if count <= _MANY_BESIDE_A_LARGE_SOLVE and objective.takes_rough_derivatives:
        return None
    try:
        return GradientStepper(objective, example)
    except NO_REVERSE_MODE:
        return None
