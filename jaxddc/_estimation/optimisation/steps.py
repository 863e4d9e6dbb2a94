"""The default optimiser's line search and stopping rule, as a step from one state to the next.

It never evaluates anything: `next_trial` names a point, and `advance` is told what was found there.
A trial is accepted by Armijo's rule. The search has converged when g' I^-1 g, the squared distance
to the top in standard errors, is as small as rounding allows.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.directions import (
    Memory,
    Position,
    Proposal,
    Scalar,
    Setting,
    Whitener,
    propose,
)
from jaxddc._estimation.optimisation.objective import Aim
from jaxddc._estimation.optimisation.whitening import Frame, Mask, whiten
from jaxddc._jax.trees import epsilon, float_dtype

T = TypeVar("T")

# Once near the top, one step goes this many standard errors aside. Ascent cannot undo that along a
# direction of negative curvature, so it cannot end on a saddle, and no Hessian is needed to tell.
_NUDGE = 0.003
# After the first trial, each need only shrink the errors in the inner solution's slopes so much.
_SLACK = 0.01
# EM's steps are safe but slow. With a weight on them of this times the distance left, measured in
# one term's standard errors, no step is much longer than 1 / this of those, as in a trust region.
_CAUTION = 1.0
# Where no better can be had, a hundredth of a standard error from the top will do.
CLOSE_ENOUGH = 1e-4
_MOST_STALLS = 15


class AscentState(NamedTuple):
    """The state of a search. Leading axes run over searches that step together.

    Attributes:
        best: The best point so far.
        proposal: The step from there.
        memory: The recent steps.
        length: The share of that step to try next.
        nudge: How far the next trial goes aside, to test for a saddle.
        owes_nudge: Whether that test is still to come.
        milestone: The gain when it last fell by half.
        stalls: The trials since then.
        steps: The trials so far.
        accepted: Whether the last trial is the best point.
        converged: Whether that is the maximum.
        done: Whether the search has converged or is stuck.
    """

    best: Position
    proposal: Proposal
    memory: Memory
    length: Scalar
    nudge: Scalar
    owes_nudge: Mask
    milestone: Scalar
    stalls: Int[AnyArray, "..."]
    steps: Int[AnyArray, "..."]
    accepted: Mask
    converged: Mask
    done: Mask


def begin(start: Vector, unexplored: bool) -> AscentState:
    """Returns a state whose first trial is the start.

    Only an `unexplored` start is tested for a saddle. One near a known maximum need not be.
    """
    *runs, size = start.shape

    def full(value: float, *shape: int) -> np.ndarray:
        return np.full((*runs, *shape), value, float_dtype())

    no, none = np.zeros(runs, bool), np.zeros(runs, np.int32)
    best = Position(start, full(-np.inf), full(0, size), full(0, size, size))
    proposal = Proposal(full(0, size), full(np.inf), full(0, size), Frame.plain(start.shape), no)
    memory = Memory.empty(start.shape)
    return AscentState(
        best,
        proposal,
        memory,
        length=full(1),
        nudge=full(0),
        owes_nudge=no | unexplored,
        milestone=full(np.inf),
        stalls=none,
        steps=none,
        accepted=no,
        converged=no,
        done=no,
    )


def next_trial(xp: ModuleType, state: AscentState, setting: Setting) -> Aim:
    """Returns the point to evaluate next, which lies within the box."""
    proposal = state.proposal
    step = state.length[..., None] * (proposal.direction + state.nudge[..., None] * proposal.aside)
    z = xp.minimum(xp.maximum(state.best.coordinates + step, setting.low), setting.high)
    slack = xp.where(state.steps == 0, 0, _SLACK)
    caution = xp.minimum(_CAUTION * xp.sqrt(proposal.gain / setting.total), 1)
    return Aim(z, proposal.frame, slack.astype(z.dtype), caution.astype(z.dtype))


def _where(xp: ModuleType, condition: Mask, chosen: T, otherwise: T) -> T:
    """Chooses between two trees, for each of the searches that step together."""
    if xp is np and (condition.all() or not condition.any()):
        return chosen if condition.all() else otherwise
    return jax.tree.map(
        lambda a, b: xp.where(condition[(..., *[None] * (a.ndim - condition.ndim))], a, b),
        chosen,
        otherwise,
    )


def advance(
    xp: ModuleType, state: AscentState, new: Position, setting: Setting, whitener: Whitener = whiten
) -> AscentState:
    """Returns the state after a trial, which found `new`.

    It accepts or rejects the trial, proposes the next direction and length, and tests for
    convergence.
    """
    old, first, unit = state.best, state.steps == 0, setting.unit
    size = xp.abs(new.value) + unit
    noise = epsilon() ** 0.8 * size
    rise = new.value - old.value
    promised = (old.gradient * (new.coordinates - old.coordinates)).sum(-1)
    usable = xp.isfinite(new.value + new.gradient.sum(-1) + new.information.sum((-2, -1)))
    toll = 10 * new.gradient.shape[-1] * (state.length * state.nudge) ** 2
    accepted = usable & (rise >= 1e-4 * xp.maximum(promised, 0) - noise - toll)

    # A direction that fails even when it is very short is tried again without corrections.
    memory = state.memory
    forgotten = Memory(0 * memory.moves, 0 * memory.surprises)
    memory = _where(xp, state.length < 1e-2, forgotten, memory)
    memory = _where(xp, accepted & ~first, memory.after(xp, old, new), memory)
    best = _where(xp, accepted, new, old)
    proposal = propose(xp, best, memory, setting, whitener)

    # The steps can be timid far away: while the rise is nearly linear, they keep growing.
    bolder = ~first & (rise > 0.75 * promised) & (promised > 100 * noise) & (proposal.gain > unit)
    shorter = xp.where(usable, (0.5 * promised / (promised - rise)).clip(0.1, 0.5), 0.25)
    length = xp.where(
        accepted,
        xp.where(bolder, 3 * state.length, xp.minimum(4 * state.length, 1)),
        state.length * xp.where(xp.isnan(shorter), 0.25, shorter),
    )
    nudging = accepted & state.owes_nudge & (proposal.gain < unit)
    nudge = xp.where(nudging, _NUDGE * xp.sqrt(unit), xp.where(accepted, 0, state.nudge))

    gain = proposal.gain
    closer = (gain < state.milestone / 2) | (gain > CLOSE_ENOUGH * unit + epsilon() ** 0.6 * size)
    stalls = xp.where(closer, 0, state.stalls + 1)
    # Rounding, or the kinks of a hard max, may keep the gain from vanishing. On a saddle the
    # criterion would go on rising by about the square of the nudge.
    level = (gain <= epsilon() ** 0.6 * size) & (rise <= noise + _NUDGE**2 * unit / 30)
    # Where rounding decides which directions are flat, each step shows others that gain a little.
    rebounded = (state.milestone <= CLOSE_ENOUGH * unit) & (gain >= state.milestone / 2)
    blurred = proposal.blurred & (~closer | (rebounded & (gain <= 100 * CLOSE_ENOUGH * unit)))
    settled = (gain <= epsilon() * size) | (level & (stalls >= 3)) | blurred
    # On a ridge of kinks, steps that are cut ever shorter go on gaining next to nothing.
    creeping = (stalls >= _MOST_STALLS) & (length < 1e-2) & (gain <= CLOSE_ENOUGH * unit)
    stuck = (length < 1e-12) | creeping | (first & ~usable)
    converged = accepted & settled & ~state.owes_nudge
    converged |= stuck & ~first & (gain <= CLOSE_ENOUGH * unit)
    return AscentState(
        best,
        proposal,
        memory,
        length,
        nudge,
        state.owes_nudge & ~nudging,
        xp.where(closer, gain, state.milestone),
        stalls,
        state.steps + 1,
        accepted,
        converged,
        converged | stuck,
    )
