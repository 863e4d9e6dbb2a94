"""The estimate of a solution's error, and the warning that it may call for.

`gather_evidence` finds the errors at many states: by comparison with a finer solution if one fits
in memory, and otherwise from a sample of Bellman residuals. `verdict_on` sets them against their
limits, and `warning_about` puts a failure into words.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._accuracy import comparison
from jaxddc._accuracy.sampling import sample
from jaxddc._accuracy.verdict import (
    CONTROL_LIMIT,
    Errors,
    Numbers,
    Verdict,
    judge,
)
from jaxddc._approximation.axes import Grid
from jaxddc._approximation.integration import MonteCarlo, Sobol
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.ladder.steps import is_for_jumps
from jaxddc._approximation.methods import Method, Scheme, describe
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, TooLarge
from jaxddc._jax.trees import is_traced
from jaxddc._model.model import Model, continuous_states, domains
from jaxddc._model.states import PERIOD, describe_point
from jaxddc._solvers.evaluation import Evaluator

# An estimate can fall a little short, so the warning starts this far below the limits.
_MARGIN = 0.7
# Random draws have standard errors of their own, and are warned of only beyond so many limits.
_FOR_MONTE_CARLO, _FOR_COUNTED_CHOICES = 10.0, 5.0
# Agents who start close together span fewer values than those who start anywhere.
_FOR_UNKNOWN_START = 0.7
# A state is narrow if it keeps to this share of its bounds. Smaller errors than the second number
# are not mentioned.
_NARROW, _ROUNDING = 0.3, 1e-9


class Evidence(NamedTuple):
    """A solution's errors at many states, with all that is needed to judge them.

    Attributes:
        errors: The errors, and the share of agents at each state.
        density: That share relative to the size of the state's cell.
        states: The states that the errors were found at.
        status: Any fault of the model that only those states reveal.
        leeway: Factors on the limit for values, on that for probabilities and controls, and on the
            share of agents whose errors may exceed them.
        hard_max: Whether choices are certain, so that a probability is either right or wholly
            wrong.
    """

    errors: Errors
    density: Float[Array, "periods states"]
    states: dict[str, Array]
    status: Int[Array, ""]
    leeway: Float[Array, " 3"]
    hard_max: Bool[Array, ""]


def _leeway(model: Model, scheme: Scheme) -> tuple[float, float, float]:
    """Returns the three factors of `Evidence.leeway` that suit this model and scheme."""
    if any(isinstance(stream.rule, MonteCarlo) for stream in (scheme.states, scheme.shocks)):
        return _FOR_MONTE_CARLO, _FOR_MONTE_CARLO, 1.0
    counted = model.taste is None and isinstance(scheme.shocks.rule, Sobol)
    of_values = _FOR_UNKNOWN_START if model.horizon and continuous_states(model) else 1.0
    return (
        of_values,
        _FOR_COUNTED_CHOICES if counted else 1.0,
        2.0 if is_for_jumps(scheme.basis) else 1.0,
    )


def _by_comparison(own: Evaluator, scheme: Scheme) -> tuple | None:
    """Returns the errors against a finer solution, or None if no finer grid will fit."""
    model, theta = own.problem.model, own.problem.theta
    if (finer := Ladder(model, theta).reference(scheme)) is None:
        return None
    try:
        fine = Problem(model, theta, finer)
        errors, status = comparison.compare(own, fine)
    except TooLarge:
        if not own.period.interpolates_values:
            # A sample of residuals would say nothing of the errors of controls.
            raise
        return None
    states = {name: x[None] for name, x in Grid(comparison.probes(fine.space)).flat().items()}
    if model.horizon is not None:
        states[PERIOD] = jnp.asarray(comparison.judged_periods(model.horizon))[:, None]
    return *comparison.weighted_by_visits(model, fine.space, errors), states, status


def _by_sampling(own: Evaluator, scheme: Scheme) -> tuple:
    """Returns the errors that the Bellman residuals at a sample of states imply."""
    model, theta = own.problem.model, own.problem.theta
    finer = dataclasses.replace(Ladder(model, theta).finer_rules(scheme), memory_limit=math.inf)
    errors, states, status = sample(own, own.problem.under(finer))
    return errors, errors.mass, {name: x[None] for name, x in states.items()}, status


def gather_evidence(own: Evaluator, smoothed: bool) -> Evidence:
    """Returns the evidence on a solution's error.

    With `smoothed`, the method's smoothing counts as part of the model, and not as an error.
    """
    model, scheme = own.problem.model, own.problem.scheme
    if not smoothed:
        scheme = dataclasses.replace(scheme, smoothing=0.0)
    errors, density, states, status = _by_comparison(own, scheme) or _by_sampling(own, scheme)
    hard_max = model.taste is None and model.shocks is None and not scheme.smoothing
    return Evidence(
        errors, density, states, status, jnp.array(_leeway(model, scheme)), jnp.asarray(hard_max)
    )


def verdict_on(evidence: Evidence) -> Verdict:
    """Judges the evidence, in NumPy unless it is traced, so that nothing needs compiling."""
    xp = jnp if is_traced(evidence) else np
    errors, density, _, _, leeway, hard_max = jax.tree.map(xp.asarray, evidence)
    with np.errstate(all="ignore"):
        return judge(xp, errors, density, hard_max, leeway)


def passes(evidence: Evidence, verdict: Verdict) -> bool:
    """Whether the model has no fault, and the errors are safely within their limits."""
    return bool(not np.asarray(evidence.status) and verdict.excess.max() <= _MARGIN)


def _spans(model: Model, evidence: Evidence, chosen: Numbers) -> dict[str, tuple[float, float]]:
    """Returns the lowest and highest value of each continuous state among the `chosen` states."""
    each = {
        n: np.broadcast_to(evidence.states[n], chosen.shape)[chosen]
        for n in continuous_states(model)
    }
    return {name: (float(x.min()), float(x.max())) for name, x in each.items()}


def narrow_states(
    model: Model, evidence: Evidence, verdict: Verdict
) -> dict[str, tuple[float, float]]:
    """Returns the states that end up in a small part of their bounds, each with that part."""
    last = verdict.visited & (np.arange(len(verdict.visited)) == len(verdict.visited) - 1)[:, None]
    found, bounds = {}, continuous_states(model)
    for name, (low, high) in _spans(model, evidence, last).items():
        ends = Ruler(bounds[name]).to_unit(np.array([low, high]))
        if 0 < ends[1] - ends[0] < _NARROW:
            digits = 2 - math.floor(math.log10(high - low))
            found[name] = (
                max(round(low, digits), bounds[name].low),
                min(round(high, digits), bounds[name].high),
            )
    return found


def warning_about(model: Model, evidence: Evidence, verdict: Verdict, used: Method) -> str:
    """Returns the warning that says why a solution does not pass, and what to do about it."""
    method, kept = describe(used), f", smoothing={used.smoothing!r}" * bool(used.smoothing)
    if status := int(evidence.status):
        return (
            f"Between the points that {method} solved at, the model fails. {Status(status).message}"
        )
    advice = f"Pass method=ddc.refine(model, theta{kept}), which finds one that is accurate enough."
    if not np.isfinite(verdict.excess).all():
        return f"{method} is too coarse for this model: a finer method disagrees wholly. {advice}"
    worst = np.unravel_index(verdict.excess.argmax(), verdict.excess.shape)
    point = {
        n: np.broadcast_to(evidence.states[n], verdict.excess.shape)[worst] for n in domains(model)
    }
    spans = _spans(model, evidence, verdict.excess > _MARGIN)
    region = " and ".join(f"{n!r} from {low:.3g} to {high:.3g}" for n, (low, high) in spans.items())
    choices = (
        f"the choice is wrong for {verdict.probability:.1%} of agents"
        if evidence.hard_max
        else f"choice probabilities by {verdict.probability:.2g}"
    )
    choices = f", and {choices}" * bool(verdict.probability > _ROUNDING)
    choices += f", and controls by {verdict.control:.1%}" * bool(
        verdict.control > CONTROL_LIMIT / 10
    )
    hints = [
        f" The state {name!r} mostly stays from {low:.3g} to {high:.3g}; if agents start there "
        "too, narrower bounds would help."
        for name, (low, high) in narrow_states(model, evidence, verdict).items()
    ]
    if verdict.control > 10 * CONTROL_LIMIT:
        hints.append(
            " If the best control is on a narrow hill, give the method a far larger `search`."
        )
    if is_for_jumps(getattr(used, "basis", None)):
        hints.append(" A state that moves by fixed steps would be exact as a Discrete one.")
    return (
        f"{method} is too coarse for this model. Where the state goes, values are off by about "
        f"{verdict.value:.2g} ({verdict.share:.1%} of their range){choices}. The error is "
        f"{f'too large for {region}, and ' if region else ''}largest at {describe_point(point)}. "
        f"{advice}{''.join(hints)}"
    )
