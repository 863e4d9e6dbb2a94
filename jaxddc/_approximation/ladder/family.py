"""A family of methods from the finest down, and what each of them costs to solve."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxddc._approximation.bases import BSpline
from jaxddc._approximation.bases.basis import TensorBasis
from jaxddc._approximation.integration import Integration, Quadrature, Sobol, Stratified, Stream
from jaxddc._approximation.methods import FIXED_KEY, Sieve
from jaxddc._model.analysis import Traits, shock_dimensions, shock_points
from jaxddc._model.model import Model, continuous_states, discrete_count, domains
from jaxddc._model.states import PERIOD, Discrete

# Beyond so many continuous states, the products of one-state functions are too many.
TENSOR_STATES = 4
# Operations of a solve, of which a core does about 10**9 a second, and entries of one table.
MOST_WORK = 4e9
_MOST_ENTRIES = 2**24
# States, choices and shock nodes of one period together.
_MOST_PAYOFFS = 2**22


class Family(NamedTuple):
    """Methods of one kind from the finest down, each one's `work`, and a default's `budget`."""

    rungs: Iterator[Sieve]
    work: Callable[[Sieve], float]
    budget: float

    def affordable(self) -> Sieve:
        """Returns the finest method within the budget, or else the coarsest of all."""
        for method in self.rungs:
            if self.work(method) <= self.budget:
                break
        return method


def node_count(rule: Integration | None, dimensions: int) -> int:
    """Returns the nodes that a rule, by default Gauss's, gives a law of so many dimensions."""
    return Stream(rule or Quadrature(), 0).node_count(dimensions)


def shock_rule(model: Model, found: Traits, states: int) -> Integration | None:
    """Returns a rule for the shocks that is as fine as probabilities need, or as room allows.

    The payoffs must be held at each of its nodes for so many `states`.
    """
    if not (dimensions := shock_dimensions(found)):
        return None
    room = _MOST_PAYOFFS // (states * len(model.choices) * shock_points(found))
    shocks = {name for law in found.shocks for name in law.names}
    jumps = model.taste is None or bool(shocks & found.payoffs.jumps)
    if dimensions > 2 or jumps:
        most = {1: 2048, 2: 2**14}.get(dimensions, 2**15)
        return Sobol(min(most, max(2048, 2 ** (room.bit_length() - 1) if room else 0)), FIXED_KEY)
    wanted = 128 if dimensions == 1 else 48**2
    return Stratified(wanted) if wanted <= room else Quadrature()


def operations(model: Model, found: Traits, method: Sieve) -> float:
    """Returns a rough count of a solve's operations; infinite if a table would be too large."""
    basis, bounds = method.basis, continuous_states(model)
    assert isinstance(basis, TensorBasis)
    sizes = {name: size for name, (size, _) in basis._settings(bounds).items()}
    steps = basis._steps(bounds) if isinstance(basis, BSpline) else dict.fromkeys(bounds, 1)
    rows = {
        n: size * (steps[n] if method.target == "integrated" else 1) for n, size in sizes.items()
    }
    rows |= {name: d.n for name, d in domains(model).items() if isinstance(d, Discrete)}
    copies, building, entangled = len(model.choices) * discrete_count(model), 0.0, 1.0
    for law in found.moves:
        width = math.prod(sizes.get(name, 1) for name in law.names)
        nodes = law.atoms + law.densities * node_count(method.integration, law.dimensions)
        count = len(model.choices) * math.prod(rows[name] for name in law.reading.read)
        if len(law.names) == 1 and isinstance(basis, BSpline):
            width = min(width, 8 * nodes * (basis._degrees(bounds).get(law.names[0], 0) + 1))
        if count * width / (rows[PERIOD] if PERIOD in law.reading.read else 1) > _MOST_ENTRIES:
            return math.inf
        building += count * nodes * (width / 4 if len(law.names) > 1 else 40) * (width > 1)
        entangled *= width if len(law.reading.read & set(bounds) | set(law.names)) > 1 else 1
    shocks = shock_points(found) * node_count(method.shock_integration, shock_dimensions(found))
    choosing = 10 * shocks * math.prod(size * steps[name] for name, size in sizes.items())
    moving = math.prod(rows[name] for name in bounds) * (entangled + sum(sizes.values())) / 8
    return building + (2 * (model.horizon or 50)) * copies * (choosing + moving)


def with_shock_rule(model: Model, found: Traits, method: Sieve) -> Sieve:
    """Returns the method with as fine a rule for the shocks as its points leave room for."""
    states = method.basis._payoff_count(continuous_states(model)) * discrete_count(model)
    return dataclasses.replace(method, shock_integration=shock_rule(model, found, states))


def focus_near_zero(model: Model, found: Traits) -> dict[str, tuple[float, float]]:
    """Returns a focus on the low end of each state that nears zero under a log or a power.

    The value bends most there.
    """
    singular = found.payoffs.singular | found.transition.singular
    return {
        name: (d.low, max(3 * d.low, 1e-6 * d.high) if d.low else d.high / 200)
        for name, d in continuous_states(model).items()
        if name in singular and d.scale == "linear" and 0 <= 30 * d.low < d.high
    }


def steps_across(model: Model, found: Traits) -> dict[str, float]:
    """Returns how many typical moves span each state's bounds, or 0 if that is not known.

    It is known where the scale of the state's law is a plain number.
    """
    bounds, steps = continuous_states(model), dict.fromkeys(continuous_states(model), 0.0)
    for law in found.moves:
        if law.spread and (d := bounds.get(law.names[0])) and d.scale == "linear":
            steps[law.names[0]] = (d.high - d.low) / law.spread
    return steps


def family_of(model: Model, found: Traits, rungs: Iterator[Sieve], budget: float) -> Family:
    """Returns the family of these bases and rules, for a model without controls."""
    complete = (with_shock_rule(model, found, method) for method in rungs)
    return Family(complete, functools.partial(operations, model, found), budget)
