"""What a measurement says about a row's normals.

A value usually gives a density. One that lies on a cap, or in a bracket, gives inequalities
instead.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.measurements.caps import Caps, caps_of
from jaxddc._estimation.criteria.measurements.densities import (
    Fixed,
    Guiding,
    LawOfNormals,
    Noiseless,
    Scalar,
    Weighing,
    is_plain,
    kind_of,
    plain_value,
    surprise_under,
)
from jaxddc._estimation.criteria.measurements.limits import (
    AS_NORMAL,
    Limit,
    Margins,
    Shape,
    shape_of,
)
from jaxddc._estimation.criteria.measurements.normals import Normals, Vector, scattered
from jaxddc._jax import programs
from jaxddc._jax.analyses.switches import is_smooth, switches
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import epsilon
from jaxddc._model.composite import Transformed, as_law, pieces
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    Normal,
    as_floats,
    log_mass_between,
)
from jaxddc._model.monotone import Preimage

IsSeen = Bool[Array, ""]

# Noise below this share of a location's spread leaves its flat stretches too sharp for the points.
_LEAST_NOISE = 0.02


class Implications(NamedTuple):
    """What an observation implies for the normals.

    Its likelihood is exp(`constant`) times the densities, within the hard limits.
    """

    densities: Sequence[Weighing]
    limits: Sequence[Limit] = ()
    constant: Scalar | float = 0.0


class Alternatives(NamedTuple):
    """The ways in which a value can have come about, whose likelihoods add up.

    `evidence` takes the number of a way to what it implies.
    """

    ways: int
    evidence: Callable[[Int[Array, ""]], Implications]


def _density(law: LawOfNormals, value: Scalar, seen: IsSeen, size: int) -> Weighing:
    """Returns a law's density at a value, in the class that suits that law."""
    kind = kind_of(law, size)
    assert kind is not None
    return kind(law, jnp.where(seen, value, 1), seen)


def _change_of_variable(found: Preimage, seen: IsSeen) -> Scalar:
    """Returns the log Jacobian of a transformation's inverse, or -inf beyond its range."""
    return jnp.where(seen, jnp.where(found.possible, 0, -jnp.inf) - found.log_slope, 0)


def _finite_ends(found: Preimage, seen: IsSeen) -> tuple[Float[Array, " 2"], Bool[Array, " 2"]]:
    """Returns the ends of the stretch that an atom comes from, and whether each exists."""
    ends = jnp.stack([found.low, found.high])
    exists = seen & found.on_atom & jnp.isfinite(ends)
    return jnp.where(exists, ends, 1), exists


def _index_of(function: Callable[[Vector], Scalar], size: int) -> tuple[Vector, Bool[Array, ""]]:
    """Returns the direction in which a function changes, and whether it changes in no other."""
    if size == 1:
        return jnp.ones(1), jnp.asarray(True)
    program, near = programs.trace(function, jnp.zeros(size)), scattered(4, size)
    probes = jnp.concatenate([radius * near for radius in (1, -1, 3, -3, 20, -20)])
    # A step function has no slope, but what decides its steps does.
    slopes = jnp.concatenate(
        [
            jax.vmap(jax.jacfwd(program))(probes),
            jax.jacfwd(lambda z: switches(program, z).margins)(near[0]),
            near,
        ]
    )
    slope = slopes[(jnp.isfinite(slopes).all(axis=1) & (slopes != 0).any(axis=1)).argmax()]
    direction = slope / jnp.sqrt((slope**2).sum())
    along = (probes[:16] * direction[None]).sum(axis=1, keepdims=True) * direction[None]
    own, moved = (jax.vmap(program)(x) for x in (probes[:16], along))
    return direction, ~(jnp.abs(own - moved) > epsilon() ** 0.4 * jnp.abs(own).max()).any()


def _without_noise(law: LawOfNormals, value: Scalar, seen: IsSeen, size: int) -> Implications:
    """Returns what a value with no noise implies.

    It must be a monotone function of one linear index of the normals. It then gives that index
    exactly or, where the function is flat, bounds it.
    """

    def function(z: Vector) -> Scalar:
        return plain_value(law(z))

    direction, is_single = shielded(lambda: _index_of(function, size))
    found = shielded(
        lambda: Transformed(Normal(), lambda x: function(x * direction)).preimage(value)
    )
    ends, exists = _finite_ends(found, seen)

    def index(z: Normals) -> Scalar:
        return sum(map(jnp.multiply, direction, z), jnp.zeros(()))

    def margins(z: Normals) -> Margins:
        return jnp.array([1.0, -1.0]) * (index(z) - ends), exists

    known = seen & ~found.on_atom
    return Implications(
        [Noiseless(lambda z: as_law(index(z)), jnp.where(known, found.low, 1), known)],
        [Limit(margins, 1, Shape.LINEAR)],
        _change_of_variable(found, seen) + jnp.where(seen & ~is_single, jnp.nan, 0),
    )


@dataclasses.dataclass(frozen=True)
class _Between(Weighing):
    """The mass of a law from `value` to `high`."""

    high: Scalar

    def _log_density(self, law: Distribution) -> Scalar:
        return log_mass_between(law, self.value, self.high)


class _Inverted(Guiding):
    """A measurement with a transformed law, whose surprise is that of the law's base."""

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        assert isinstance(law, Transformed)
        found = law.preimage(self.value)
        gap, noise = surprise_under(law.base, found.low)
        return gap + jnp.where(found.possible & ~found.on_atom, 0, jnp.nan), noise


def _over_all_shocks(base: LawOfNormals, size: int) -> Distribution:
    """Returns a normal law that reaches wherever the shocks may take a normal base."""

    def location(z: Vector) -> Scalar:
        return surprise_under(base(z), jnp.ones(()))[0]

    slope, own = jax.jacfwd(location)(jnp.zeros(size)), base(jnp.zeros(size))
    assert isinstance(own, Normal)
    reach = 5 * slope / jnp.sqrt((slope**2).sum() + epsilon() ** 2)
    low, high = (as_floats(base(z).loc) for z in (reach, -reach))  # type: ignore[attr-defined]
    spread = jnp.abs(high - low) / 16 + as_floats(own.scale)
    return type(own)(*jax.lax.stop_gradient(((low + high) / 2, spread)))


def _transformed(
    law: Callable[[Normals], Transformed], value: Scalar, seen: IsSeen, size: int
) -> Implications:
    """Returns what a value implies whose law is a monotone function of a noisy base.

    Off an atom, the value gives the base exactly. On one, the base lies in a stretch, whose ends
    are soft limits on the normals.
    """
    zero = jnp.zeros(size)

    def base(z: Normals) -> Distribution:
        return law(z).base

    fn_shape = shape_of(lambda z: as_floats(law(z).fn(jnp.ones(()))), size)
    once = None
    if fn_shape is Shape.CONSTANT and isinstance(base(zero), Normal):
        once = shielded(
            lambda: Transformed(_over_all_shocks(base, size), law(zero).fn).preimage(value)
        )

    def margins(z: Normals) -> Margins:
        def evaluate() -> Margins:
            ends, exists = _finite_ends(once or law(z).preimage(value), seen)
            gaps = jnp.stack([surprise_under(base(z), end)[0] for end in ends])
            return jnp.array([-1.0, 1.0]) * gaps, exists

        return shielded(evaluate)

    noise = shielded(lambda: surprise_under(base(zero), jnp.ones(()))[1])
    limit = Limit(margins, 1, shape_of(lambda z: margins(z)[0], size), noise / AS_NORMAL)
    if once is None:
        return Implications([_Inverted(law, value, seen)], [limit])
    on_atom = seen & once.on_atom
    low, high = jnp.where(on_atom, once.low, -jnp.inf), jnp.where(on_atom, once.high, jnp.inf)
    return Implications(
        [_density(base, once.low, seen & ~on_atom, size), _Between(base, low, on_atom, high)],
        [limit],
        _change_of_variable(once, seen),
    )


def _about_a_cap(
    law: LawOfNormals, caps: Caps, value: Scalar, seen: IsSeen, size: int
) -> Alternatives:
    """Returns the three ways to a noisy value about a capped location.

    The location lay between its two levels, on the floor, or on the cap.
    """

    def about(location: Callable[[Normals], Scalar]) -> LawOfNormals:
        return lambda z: eqx.tree_at(lambda own: own.loc, law(z), location(z))

    def evidence(number: Int[Array, ""]) -> Implications:
        is_free, side = number == 0, jnp.maximum(number - 1, 0)
        counts = seen & caps.exists & (is_free | (jnp.arange(2) == side))

        def margins(z: Normals) -> Margins:
            inside = jnp.array([1.0, -1.0]) * (caps.free(z) - caps.thresholds)
            return jnp.where(is_free, inside, -inside), counts

        return Implications(
            [
                _density(about(caps.free), value, seen & is_free, size),
                _density(about(lambda _: caps.levels[side]), value, seen & ~is_free, size),
            ],
            [Limit(margins, 1, shape_of(lambda z: margins(z)[0], size))],
            jnp.where(is_free | counts.any(), 0, -jnp.inf),
        )

    return Alternatives(3, evidence)


def _about_a_curve(law: LawOfNormals, value: Scalar, seen: IsSeen, size: int) -> Alternatives:
    """Returns the ways to a noisy value about any location.

    The likelihood is NaN if that location has flat stretches that the points cannot follow.
    """

    def location(z: Vector) -> Scalar:
        return as_floats(law(z).loc)  # type: ignore[attr-defined]

    if caps := caps_of(location, size):
        return _about_a_cap(law, caps, value, seen, size)
    found = Implications([Guiding(law, value, seen)])
    if not is_smooth(program := programs.trace(location, jnp.zeros(size))):
        probes = jnp.concatenate([scattered(8, size), -scattered(8, size)]) * 1.5
        fixed, noise = program.without_slopes(), surprise_under(law(probes[0]), value)[1]
        is_flat = (jax.vmap(jax.jacfwd(fixed))(probes) == 0).all(axis=1).any()
        is_sharp = noise < _LEAST_NOISE * jax.vmap(fixed)(probes).std()
        found = found._replace(constant=jnp.where(seen & is_flat & is_sharp, jnp.nan, 0))
    return Alternatives(1, lambda _: found)


def alternatives(
    name: str, law: LawOfNormals, value: Scalar, size: int, by_controls: bool
) -> Alternatives:
    """Returns the ways in which a measurement can have taken its value, and what each implies.

    `value` is NaN if it was not seen. `by_controls` says whether the law may read a control.
    """
    seen, kind, own = ~jnp.isnan(value), kind_of(law, size), law(jnp.zeros(size))
    value = jnp.where(seen, value, 1)
    if kind is None and (by_controls or not is_plain(own)):
        raise ModelError(
            f"The measurement {name!r} takes values that depend on the shocks, and has no noise "
            "about them, so its density is not known. Give it noise, as in Normal(value, sd). For "
            "a cap or brackets, apply them after the noise: Transformed(Normal(value, sd), fn)."
        )
    if kind is None:
        found = _without_noise(law, value, seen, size)
    elif kind is not Fixed and _is_one_transformed_density(own):
        found = _transformed(lambda z: law(z).flattened(), value, seen, size)  # type: ignore[attr-defined]
    elif kind is Guiding and isinstance(own, LocationScale) and not by_controls:
        return _about_a_curve(law, value, seen, size)
    else:
        found = Implications([kind(law, value, seen)])
    return Alternatives(1, lambda _: found)


def _is_one_transformed_density(law: Distribution) -> bool:
    return isinstance(law, Transformed) and len(pieces(law)) == 1 and not law.discrete
