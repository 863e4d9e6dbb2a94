"""One row's likelihood, as an integral over the shocks that were not seen."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.laws import move_log_density
from jaxddc._estimation.criteria.measurements.densities import Scalar
from jaxddc._estimation.criteria.measurements.evidence import (
    Alternatives,
    Implications,
    alternatives,
)
from jaxddc._estimation.criteria.measurements.integral import Integral, weighs_points
from jaxddc._estimation.criteria.measurements.latent import Latent
from jaxddc._estimation.criteria.measurements.limits import Limit, Margins, Shape, shape_of
from jaxddc._estimation.criteria.measurements.normals import Normals, scattered
from jaxddc._estimation.criteria.measurements.points import RowPoints, log_of_mean
from jaxddc._estimation.criteria.measurements.prospects import Prospect
from jaxddc._estimation.criteria.measurements.region import Region
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.analysis import traits
from jaxddc._model.composite import log_sum, safe_log
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.states import State
from jaxddc._model.taste import Blocks, in_blocks


@dataclasses.dataclass(frozen=True)
class RowSettings:
    """What is asked of every row.

    `smoothing` is the scale of the logit that replaces a hard max, or 0. The shocks in `observed`
    are seen in every row, and those in `sometimes` in some. The `steered` states' moves count.
    """

    smoothing: float
    observed: tuple[str, ...]
    sometimes: tuple[str, ...]
    steered: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class RowLikelihood:
    """The likelihood of one row of data, given what each choice is worth to it."""

    model: Model
    theta: PyTree
    columns: State
    prospect: Prospect
    settings: RowSettings

    @property
    def state(self) -> State:
        return {name: self.columns[name] for name in domains(self.model)}

    def latent(self) -> Latent:
        """Returns the laws of the shocks, given those that this row has."""
        names = self.settings.observed, self.settings.sometimes
        seen = ({name: self.columns[name] for name in own} for own in names)
        return Latent.of(calls.shocks(self.model, self.theta, self.state), *seen)

    def log_likelihood(self, points: Callable[[int], RowPoints]) -> Scalar:
        """Returns the log likelihood of the choice and the measurements, summed over the cases.

        `points` takes a number of dimensions to the row's points.
        """

        def chances() -> Array:
            latent = self.latent()
            return latent.chances() + jnp.where(latent.status() == 0, 0, jnp.nan)

        def of_case(number: Array) -> Array:
            return Case(self, number).logs(points)

        weights = shielded(chances)[:, None]
        if len(weights) == 1:
            return log_of_mean(of_case(jnp.zeros((), int)) + jnp.log(weights[0]))
        logs = jnp.where(weights == 0, 0, jax.vmap(of_case)(jnp.arange(len(weights))))
        return log_of_mean(log_sum(safe_log(weights) + logs))


@dataclasses.dataclass(frozen=True)
class Case:
    """A row, with one atom or component of each shock's law."""

    row: RowLikelihood
    number: Int[Array, ""]

    @functools.cached_property
    def size(self) -> int:
        return self.row.latent().size

    @property
    def _chosen(self) -> Array:
        return jnp.arange(len(self.row.model.choices)) == self.row.columns["choice"]

    def _with_shocks(self, z: Normals) -> State:
        """Returns the row's states, and the shocks at these normals."""
        return {**self.row.state, **shielded(lambda: self.row.latent().shocks(self.number, z))}

    def _values(self, z: Normals) -> tuple[Blocks, Blocks]:
        """Returns each choice's value, and whether it is open."""
        row = self.row
        # Split before any arithmetic, so that XLA never builds the user's array at each point.
        flows, futures = map(in_blocks, row.prospect(self._with_shocks(z))[:2])
        offered = in_blocks(calls.available(row.model, row.theta, row.state))
        is_open = tuple(o & (u != -jnp.inf) for o, u in zip(offered, flows, strict=True))
        return tuple(map(lambda o, u, f: jnp.where(o, u + f, 0), is_open, flows, futures)), is_open

    def _leads(self, z: Normals) -> Margins:
        """Returns the choice's lead over each open rival, and which leads count.

        Its own entry counts, as -1, if it is closed.
        """
        (values, is_open), chosen = map(jnp.concatenate, self._values(z)), self._chosen
        rivals = is_open & ~chosen & (is_open & chosen).any()
        leads = jnp.where(rivals, jnp.where(chosen, values, 0).sum() - values, -1)
        return leads, rivals | (chosen & ~is_open)

    def _shape_of_leads(self) -> Shape:
        """Returns how the leads depend on the normals."""
        model = self.row.model
        shape = shape_of(lambda z: self.row.prospect(self._with_shocks(z)).flow, self.size)
        if not self.size or shape <= Shape.LINEAR:
            return shape if self.size else Shape.CONSTANT
        payoffs = traits(model, self.row.theta).payoffs
        unseen = {name for names in self.row.latent().laws for name in names}
        return Shape.ROUGH if model.controls or unseen & (payoffs.kinks | payoffs.jumps) else shape

    def _after(self, choice: Array, z: Normals) -> State:
        """Returns the states and shocks, and the controls that go with a choice."""
        state = self._with_shocks(z)
        controls = self.row.prospect(state).controls if self.row.model.controls else {}
        return {**state, **{name: by_choice[choice] for name, by_choice in controls.items()}}

    def _law(self, name: str, z: Normals) -> Distribution:
        """Returns a measurement's law at these normals.

        If it is never seen with the row's choice, a choice that it is seen with stands in.
        """
        model, choice = self.row.model, self.row.columns["choice"]
        applies = np.array(seen_with(model, name))
        choice = jnp.where(jnp.asarray(applies)[choice], choice, applies.argmax())
        return calls.measurement(model, name, self.row.theta, self._after(choice, z), choice)

    def alternatives(self) -> list[Alternatives]:
        """Returns, for each measurement, the ways in which it can have taken its value."""
        model, columns = self.row.model, self.row.columns
        return [
            alternatives(
                name,
                functools.partial(self._law, name),
                columns[name],
                self.size,
                bool(model.controls),
            )
            for name in model.measurements
        ]

    def _of_choice(self) -> tuple[Implications, Callable[[Normals], Scalar]]:
        """Returns what the choice implies for the normals, and its log probability given them.

        Under a logit the limit is soft, and the probability is the logit's. Under a hard max the
        limit is hard, and within it the choice is certain.
        """
        row, shape, rank = self.row, self._shape_of_leads(), len(self.row.model.choices) - 1
        maximum = calls.maximum(row.model, row.theta, row.settings.smoothing, row.state)
        if maximum.scale is not None:
            limits = [Limit(self._leads, rank, shape, maximum.scale)] if shape and rank else []
            return (
                Implications([], limits, jnp.where(maximum.valid(), 0, jnp.nan)),
                lambda z: maximum.log_probability(*self._values(z), in_blocks(self._chosen)),
            )
        if not shape:
            raise ModelError(
                "With taste=None, a choice's probability comes from the continuous shocks that "
                "enter `utility` and are not seen, and there are none. So it is 0 or 1, and the "
                "likelihood has no gradient. Use taste=Logit(), or add such a shock, or replace "
                "the step by a logit with smoothing > 0."
            )
        # Rivals that are worth just the same, whatever the shocks, share the probability.
        leads, rivals = jax.vmap(self._leads)(scattered(4, self.size))
        ties = (rivals & (leads == 0)).all(axis=0)

        def margins(z: Normals) -> Margins:
            leads, rivals = self._leads(z)
            return leads, rivals & ~ties

        share = -jnp.log1p(ties.sum(dtype=float))
        return Implications([], [Limit(margins, rank, shape)], share), lambda _: jnp.zeros(())

    def _is_followed(self, leads: Limit) -> bool:
        """Returns whether points follow the choice's edge, or are only shifted towards it.

        Planes fit curved leads on one shock alone. Fitting them takes several times the work of an
        even grid, which resolves a logit of the usual scale.
        """
        if leads.scale is None or leads.shape is Shape.LINEAR:
            return True
        scale = getattr(self.row.model.taste, "scale", None)
        is_usual = isinstance(scale, int | float) and scale >= 1
        return self.size == 1 and leads.shape is Shape.SMOOTH and not is_usual

    def integral(self, measured: Sequence[Implications]) -> Integral:
        """Returns the integral over the normals, given what each measurement implies."""
        row, (of_choice, log_probability) = self.row, self._of_choice()
        densities = [each for evidence in measured for each in evidence.densities]
        limits = [limit for evidence in (*measured, of_choice) for limit in evidence.limits]

        def log_factor(z: Normals) -> Scalar:
            if not (steered := row.settings.steered):
                return log_probability(z)
            origin = self._after(row.columns["choice"], z)
            moved = move_log_density(row.model, row.theta, origin, row.columns, steered)
            return log_probability(z) + moved

        soft = [limit for limit in limits if limit.scale is not None]
        pulling = [limit for limit in of_choice.limits if not self._is_followed(limit)]
        region = Region(
            self.size,
            hard=[limit for limit in limits if limit.scale is None],
            edged=soft[: len(soft) - len(pulling)],
            pulling=pulling,
            weighed=bool(row.settings.steered) or any(map(weighs_points, densities)),
        )
        constant = jnp.asarray(sum(each.constant for each in (*measured, of_choice)))
        return Integral(region, densities, log_factor, constant)

    def logs(self, points: Callable[[int], RowPoints]) -> Float[Array, " sets"]:
        """Returns the log likelihood of this case, as each set of the points estimates it."""
        found = self.alternatives()

        def of_one(numbers: Int[Array, " measurements"]) -> Array:
            integral = self.integral([x.evidence(k) for x, k in zip(found, numbers, strict=True)])
            return integral.logs(points(integral.region.dimensions))

        numbers = jnp.array(list(np.ndindex(*(each.ways for each in found))), int)
        return of_one(numbers[0]) if len(numbers) == 1 else log_sum(jax.vmap(of_one)(numbers))
