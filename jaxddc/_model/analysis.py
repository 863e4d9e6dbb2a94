"""What a model's trace shows of how hard it is to approximate. No parameter's value is read."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.analyses.roughness import Reading, Roughness, holds_infinity, merged, readings
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.trees import Packed
from jaxddc._jax.user_code.versions import current_leaf
from jaxddc._model import calls
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import dimension, pieces
from jaxddc._model.distributions import (
    Beta,
    Distribution,
    Exponential,
    Gumbel,
    LogNormal,
    MultivariateNormal,
    Normal,
    Uniform,
)
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import CHOICE, State

T = TypeVar("T")


class LawTraits(NamedTuple):
    """What the trace shows of one independent law in the transition or the shocks.

    It is a mixture of so many `densities` and `atoms`. `spread` is its scale, if that is a plain
    number.
    """

    names: Names
    dimensions: int
    densities: int
    atoms: int
    spread: float | None
    # Whether its quadrature is exact for polynomials.
    has_gauss_rule: bool
    # Whether it has an atom, or a density that may start or stop short.
    has_edges: bool
    reading: Reading = Reading()


class Traits(NamedTuple):
    """What the trace shows of a model, from which its default method is chosen.

    `payoffs` says how they depend on states and shocks, and `closes` whether a continuous state may
    close a choice. `draws` has the shape of each shock.
    """

    payoffs: Reading
    closes: bool
    moves: tuple[LawTraits, ...]
    shocks: tuple[LawTraits, ...]
    draws: Mapping[str, jax.ShapeDtypeStruct]

    @property
    def transition(self) -> Reading:
        return merged(law.reading for law in self.moves)


_WITH_GAUSS_RULES = (Beta, Exponential, Gumbel, MultivariateNormal, Normal, Uniform)
_TRAITS: WeakCache[Traits] = WeakCache()
_DISCOUNTS: WeakCache[frozenset[str]] = WeakCache()


def _law(names: Names, law: Distribution) -> LawTraits:
    """Returns the traits of a law, apart from what it reads."""
    parts = [piece for _, piece in pieces(law)]
    smooth = [piece for piece in parts if not piece.discrete]
    scales = [None if isinstance(p, LogNormal) else getattr(p, "scale", None) for p in smooth]
    known = [
        float(scale) for scale in scales if isinstance(scale, numbers.Real) and float(scale) > 0
    ]
    atoms = sum(len(piece.quadrature(1)[1]) for piece in parts if piece.discrete)
    spread = min(known) if known and len(known) == len(smooth) else None
    gauss = all(type(piece) in _WITH_GAUSS_RULES for piece in smooth)
    edges = not all(isinstance(piece, Normal | Gumbel | MultivariateNormal) for piece in parts)
    return LawTraits(
        names, dimension(law) if smooth else 0, len(smooth), atoms, spread, gauss, edges
    )


def _read(
    function: Callable[[State, Array, PyTree], list[PyTree]],
    state: Mapping[str, PyTree],
    theta: Packed,
) -> tuple[list[Reading], programs.Program]:
    """Returns a reading for each entry of the function's result, and the function's trace."""
    choice = jax.ShapeDtypeStruct((), jnp.result_type(int))
    traced = programs.trace(
        lambda s, c, arrays: function(s, c, Packed(arrays, theta.static).unpack()),
        dict(state),
        choice,
        list(theta.arrays),
    )
    program = programs.inlined(traced)
    found = readings(program, dict(zip(program.inputs, sorted(state), strict=False)))
    entries = program.structure.unflatten(range(len(found)))
    return [merged(found[i] for i in jax.tree.leaves(entry)) for entry in entries], program


def _laws(
    function: Callable[[State, Array, PyTree], Factors], state: State, theta: Packed
) -> tuple[tuple[LawTraits, ...], dict[str, jax.ShapeDtypeStruct]]:
    """Returns the traits of the laws that a function gives, and the shape of each name's value."""
    laws: list[LawTraits] = []
    shapes: dict[str, jax.ShapeDtypeStruct] = {}

    def rules(*arguments: PyTree) -> list[PyTree]:
        factors = function(*arguments)
        nodes = {key: law.quadrature(1) for key, law in factors.items()}
        for key, law in factors.items():
            laws.append(_law(key, law))
            values = calls.by_name(key, nodes[key][0], 1, scalar=False)
            shapes.update(
                {n: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for n, x in values.items()}
            )
        return list(nodes.values())

    found, _ = _read(rules, state, theta)
    return tuple(law._replace(reading=r) for law, r in zip(laws, found, strict=True)), shapes


def stated_payoffs(model: Model, theta: PyTree, state: State, with_shocks: State) -> list[PyTree]:
    """Returns the utility, what is available, the taste shocks' parameters and the discounts."""
    discounts = jax.vmap(lambda choice: calls.discount(model, theta, state, choice))
    utility = calls.call_at("utility", model.utility, theta, with_shocks)
    return [
        calls.per_choice(model, "utility", utility, float),
        calls.available(model, theta, state),
        jax.tree.leaves(calls.maximum(model, theta, 0.0, state)),
        discounts(jnp.arange(len(model.choices))) if calls.reads_state(model.discount) else [],
    ]


def _trace(model: Model, theta: Packed) -> Traits:
    """Returns a model's traits, by tracing its shocks, its payoffs and its transition."""
    state, smooth = (
        jax.eval_shape(lambda: calls.example_origin(model)),
        set(continuous_states(model)),
    )
    shocks, drawn = _laws(lambda s, _, t: calls.shocks(model, t, s), state, theta)

    def payoffs(both: State, _: Array, theta: PyTree) -> list[PyTree]:
        own = {name: both[name] for name in state}
        return [*stated_payoffs(model, theta, own, both), calls.terminal(model, theta, own)]

    (utility, available, *others), program = _read(payoffs, {**state, **drawn}, theta)
    moves: tuple[LawTraits, ...] = ()
    if smooth or model.controls:
        moves, _ = _laws(lambda s, c, t: calls.transition(model, t, s, c), state, theta)
    rough = smooth & (utility.kinks | utility.jumps)
    closes = bool(
        smooth & available.read or (rough and (holds_infinity(program) or rough & utility.singular))
    )
    found = merged([utility, available, *others, *(law.reading for law in shocks)])
    return Traits(found, closes, moves, shocks, drawn)


def by_form(cache: WeakCache[T], model: Model, theta: PyTree, find: Callable[[Packed], T]) -> T:
    """Returns what `find` gives from the parameters' shapes alone, which it is asked only once."""
    packed = Packed.of(theta)
    owners, settings = packed.cache_key()
    shapes = packed.shapes()
    owners = [current_leaf(model), *owners]
    return cache.get(owners, (settings, shapes), lambda: find(Packed(shapes, packed.static)))


def traits(model: Model, theta: PyTree) -> Traits:
    """Returns what the model's trace shows, for parameters of these shapes."""
    return by_form(_TRAITS, model, theta, lambda packed: _trace(model, packed))


def discount_reads(model: Model, theta: PyTree) -> frozenset[str]:
    """Returns the states and controls that the discount depends on, and `CHOICE` if it reads that.

    If there are none, the discount is one number throughout a solve.
    """

    def discount(row: State, _: Array, theta: PyTree) -> list[Array]:
        state = {name: x for name, x in row.items() if name != CHOICE}
        return [calls.discount(model, theta, state, row[CHOICE])]

    def find(packed: Packed) -> frozenset[str]:
        row = jax.eval_shape(lambda: calls.example_origin(model) | {CHOICE: jnp.zeros((), int)})
        return frozenset(_read(discount, row, packed)[0][0].read)

    if not calls.reads_state(model.discount):
        return frozenset()
    return by_form(_DISCOUNTS, model, theta, find)


def value_roughness(model: Model, found: Traits, hard_max: bool) -> Mapping[str, Roughness]:
    """Returns how rough the value function is in each continuous state."""
    both = merged([found.payoffs, found.transition])
    least = Roughness.KINK if hard_max and not shock_dimensions(found) else Roughness.SMOOTH
    levels = {name: max(both.roughness(name), least) for name in continuous_states(model)}
    # A move with atoms hands the roughness of the states that it moves to those that it reads.
    for law in [law for law in found.moves if law.atoms] * len(levels):
        level = max(levels.get(name, Roughness.SMOOTH) for name in law.names)
        levels |= {
            name: max(own, level) for name, own in levels.items() if name in law.reading.read
        }
    return levels


def steered_states(model: Model, found: Traits) -> set[str]:
    """Returns the states whose moves read a control."""
    laws = [law for law in found.moves if not law.reading.read.isdisjoint(model.controls)]
    return {name for law in laws for name in law.names}


def shock_dimensions(found: Traits) -> int:
    return sum(law.dimensions for law in found.shocks)


def shock_points(found: Traits) -> int:
    """Returns how many points go with each draw of the shocks, one for each mix of atoms."""
    return math.prod(law.atoms + law.densities for law in found.shocks)


def is_rough(model: Model, theta: PyTree, hard_max: bool) -> bool:
    """Returns whether the value has kinks or jumps in a continuous state."""
    return bool(continuous_states(model)) and any(
        value_roughness(model, traits(model, theta), hard_max).values()
    )
