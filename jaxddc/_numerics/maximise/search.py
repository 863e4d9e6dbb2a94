"""The global search: a grid, finer grids around its best hills, and a climb up each of those."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxddc._jax.devices import is_wide
from jaxddc._jax.operations.roots import Place
from jaxddc._jax.trees import epsilon, select
from jaxddc._numerics.maximise.climb import Top, climb
from jaxddc._numerics.maximise.surface import Peak, PeakKind, Surface, at_ends, inset

# By the number of coordinates: the points across a finer grid, which spans four of the last cells.
_FINER = {1: 17, 2: 9}


def _effort(points: int) -> tuple[int, int]:
    """Returns the numbers of hills to follow and of finer grids, for a first grid of this size."""
    return (2, 0) if points < 32 else (2, 1) if points < 64 else (3, 2)


def evaluations(points: int, dimensions: int) -> int:
    """Returns roughly what a search costs, in values of the function."""
    hills, rounds = _effort(points)
    return points**dimensions + hills * (rounds * _FINER[dimensions] ** dimensions + 17**dimensions)


def lattice(points: int, dimensions: int) -> tuple[np.ndarray, ...]:
    """Returns each coordinate of an even grid on the unit interval or square, as a vector."""
    return tuple(np.indices((points,) * dimensions).reshape(dimensions, -1) / (points - 1))


def inside(place: tuple[Array | np.ndarray, ...]) -> Place:
    return tuple(jnp.clip(jnp.asarray(x, float), inset(), 1 - inset()) for x in place)


def _hills(place: Place, values: Float[Array, "grids *points"], count: int) -> Place:
    """Returns the highest points that no neighbour passes. If too few, the best repeats."""
    values = jnp.where(values < jnp.inf, values, -jnp.inf)
    tops, low = values, jnp.asarray(-jnp.inf, values.dtype)
    for axis in range(1, values.ndim):
        for shift in (1, -1):
            edges = [(shift, -shift, 0) if own == axis else (0, 0, 0) for own in range(tops.ndim)]
            beside = jax.lax.pad(values, low, edges)
            tops = jnp.where(values > beside if shift > 0 else values >= beside, tops, low)
    found: list[Array] = []
    tops = tops.ravel()
    for _ in range(count):
        index = tops.argmax()
        found.append(jnp.where(tops[index] > low, index, found[0]) if found else index)
        tops = jnp.where(jnp.arange(len(tops)) == index, low, tops)
    return tuple(x.ravel()[jnp.stack(found)] for x in place)


def _closer(surface: Surface, starts: Place, cell: Array | float, count: int) -> Place:
    """Returns the best hills of finer grids, which reach two cells to each side of the starts."""
    dimensions, points = surface.dimensions, _FINER[surface.dimensions]
    # Two grids about one hill would both nominate it, and crowd out another.
    same = functools.reduce(jnp.logical_and, (x[:, None] == x[None] for x in starts))
    repeats = jnp.tril(same, -1).any(axis=1, keepdims=True)
    place = inside(
        tuple(
            jnp.clip(x - 2 * cell, 0, 1 - 4 * cell)[:, None]
            + 4 * cell * jnp.asarray(unit[None], float)
            for x, unit in zip(starts, lattice(points, dimensions), strict=True)
        )
    )
    values = jnp.where(repeats, -jnp.inf, jax.vmap(jax.vmap(surface.value))(place))
    return _hills(place, values.reshape(-1, *(points,) * dimensions), count)


def _by_a_corner(surface: Surface, cell: float) -> Place:
    """Returns the best of some points ever nearer the corners, where small feasible sets lie."""
    gaps = np.geomspace(cell / 4, 4 * inset(), 12)[:, None]
    place = inside(tuple(np.abs(x - gaps).ravel() for x in lattice(2, surface.dimensions)))
    values = jax.vmap(surface.value)(place)
    return tuple(x[jnp.where(values < jnp.inf, values, -jnp.inf).argmax()] for x in place)


def _highest_top(surface: Surface, starts: Place, radius: float) -> Top:
    """Returns the highest of the tops that are reached from the starts.

    A GPU climbs all the hills at once. A CPU takes them in turn, so that none waits for another.
    """
    count = surface.dimensions
    nowhere = (jnp.full((), 0.5),) * count, (jnp.int32(PeakKind.FIXED),) * count
    none_yet = Top(*nowhere, jnp.full((), -jnp.inf))

    def higher(best: Top, own: Top) -> tuple[Top, None]:
        return select(own.value > best.value, own, best), None

    def up(start: Place) -> Top:
        return climb(surface, start, radius)

    if is_wide():
        return jax.lax.scan(higher, none_yet, jax.vmap(up)(starts), unroll=True)[0]
    return jax.lax.scan(lambda best, start: higher(best, up(start)), none_yet, starts)[0]


def search(
    surface: Surface, points: int, shift: Array | None = None
) -> tuple[Peak, Bool[Array, ""]]:
    """Returns the global maximum, and whether the first grid passed over a test of equality.

    That grid has `points` in each coordinate, and its inner ones are moved by `shift` cells. The
    peak has the worst status among those.
    """
    surface = surface.for_search()
    (count, rounds), dimensions = _effort(points), surface.dimensions
    grid, cell = lattice(points, dimensions), 1 / (points - 1)
    place, is_inner = inside(grid), np.all([(x > 0) & (x < 1) for x in grid], axis=0)
    if shift is not None:
        shifts = shift, (shift * 97) % 1 - 0.5
        steps = (
            jnp.where((x > 0) & (x < 1), cell * own, 0)
            for x, own in zip(grid, shifts, strict=False)
        )
        place = tuple(map(jnp.add, place, steps))
    values, status = jax.vmap(surface.program)(place)
    starts = _hills(place, values.reshape(1, *(points,) * dimensions), count)
    cells = cell * (4 / (_FINER[dimensions] - 1)) ** np.arange(rounds + 1)
    if rounds:
        starts = jax.lax.scan(
            lambda starts, cell: (_closer(surface, starts, cell, count), None),
            starts,
            jnp.asarray(cells[:-1], float),
        )[0]
    if surface.jumps:
        found = zip(starts, _by_a_corner(surface, cell), strict=True)
        starts = tuple(jnp.where((values > -jnp.inf).any(), *pair) for pair in found)

    place, kinds, value = _highest_top(surface, starts, float(cells[-1]))
    there, fault = surface.program(at_ends(place))
    on_ends = (there >= value - math.sqrt(epsilon()) * jnp.abs(value)) & (there < jnp.inf)
    on_ends &= fault == 0
    if not surface.jumps:
        kinds = tuple(jnp.minimum(kind, jnp.int32(PeakKind.KINK)) for kind in kinds)
    peak = Peak(place, kinds, on_ends, jnp.where(is_inner, status, jnp.int32(0)).max())
    inner = inside(tuple(x[is_inner] for x in grid))
    passes = surface.passes_over_equality(inner) if surface.jumps else jnp.zeros((), bool)
    return peak, passes & (value > -jnp.inf)
