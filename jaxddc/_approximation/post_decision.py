"""The post-decision state: the few numbers, such as savings, that next period's law depends on.

The trace of the transition shows them, so a model need not name them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._approximation.integration import Quadrature, Stream
from jaxddc._approximation.nodes import next_states
from jaxddc._jax import programs
from jaxddc._jax.analyses import min_cut
from jaxddc._jax.analyses.roughness import before_roughness
from jaxddc._jax.programs import Program, Variable
from jaxddc._model import calls
from jaxddc._model.analysis import LawTraits, traits
from jaxddc._model.calls import Names
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import CHOICE, State, admit

_MOST_COORDINATES = 3
# With no more nodes than these, the sum over them costs no more than a table would.
_FEW_NODES = 2
# A control whose bounds are numbers this close together is a share or the like, not an amount.
_NARROW = 2.0


class Coordinate(NamedTuple):
    """One number of the post-decision state, which is laid out `like` a state, or evenly.

    Unless it `is_state`, its range must be found.
    """

    like: str | None
    is_state: bool


@dataclasses.dataclass(frozen=True)
class PostDecision:
    """The numbers through which a state, its controls and the choice act on next period's law.

    They are first the next values of the `certain` states, and then a cut of the transition's
    trace. `before` gives that cut from a row, and `after` the other states' nodes from it.
    """

    coordinates: tuple[Coordinate, ...]
    certain: tuple[str, ...]
    before: Program
    after: Program

    def locate(self, model: Model, theta: PyTree, row: State) -> tuple[list[Array], Array]:
        """Returns the coordinates of a state, its controls and the choice, and if all are valid."""
        state = {name: x for name, x in row.items() if name != CHOICE}
        factors, valid = calls.transition(model, theta, state, row[CHOICE]), jnp.ones((), bool)
        found: list[Array] = []
        for name in self.certain:
            values = calls.by_name((name,), factors[name,].quadrature(1)[0], 1, scalar=True)
            value, is_number = admit(model.states[name], values[name][0])
            found, valid = [*found, value], valid & is_number
        for value in self.before(dict(row)):
            found, valid = [*found, value], valid & ~jnp.isnan(value)
        return found, valid


def _example_row(model: Model) -> dict[str, Array]:
    return {**calls.example_origin(model), CHOICE: jnp.zeros((), int)}


def bounds_read(model: Model, theta: PyTree) -> dict[str, set[str]]:
    """Returns, by control, the states, shocks and controls that its bounds read."""
    shocks = {name: jnp.zeros(x.shape, x.dtype) for name, x in traits(model, theta).draws.items()}
    return {
        name: programs.keys_read(
            lambda row, name=name: calls.control_bounds(model, name, theta, row, row[CHOICE]),  # type: ignore[misc]
            _example_row(model) | shocks,
        )
        for name in model.controls
    }


def _is_certain(model: Model, law: LawTraits) -> bool:
    """Returns whether the law moves one continuous state to a single value."""
    alone = len(law.names) == 1 and law.names[0] in continuous_states(model)
    return alone and (law.atoms, law.densities) == (1, 0)


def _coordinate(
    model: Model, variable: Variable, inputs: dict[str, Variable], reads: set[str]
) -> Coordinate:
    """Returns the layout of a variable of the cut, from the states and controls that it reads."""
    bounds = continuous_states(model)
    if own := [name for name in bounds if inputs[name] is variable]:
        return Coordinate(own[0], True)
    widths = [
        jnp.inf if callable(c.low) or callable(c.high) else c.high - c.low
        for name, c in model.controls.items()
        if name in reads
    ]
    like = next((name for name in bounds if name in reads), next(iter(bounds)))
    is_share = reads.isdisjoint(bounds) and max(widths) <= _NARROW
    wide = bounds[like].high - bounds[like].low > _NARROW
    return Coordinate(None if is_share and wide else like, False)


def find(model: Model, theta: PyTree, stream: Stream | None = None) -> PostDecision | None:
    """Returns the post-decision state, or None where a table on it would not pay or be reliable."""
    bounds, stream = continuous_states(model), stream or Stream(Quadrature(), 0)
    laws = [law for law in traits(model, theta).moves if law.names[0] in model.states]
    certain = tuple(law.names[0] for law in laws if _is_certain(model, law))
    keys: list[Names] = [law.names for law in laws if law.names[0] not in certain]
    blurred = any(law.densities for law in laws)
    if not bounds or not (blurred or max(law.atoms for law in laws) > _FEW_NODES):
        return None

    def moves(row: State) -> tuple[PyTree, PyTree]:
        state = {name: x for name, x in row.items() if name != CHOICE}
        factors = calls.transition(model, theta, state, row[CHOICE])
        nodes = next_states(model, theta, stream, state, row[CHOICE], keys)[0]
        stated = [factors[key].quadrature(2) for key in keys]
        return stated, (nodes.values, nodes.weights, nodes.status)

    row = _example_row(model)
    whole = programs.without_repeats(programs.inlined(programs.trace(moves, row), keep_rules=True))
    stated, wanted = whole.structure.unflatten(whole.outputs)
    inputs = dict(zip(sorted(row), whole.inputs, strict=True))
    sources = [inputs[name] for name in (*bounds, *model.controls)]
    # A spline cannot follow a kink or a jump, so the cut must come after any that no density blurs.
    barred = before_roughness(whole.giving(jax.tree.leaves(stated)), sources, blurred)
    nodes = whole.giving(jax.tree.leaves(wanted))
    cut = min_cut.narrowest(nodes, sources, barred)
    if cut is None or len(certain) + len(cut) > _MOST_COORDINATES:
        return None
    tied = bounds_read(model, theta)
    # Between a control and a state that bounds it, the value bends along no axis of a table.
    if any(inputs[c] in cut and inputs[s] in cut for c in tied for s in tied[c] & set(inputs)):
        return None

    def reads(variable: Variable) -> set[str]:
        needed = whole.giving([variable]).needed
        own = {name for name, each in inputs.items() if each in needed}
        return own.union(*(tied.get(name, ()) for name in own))

    coordinates = [Coordinate(name, True) for name in certain]
    coordinates += [_coordinate(model, variable, inputs, reads(variable)) for variable in cut]
    kept = [variable for variable in whole.inputs if variable not in sources]
    after = min_cut.beyond(nodes, cut, kept, jax.tree.structure(wanted))
    return PostDecision(tuple(coordinates), certain, whole.giving(cut), after)
