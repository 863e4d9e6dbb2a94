"""Whether a statistic jumps where agents pile up, which no weights on a design can place."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.statistics import Statistic
from jaxddc._jax import programs
from jaxddc._jax.analyses.roughness import JumpTests, jump_tests
from jaxddc._jax.trees import Record
from jaxddc._model import calls
from jaxddc._model.analysis import traits
from jaxddc._model.conditioning import covariates_in
from jaxddc._model.model import continuous_states
from jaxddc._model.states import State

# In cells of the design. A density moves three times as much between the outer two.
_SHIFTS = (-4.5, -1.5, 1.5, 4.5, 0.0)
# Of the mean. Less may be no more than one node of the rule.
_SHARE = 0.1
# A share of agents below this is within the accuracy that a solve aims for.
_LEAST = 0.002


class _Shifted(Record):
    """The statistic, with states that are not on a bound moved by each of the shifts."""

    statistic: Statistic
    designs: dict[str, np.ndarray]

    def __call__(self, state: State, choice: Array) -> Array:
        def moved(x: Array, design: Array, cells: float) -> Array:
            if not cells:
                return x
            places = jnp.arange(len(design), dtype=float)
            there = jnp.interp(jnp.interp(x, design, places) + cells, places, design)
            return jnp.where((x > design[0]) & (x < design[-1]), there, x)

        def at(cells: float) -> Array:
            own = {
                n: moved(state[n], jnp.asarray(x, float), cells) for n, x in self.designs.items()
            }
            return jnp.asarray(self.statistic({**state, **own}, choice), float).ravel()

        return jnp.concatenate(list(map(at, _SHIFTS)))


def _compared(problem: Problem, statistic: Statistic) -> dict[str, JumpTests]:
    """Returns how each continuous state is compared with anything other than a control."""
    model, theta = problem.model, problem.theta
    state: dict[str, PyTree] = calls.example_origin(model) | covariates_in(theta)
    state |= {**traits(model, theta).draws, **dict.fromkeys(model.measurements, jnp.ones(()))}
    program = programs.inlined(programs.trace(statistic, state, jnp.zeros((), int)))
    inputs = dict(zip(sorted(state), program.inputs, strict=False))
    controls = [inputs[name] for name in model.controls]
    found = {name: jump_tests(program, inputs[name], controls) for name in continuous_states(model)}
    return {name: tests for name, tests in found.items() if tests.exist}


def about_jumps(
    problem: Problem,
    statistic: Statistic,
    forecast: Callable[[Statistic, int], Float[Array, "periods entries"]],
) -> list[str]:
    """Returns a warning if the statistic jumps where agents pile up, and otherwise none.

    The test shifts the states a little, and sees whether the mean moves more than a density would
    move it. `forecast` gives the means of a statistic with so many times the entries of this one.
    """
    model, theta = problem.model, problem.theta
    if not model.controls or not (compared := _compared(problem, statistic)):
        return []
    space = Problem(model, theta, Ladder(model, theta).carrier(problem.scheme)).space
    designs = {n: np.asarray(x) for a in space.axes for n, x in a.points().items() if n in compared}
    shifted, copies = _Shifted(statistic, designs), len(_SHIFTS)
    # The first period's means are exact.
    far_below, below, above, far_above, later = np.split(
        np.asarray(forecast(shifted, copies))[1:], copies, axis=1
    )
    piled = np.abs(above - below - (far_above - far_below) / 3)
    missed = (
        any(tests.of_equality for tests in compared.values()) and (later == 0).all(axis=0).any()
    )
    if not (missed and len(later)) and not (piled > _LEAST + _SHARE * np.abs(later)).any():
        return []
    return [
        f"A statistic jumps at a value of {' or '.join(map(repr, compared))} where agents "
        "gather, as on a floor, and a forecast cannot tell which side they are on. Put the "
        "threshold well clear of that value; `simulate` has no such limit."
    ]
