"""Compiled evaluations that serve several fits of one criterion.

A program need not know names, bounds, or why a parameter is held. And one that moves a parameter
or two more serves as well, as for a likelihood-ratio test or a profile: their scores are dropped.
"""

import dataclasses
import itertools
import time
import weakref
from typing import Any

import jax
import numpy as np

from jaxddc._estimation.optimisation.coordinates import FreeEntries, Layout, Vector
from jaxddc._estimation.optimisation.objective import (
    Aim,
    Counts,
    InnerSolution,
    Objective,
    Point,
    Trial,
    evaluate,
    forward_gradient,
)
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.programs import Program
from jaxddc._jax.staging import Staged, stage
from jaxddc._jax.trees import Packed, compiled, float_dtype

# Which leaf of theta, and which entry of that leaf.
Entries = tuple[tuple[int, int], ...]

# A program serves with up to so many spare coordinates, if the criterion has up to so many terms.
_MOST_SPARE = 2
_FEW_TERMS = 2**16

_SECONDS: weakref.WeakKeyDictionary[Program, float] = weakref.WeakKeyDictionary()
_COMPILED_FOR: WeakCache[dict[Entries, Entries]] = WeakCache()


@compiled
def _prepare(objective: Objective, example: Trial) -> Staged:
    """Returns `evaluate` as a function of the trial, with the work that all trials share done."""
    return stage(lambda trial: evaluate(objective, trial), example)


class Evaluation:
    """A function from a trial to its `Point`, with the work that all trials share done."""

    def __init__(self, objective: Objective, example: Trial) -> None:
        self._staged = _prepare(objective, example)

    @property
    def seconds(self) -> float:
        """The time that its program last took, in any fit, or infinity before the first run."""
        return _SECONDS.get(self._staged.rest, np.inf)

    def __call__(self, trial: Trial) -> Point:
        began = time.perf_counter()
        *small, scores, inner = self._staged.run(trial)
        value, gradient, information = map(np.asarray, small)
        _SECONDS[self._staged.rest] = time.perf_counter() - began
        inner = inner._replace(coordinates=trial.aim.coordinates)
        return Point(value, gradient, information, scores, inner)


class _AmongMore(Evaluation):
    """An evaluation by a program with spare coordinates, which stay as they are held."""

    def __init__(self, objective: Objective, example: Trial, own: list[int]) -> None:
        self._held, self._own = objective.held, own
        super().__init__(objective, self._widened(example))

    def _placed(self, rows: Any, among: Any) -> Vector:
        whole = np.array(among, float_dtype())
        whole[self._own] = rows
        return whole

    def _widened(self, trial: Trial) -> Trial:
        """Returns the trial in all of the program's coordinates."""
        z, unknowns, slopes = trial.last
        assert slopes is not None
        slopes = self._placed(slopes, np.zeros((len(self._held), *slopes.shape[1:])))
        aim = Aim.exactly(self._placed(trial.aim.coordinates, self._held))
        aim = aim._replace(caution=trial.aim.caution)
        return Trial(
            aim, trial.counts, InnerSolution(self._placed(z, self._held), unknowns, slopes)
        )

    def __call__(self, trial: Trial) -> Point:
        value, gradient, information, scores, inner = super().__call__(self._widened(trial))
        own, slopes = self._own, np.asarray(inner.slopes)[self._own]
        inner = InnerSolution(trial.aim.coordinates, inner.unknowns, slopes)
        return Point(
            value, gradient[own], information[own][:, own], np.asarray(scores)[:, own], inner
        )


def _moving_entries(objective: Objective) -> Entries | None:
    """Returns the entries of theta that move, or None unless each is itself a coordinate."""
    layout = objective.layout
    every = [(block, i) for block in layout.blocks for i in block.coordinate_entries]
    moving = [every[place] for place in objective.moving]
    if type(layout) is not Layout or any(type(block) is not FreeEntries for block, _ in moving):
        return None
    return tuple((block.leaf, block.entries[i]) for block, i in moving)


def _in_entries(objective: Objective, theta: Any, entries: Entries) -> Objective:
    """Returns the objective in these entries, without the names and bounds that fits differ in."""
    leaves = jax.tree.leaves(theta)
    blocks = tuple(
        FreeEntries(leaf, np.shape(leaves[leaf]), tuple(entry for _, entry in own), (), ())
        for leaf, own in itertools.groupby(entries, lambda pair: pair[0])
    )
    held = np.array([np.ravel(leaves[leaf])[entry] for leaf, entry in entries], float_dtype())
    every = tuple(range(len(entries)))
    return dataclasses.replace(
        objective, layout=Layout(blocks, ()), base=theta, held=held, moving=every
    )


def _is_small(objective: Objective, counts: Counts) -> bool:
    """Returns whether spare directions cost next to nothing.

    Rough derivatives in them would also spoil the others.
    """
    quick_solve = objective.criterion.unknowns() and not objective.takes_rough_derivatives
    return bool(quick_solve) and len(counts) <= _FEW_TERMS


def _to_compile_for(objective: Objective, counts: Counts, theta: Any, wanted: Entries) -> Entries:
    """Returns the entries of an earlier program that can serve, or else the `wanted` ones."""
    packed = Packed.of((objective.criterion, theta))
    owners, settings = packed.cache_key()
    shapes = tuple((x.shape, x.dtype) for x in packed.arrays)
    earlier = _COMPILED_FOR.get(owners, (settings, shapes), dict)

    def serves(entries: Entries) -> bool:
        spare = set(entries) - set(wanted)
        few = len(spare) == len(entries) - len(wanted) <= min(_MOST_SPARE, (len(wanted) + 1) // 2)
        return few and objective.criterion.cheap_leaves(theta) >= {leaf for leaf, _ in spare}

    if wanted not in earlier:
        others = list(earlier.values()) if _is_small(objective, counts) else []
        earlier[wanted] = next(filter(serves, others), wanted)
    return earlier[wanted]


def _shared(objective: Objective, at: Vector, counts: Counts) -> tuple[Objective, list[int] | None]:
    """Returns the objective to compile and, if it has spare coordinates, the others' places."""
    if not (wanted := _moving_entries(objective)):
        return objective, None
    theta = objective.theta(at, np)
    entries = _to_compile_for(objective, counts, theta, wanted)
    own = None if entries == wanted else list(map(entries.index, wanted))
    return _in_entries(objective, theta, entries), own


def evaluation(objective: Objective, example: Trial) -> Evaluation:
    """Returns the evaluation of an objective, from a program that exists already if one serves."""
    shared, own = _shared(objective, example.aim.coordinates, example.counts)
    return Evaluation(shared, example) if own is None else _AmongMore(shared, example, own)


def gradient_once(objective: Objective, at: Vector, counts: Counts) -> Vector:
    """Returns the gradient by forward mode, with nothing kept for later evaluations."""
    shared, own = _shared(objective, at, counts)
    if own is None:
        return forward_gradient(shared, at, counts)
    return np.asarray(forward_gradient(shared, shared.held, counts))[own]
