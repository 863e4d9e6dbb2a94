"""One row's integral over its shocks."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._estimation.criteria import moves
from jaxddc._estimation.criteria.selection import normals
from jaxddc._estimation.criteria.selection.evidence import Guiding, Linear, Weighing, kind_of
from jaxddc._estimation.criteria.selection.latent import Latent
from jaxddc._estimation.criteria.selection.normals import (
    Gaussian,
    Normals,
    Vector,
    affine,
    log_standard,
    times,
)
from jaxddc._estimation.criteria.selection.points import Points, rotation
from jaxddc._estimation.criteria.selection.prospects import Prospect
from jaxddc._model import calls
from jaxddc._model.composite import log_sum, safe_log
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.states import State
from jaxddc._model.taste import Blocks, Maximum, in_blocks
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import epsilon

Scalar = Float[Array, ""]

# Where a measurement is not linear, four laws are drawn from: about the modes that two searches
# find, about the first with wider noise, and the shocks' own. The last two count only where the
# first have next to no density, so they guard the tails and add little noise.
_WIDENING, _PRIORITIES = (1.0, 1.0, 4.0), (1.0, 1.0, 3e-2, 1e-4)
# With smoothing="auto": a share of the leads' spread, over the root of the number of points.
_AUTO = 0.6


def _surprises(evidence: Sequence[Guiding], z: Vector) -> tuple[Array, Array]:
    gaps, noises = zip(*(each.surprise(z) for each in evidence), strict=True)
    return jnp.stack(gaps), jnp.stack(noises)


@dataclasses.dataclass(frozen=True)
class Statement:
    """What is asked of every row.

    `smoothing` is the scale of the logit that replaces a hard max. The shocks in `observed` are
    seen in every row, and those in `sometimes` in some. The moves of the `steered` states count.
    """

    smoothing: float | str
    observed: tuple[str, ...]
    sometimes: tuple[str, ...]
    steered: tuple[str, ...]

    def latent(self, model: Model, theta: PyTree, row: State) -> Latent:
        laws = calls.shocks(model, theta, {name: row[name] for name in domains(model)})
        seen = ({name: row[name] for name in names} for names in (self.observed, self.sometimes))
        return Latent.of(laws, *seen)


@dataclasses.dataclass(frozen=True)
class Case:
    """A row, with one atom or component of each shock's law."""

    model: Model
    theta: PyTree
    row: State
    prospect: Prospect
    statement: Statement
    number: Int[Array, ""]

    @property
    def state(self) -> State:
        return {name: self.row[name] for name in domains(self.model)}

    def _latent(self) -> Latent:
        return self.statement.latent(self.model, self.theta, self.row)

    def _with_shocks(self, z: Normals) -> State:
        return {**self.state, **shielded(lambda: self._latent().shocks(self.number, z))}

    def _values(self, z: Normals) -> tuple[Blocks, Blocks]:
        """Each choice's value, and whether it is open."""
        # Split before any arithmetic, so that XLA never builds the user's array at each point.
        flows, futures = map(in_blocks, self.prospect(self._with_shocks(z))[:2])
        offered = in_blocks(calls.available(self.model, self.theta, self.state))
        is_open = tuple(o & (u != -jnp.inf) for o, u in zip(offered, flows, strict=True))
        return tuple(map(lambda o, u, f: jnp.where(o, u + f, 0), is_open, flows, futures)), is_open

    def _leads(self, z: Vector) -> tuple[Float[Array, " choices"], Bool[Array, " choices"]]:
        values, is_open = map(jnp.concatenate, self._values(z))
        chosen = jnp.arange(len(values)) == self.row["choice"]
        rivals = is_open & ~chosen & (is_open & chosen).any()
        return jnp.where(rivals, jnp.where(chosen, values, 0).sum() - values, 0), rivals

    def _maximum(self, size: int, count: int) -> Maximum:
        if not isinstance(self.statement.smoothing, str):
            return calls.maximum(self.model, self.theta, self.statement.smoothing, self.state)
        slopes, rivals = jax.jacfwd(self._leads, has_aux=True)(jnp.zeros(size))
        variance = (slopes**2).sum() / jnp.maximum(rivals.sum(), 1)
        return Maximum(_AUTO * jnp.sqrt((variance + epsilon() ** 2) / count))

    def _law(self, name: str, z: Normals) -> Distribution:
        applies, choice = np.array(seen_with(self.model, name)), self.row["choice"]
        choice = jnp.where(jnp.asarray(applies)[choice], choice, applies.argmax())
        return calls.measurement(self.model, name, self.theta, self._after(choice, z), choice)

    def _after(self, choice: Array, z: Normals) -> State:
        """The states and shocks, and the controls that go with a choice."""
        state = self._with_shocks(z)
        controls = self.prospect(state).controls if self.model.controls else {}
        return {**state, **{name: by_choice[choice] for name, by_choice in controls.items()}}

    def _evidence(self, size: int) -> list[Weighing]:
        found = []
        for name in self.model.measurements:
            law, seen = functools.partial(self._law, name), ~jnp.isnan(self.row[name])
            found.append(kind_of(name, law, size)(law, jnp.where(seen, self.row[name], 1), seen))
        return found

    def _log_integrand(self, maximum: Maximum, evidence: Sequence[Weighing], z: Normals) -> Scalar:
        chosen = in_blocks(jnp.arange(len(self.model.choices)) == self.row["choice"])
        total = maximum.log_probability(*self._values(z), chosen)
        if steered := self.statement.steered:
            origin = self._after(self.row["choice"], z)
            total += moves.move_log_density(self.model, self.theta, origin, self.row, steered)
        return sum((each.log_density(z) for each in evidence), total)

    def log_likelihood(self, points: Points) -> Scalar:
        (size, count), evidence = points[0].shape, self._evidence(len(points[0]))
        maximum = self._maximum(size, count)
        total = jnp.where(maximum.valid(), 0, jnp.nan)
        if not size:
            return total + self._log_integrand(maximum, evidence, jnp.zeros(0))

        given, zero = Gaussian.standard(size), jnp.zeros(size)
        if linear := [each for each in evidence if isinstance(each, Linear)]:
            given, density = normals.conditioned(functools.partial(_surprises, linear), zero)
            total += density + sum(each.rest(zero) for each in linear)
        others = [each for each in evidence if not isinstance(each, Linear)]

        def towards_choice(law: Gaussian) -> Gaussian:
            assert maximum.scale is not None
            shift = normals.towards_choice(
                lambda u: self._leads(given.at(law.at(u))), size, maximum.scale
            )
            return law.moved(shift, rotation(shift))

        def integrand(law: Gaussian) -> Array:
            """At the points of a law of the normals that remain, without their density."""
            mean, root = given.at(law.mean), times(given.root, law.root)

            def at(*point: Scalar) -> Scalar:
                return self._log_integrand(maximum, others, affine(mean, root, point))

            return jax.vmap(at)(*points[0]) + points[1]

        if not (guides := [each for each in others if isinstance(each, Guiding)]):
            law = towards_choice(Gaussian.standard(size))
            tilt = times(times(law.inverse, law.mean)[None], points[0])[0] + (law.mean**2).sum() / 2
            return total + log_sum(integrand(law) - tilt)
        laws = jax.vmap(towards_choice)(_proposals(lambda u: _surprises(guides, given.at(u)), size))
        priorities = jnp.log(jnp.array(_PRIORITIES))[:, None]

        def weighted(law: Gaussian) -> Array:
            u = law.at(points[0])
            drawn = log_sum(priorities + jax.vmap(lambda each: each.log_density(u))(laws))
            return integrand(law) + log_standard(u) - drawn

        return total + log_sum((priorities + jax.vmap(weighted)(laws)).ravel())


def _proposals(surprises: Callable[[Vector], tuple[Array, Array]], size: int) -> Gaussian:
    """A stack of four."""
    # Far enough apart to lie on either side of a turning point that has any weight.
    start = (2.1 + jnp.arange(size) / size) / size**0.5
    modes = jax.vmap(functools.partial(normals.most_likely, surprises))(jnp.stack([start, -start]))
    laws = jax.vmap(lambda mode, widening: normals.conditioned(surprises, mode, widening)[0])(
        modes[np.array([0, 1, 0])], jnp.array(_WIDENING)
    )
    return jax.tree.map(
        lambda x, own: jnp.concatenate([x, own[None]]), laws, Gaussian.standard(size)
    )


def latent_size(model: Model, theta: PyTree, observed: tuple[str, ...]) -> int:
    sizes: list[int] = []
    state = calls.example_state(model)
    seen = {name: jnp.zeros(()) for name in observed}
    jax.eval_shape(
        lambda: sizes.append(Latent.of(calls.shocks(model, theta, state), seen, {}).size)
    )
    return sizes[0]


def log_likelihood(
    model: Model,
    theta: PyTree,
    row: State,
    prospect: Prospect,
    statement: Statement,
    points: Points,
) -> Scalar:
    """Of the row's choice and measurements together."""

    def chances() -> Array:
        latent = statement.latent(model, theta, row)
        return latent.chances() + jnp.where(latent.status() == 0, 0, jnp.nan)

    def of_case(number: Array) -> Array:
        return Case(model, theta, row, prospect, statement, number).log_likelihood(points)

    weights = shielded(chances)
    if len(weights) == 1:
        return of_case(jnp.zeros((), int)) + jnp.log(weights[0])
    logs = jnp.where(weights == 0, 0, jax.vmap(of_case)(jnp.arange(len(weights))))
    return log_sum(safe_log(weights) + logs)
