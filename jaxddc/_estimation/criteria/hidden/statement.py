"""Which states are hidden, and how the model's transition ties them to those that are seen."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import PERIOD, State
from jaxddc._support import programs
from jaxddc._support.errors import ModelError, require_count, suggestion
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import Record

FirstLaw = Callable[[State, PyTree], Distribution | ArrayLike] | Distribution
FirstLaws = Mapping[str, FirstLaw] | Mapping[str | Names, FirstLaw]

# By the number of hidden states that are continuous.
_GRIDS = {0: 0, 1: 129, 2: 33, 3: 13}
_MOST_POINTS = 8192


class Hidden(Record):
    model: Model
    keys: tuple[Names, ...] = eqx.field(static=True)
    laws: tuple[FirstLaw, ...]
    grid: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, given: FirstLaws, grid: int | None) -> "Hidden":
        if not isinstance(given, Mapping):
            raise ModelError(
                "`hidden` maps each hidden state's name to a function (row, theta) that gives its "
                f"law at an individual's first row, not {given!r:.60}."
            )
        if model.controls:
            raise ModelError(
                "Hidden states cannot go with controls, through which each move would all but "
                "reveal them. Use `types` for what never changes, or `estimate_moments`."
            )
        keys = tuple(key if isinstance(key, tuple) else (key,) for key in given)
        names = [name for key in keys for name in key]
        for name in names:
            if name not in model.states:
                raise ModelError(
                    f"`hidden` names {name!r}, no state; {suggestion(name, model.states)}"
                )
            if names.count(name) > 1:
                raise ModelError(f"`hidden` gives more than one law for {name!r}.")
        smooth = len(set(names) & set(continuous_states(model)))
        if grid is not None and not smooth:
            raise ModelError("`grid` is for continuous hidden states, and there is none.")
        grid = _GRIDS.get(smooth, 9) if grid is None else require_count(grid, "grid", 4)
        hidden = cls(model, keys, tuple(given.values()), grid)
        if (size := hidden.lattice.size) > _MOST_POINTS:
            raise ModelError(
                f"The hidden states take {size:,} values together, and the filter's work grows "
                f"with the square of that. The most is {_MOST_POINTS:,}. Lower `grid`."
            )
        return hidden

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in self.model.states if any(name in key for key in self.keys))

    @property
    def lattice(self) -> Lattice:
        return Lattice({name: self.model.states[name] for name in self.names}, self.grid)

    def finer(self) -> "Hidden":
        smooth = len(set(self.names) & set(continuous_states(self.model)))
        grid = {0: 0, 1: 2 * self.grid - 1}.get(smooth, self.grid + self.grid // 3)
        return dataclasses.replace(self, grid=grid)

    def first(self, theta: PyTree, row: State) -> Float[Array, " points"]:
        def evaluate() -> Array:
            laws = [
                calls.call_user("hidden", law, dict(row), theta) if callable(law) else law
                for law in self.laws
            ]
            return self.lattice.weights(
                calls.as_factors("hidden", dict(zip(self.keys, laws, strict=True)))
            )

        return shielded(evaluate)

    def moved(self, theta: PyTree, row: State, onto: Lattice) -> Float[Array, "points onto"]:
        """From each hidden value. A faulty move, which the solve reports, leads nowhere."""
        known = (*calls.example_state(self.model), *self.model.covariates)
        state = calls.example_state(self.model) | {n: row[n] for n in known if n in row}

        def from_point(point: State) -> Array:
            found = onto.weights(
                calls.transition(self.model, theta, state | dict(point), row["choice"])
            )
            return jnp.where(jnp.isnan(found), 0, found)

        return jax.vmap(lambda point: shielded(lambda: from_point(point)))(self.lattice.points())


class Ties(NamedTuple):
    """What the hidden states' moves read, and the seen states whose moves read a hidden one.

    `telling` are those, and the seen states whose moves read the choice or a control.
    """

    read: frozenset[str]
    informative: tuple[str, ...]
    telling: tuple[str, ...]

    def bridged(self, model: Model) -> bool:
        """Whether the hidden states' moves depend on what is unknown in a gap."""
        return bool(
            self.read - {PERIOD, *model.covariates} or PERIOD in self.read & {*model.states}
        )


def ties_of(model: Model, hidden: Names, theta: PyTree, covariates: State) -> Ties:
    names = set(hidden)
    row = {**calls.example_origin(model), **covariates, "choice": jnp.zeros((), int)}
    keys: list[Names] = []

    def rules(row: dict[str, Array]) -> list[PyTree]:
        state = {name: x for name, x in row.items() if name != "choice"}
        factors = calls.transition(model, theta, state, row["choice"])
        keys.extend(factors)
        return [law.quadrature(2) for law in factors.values()]

    program = programs.inlined(programs.trace(rules, row))
    read: set[str] = set()
    informative: list[str] = []
    telling: list[str] = []
    for key, own in zip(keys, program.structure.unflatten(program.outputs), strict=True):
        needed = program.giving(list(own)).needed
        reads = {n for n, v in zip(sorted(row), program.inputs, strict=True) if v in needed}
        if names.issuperset(key):
            read |= reads - names
        elif not names.isdisjoint(key):
            raise ModelError(
                f"`transition` gives one joint law to {key}, of which some are hidden and some "
                "seen. The filter needs their moves to be independent, given the state and the "
                "choice: give each its own law, and put what they share into a hidden state."
            )
        else:
            informative += key if reads & names else ()
            telling += key if reads & {"choice", *names, *model.controls} else ()
    return Ties(frozenset(read), tuple(informative), tuple(telling))
