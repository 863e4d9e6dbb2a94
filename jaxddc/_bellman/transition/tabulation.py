"""A function of one point over a whole grid, with no more work than its trace shows to be needed.

Each result is laid out only along the axes that it reads. One that no parameter reaches is worked
out at once, so that the solver can see it and no solve repeats it.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._approximation.axes import Grid, Points
from jaxddc._jax import constant_folding, programs
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.constant_folding import LATER
from jaxddc._jax.programs import Program

# Larger results would swell the compiled program more than they speed it up. Integers are cheap
# to compute again.
_MOST_KNOWN_FLOATS = 2**23
_MOST_KNOWN_INTEGERS = 2**21


class Tabulation:
    """A traced function of one point, and the axes of a grid that its variables depend on."""

    def __init__(self, program: Program, grid: Grid) -> None:
        self.program, self.grid = program, grid
        self.flat = programs.inlined(program, keep_rules=True)
        of_name = {
            name: frozenset([place] if grid.is_known(place) else [place, LATER])
            for place, axis in enumerate(grid.axes)
            for name in axis
        }
        self.sources = constant_folding.sources(self.flat, jax.tree.leaves(of_name))
        self.axes = self.axes_of(self.flat.outputs)

    def axes_of(self, atoms: Iterable[Any]) -> tuple[int, ...]:
        """Returns the axes of the grid that any of these variables depends on."""
        return tuple(sorted(frozenset().union(*map(self.sources, atoms)) - {LATER}))

    def points_read(self, atoms: Iterable[Any]) -> int:
        return math.prod(self.grid.shape[axis] for axis in self.axes_of(atoms))

    def can_be_known(self, atom: Any) -> bool:
        """Returns whether a variable reads no tracer, and its table is small enough to keep."""
        limit = _MOST_KNOWN_FLOATS if programs.is_float(atom) else _MOST_KNOWN_INTEGERS
        size = self.points_read([atom]) * programs.size_of(atom)
        return LATER not in self.sources(atom) and size <= limit

    def _mapped(self, program: Program, axes: tuple[int, ...], others: Points) -> list[Array]:
        """Returns a program's results along some axes, with the rest of the point at `others`."""
        shape = [count if axis in axes else 1 for axis, count in enumerate(self.grid.shape)]
        if not axes:
            return [jnp.reshape(x, (*shape, *jnp.shape(x))) for x in program(others)]
        points = Grid([self.grid.axes[axis] for axis in axes]).flat()
        results = map_rows(lambda point: program({**others, **point}), points)
        return [x.reshape(*shape, *x.shape[1:]) for x in results]

    def known(self, atoms: Sequence[Any]) -> list[Array]:
        """Returns, on the grid, some variables that can be known. This reads no tracer."""
        unread: Any = {name: 0 for axis in self.grid.axes for name in axis}
        by_axes: dict[tuple[int, ...], list[int]] = {}
        for number, atom in enumerate(atoms):
            by_axes.setdefault(self.axes_of([atom]), []).append(number)
        found: dict[int, Array] = {}
        for axes, numbers in by_axes.items():
            program = self.flat.giving([atoms[number] for number in numbers])
            found.update(zip(numbers, self._mapped(program, axes, unread), strict=True))
        return [found[number] for number in range(len(atoms))]

    def key(self, atoms: Sequence[Any]) -> Hashable:
        """Returns a key that is equal only where `known` gives the same."""
        read = self.axes_of(atoms)
        points = [
            (name, place, constant_folding.digest(x) if place in read else None)
            for place, axis in enumerate(self.grid.axes)
            for name, x in axis.items()
        ]
        return constant_folding.fingerprint(self.flat.giving(atoms)), *points

    def completed(self, known: dict[int, np.ndarray]) -> PyTree:
        """Returns all the function's results on the grid, given some by their numbers."""
        results: dict[int, Any] = dict(known)
        if numbers := [n for n in range(len(self.flat.outputs)) if n not in known]:
            # Not the flat program, which has lost the shields of the user's functions.
            program = self.program.giving([self.program.outputs[n] for n in numbers])
            axes = self.axes_of(self.flat.outputs[n] for n in numbers)
            found = self._mapped(program, axes, self.grid.first())
            for number, array in zip(numbers, found, strict=True):
                own, every = self.axes_of([self.flat.outputs[number]]), range(len(self.grid.shape))
                results[number] = array[tuple(slice(None if a in own else 1) for a in every)]
        return self.program.structure.unflatten(results[n] for n in sorted(results))


def tabulate(tables: Sequence[Tabulation], owner: Any) -> list[PyTree]:
    """Returns each table's results, with an axis for each of the grid's, of length 1 if unread."""
    wanted = [
        {n: atom for n, atom in enumerate(table.flat.outputs) if table.can_be_known(atom)}
        for table in tables
    ]
    jobs = [(table, list(own.values())) for table, own in zip(tables, wanted, strict=True)]
    # A few plain numbers are not worth a program of their own.
    if not any(table.axes_of(atoms) for table, atoms in jobs):
        return [table.completed({}) for table in tables]
    key = tuple(table.key(atoms) for table, atoms in jobs)
    found = constant_folding.right_now(
        lambda: [table.known(atoms) for table, atoms in jobs], owner, key
    )
    return [
        table.completed(dict(zip(numbers, values, strict=True)))
        for table, numbers, values in zip(tables, wanted, found, strict=True)
    ]
