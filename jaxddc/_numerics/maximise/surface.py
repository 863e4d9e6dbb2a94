"""A function to maximise, and the kinds of place where its maximum can lie."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._jax import programs
from jaxddc._jax.analyses.roughness import comparisons
from jaxddc._jax.operations.roots import Place
from jaxddc._jax.trees import epsilon, select

T = TypeVar("T")

Scalar = Float[Array, ""]
Function = Callable[[Place], tuple[Scalar, Int[Array, ""]]]


class PeakKind(enum.IntEnum):
    """How the maximum is held in one coordinate. At a `JUMP`, it is on the higher side."""

    FIXED = 0
    SMOOTH = 1
    KINK = 2
    JUMP_ABOVE = 3
    JUMP_BELOW = 4


class Peak(NamedTuple):
    """A maximum, with how it is held in each coordinate and the worst status met on the way.

    `place` keeps clear of the interval's ends. If `on_ends`, those that it is next to are better.
    """

    place: Place
    kinds: tuple[Int[Array, ""], ...]
    on_ends: Bool[Array, ""]
    status: Int[Array, ""]

    def settled(self, place: Place) -> Place:
        """Returns a place near the peak, moved onto the ends if those are better."""
        return select(self.on_ends, at_ends(place), place)


def inset() -> float:
    """Returns how far the search stays from the ends, where the function may have no value."""
    return epsilon() ** 0.6 if epsilon() < 1e-10 else 32 * epsilon()


def resolution() -> float:
    """Returns how closely a kink or a jump is placed."""
    return max(epsilon() ** 0.85, 2 * epsilon())


def at_ends(place: Place) -> Place:
    """Returns the place with each coordinate that is next to an end put on it."""
    return tuple(jnp.where(x <= inset(), 0, jnp.where(x >= 1 - inset(), 1, x)) for x in place)


def moved(place: Place, axis: int, step: Scalar | float) -> Place:
    return tuple(x + step if own == axis else x for own, x in enumerate(place))


def offsets(kinds: tuple[Array, ...]) -> Place:
    """Returns, for each coordinate, a step that clears its kink or jump on the higher side.

    A later coordinate's step is so much longer that it still clears when an earlier one has moved.
    """
    sizes = resolution() * 16, epsilon() ** 0.55
    return tuple(
        jnp.where(kind < PeakKind.KINK, 0.0, jnp.where(kind == PeakKind.JUMP_ABOVE, -size, size))
        for kind, size in zip(kinds, sizes[-len(kinds) :], strict=True)
    )


def slope(function: Callable[[Place], T], place: Place, axis: int) -> tuple[T, T]:
    """Returns a function's value and its derivative in one coordinate."""
    return jax.jvp(
        lambda x: function((*place[:axis], x, *place[axis + 1 :])),
        (place[axis],),
        (jnp.ones_like(place[axis]),),
    )


@dataclasses.dataclass(frozen=True)
class Surface:
    """A traced function, which gives a value and a status. If it `jumps`, thresholds are read."""

    program: programs.Program
    jumps: bool

    @classmethod
    def of(cls, function: Function, dimensions: int, jumps: bool) -> "Surface":
        traced = programs.trace(function, (jnp.zeros(()),) * dimensions)
        return cls(programs.inlined(traced, keep_rules=True), jumps)

    @property
    def dimensions(self) -> int:
        return len(self.program.inputs)

    def given(self, constants: Sequence[Array | None]) -> "Surface":
        """Returns the surface with other values for what it closes over."""
        return Surface(self.program.with_constants(constants), self.jumps)

    def for_search(self) -> "Surface":
        """Returns the surface with no slopes in what it closes over, and its fixed work done.

        Jumps may make an end better than all near it, so with them it is evaluated on the ends.
        """
        surface = Surface(programs.hoisted(self.program.without_slopes()), self.jumps)
        if not self.jumps:
            return surface

        def with_ends(place: Place) -> tuple[Array, Array]:
            ends = jax.lax.stop_gradient(at_ends(place))
            pairs = zip(ends, place, strict=True)
            return surface.program(tuple(end + (x - jax.lax.stop_gradient(x)) for end, x in pairs))

        return Surface.of(with_ends, self.dimensions, True)

    def value(self, place: Place) -> Scalar:
        return self.program(place)[0]

    def _margins(self, place: Place, of_equality: bool = False) -> Float[Array, " comparisons"]:
        """Returns zero, and then the margin of each comparison that reads the place."""
        marks = dict.fromkeys(self.program.inputs, "place")
        found = comparisons(self.program, marks, place, of_equality)
        return jnp.concatenate([jnp.zeros(1), *(each.margins for each in found)])

    def threshold(self, near: Place, far: Place) -> Callable[[Place], Scalar]:
        """Returns the margin of the comparison that flips between two places, as a function.

        If none flips, the function is zero.
        """
        before, after = self._margins(near), self._margins(far)
        flips = ((before > 0) != (after > 0)) & jnp.isfinite(before - after)
        return lambda place: self._margins(place)[flips.argmax()]

    def passes_over_equality(self, places: Place) -> Bool[Array, ""]:
        """Returns whether the two sides of an == or != change their order among these places."""
        margins = jax.vmap(functools.partial(self._margins, of_equality=True))(places)
        return ((margins > 0).any(axis=0) & (margins < 0).any(axis=0)).any()
