"""A measurement's density as a function of a row's normals, classed by how it can be integrated.

A measurement's surprise is its value less what the normals lead one to expect. Where that is linear
in the normals, they are conditioned on it exactly. Otherwise it guides where the points go, or only
weighs them.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.measurements.normals import Normals, Vector
from jaxddc._jax import programs
from jaxddc._jax.analyses.linearity import Form, forms
from jaxddc._jax.nan_safe import shielded
from jaxddc._model.composite import Categorical
from jaxddc._model.distributions import Distribution, LogNormal, Normal, as_floats

Scalar = Float[Array, ""]
LawOfNormals = Callable[[Normals], Distribution]
_MOMENT_NODES = 8


def surprise_under(law: Distribution, value: Scalar) -> tuple[Scalar, Scalar]:
    """Returns the value less its mean, and the law's standard deviation.

    For a lognormal law, both are in logs.
    """
    if isinstance(law, Normal):
        value = jnp.log(value) if isinstance(law, LogNormal) else value
        return value - as_floats(law.loc), as_floats(law.scale)
    nodes, weights = law.quadrature(_MOMENT_NODES)
    mean = (weights * nodes).sum()
    return value - mean, jnp.sqrt((weights * (nodes - mean) ** 2).sum())


@dataclasses.dataclass(frozen=True)
class Weighing:
    """A measurement whose density weighs the points, but does not place them."""

    law: LawOfNormals
    value: Scalar
    seen: Bool[Array, ""]

    def _log_density(self, law: Distribution) -> Scalar:
        return law.log_density(self.value)

    def log_density(self, normals: Normals) -> Scalar:
        """Returns the log density of the value, which is 0 if it was not seen."""

        def evaluate() -> Array:
            law = self.law(normals)
            found = self._log_density(law) + jnp.where(law.status() == 0, 0, jnp.nan)
            return jnp.where(self.seen, found, 0)

        return shielded(evaluate)


class Fixed(Weighing):
    """A measurement whose law does not depend on the normals, and so needs no points."""


class Guiding(Weighing):
    """A measurement whose density may be sharp, so that the points gather where it is likely."""

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        return surprise_under(law, self.value)

    def surprise(self, normals: Vector) -> tuple[Scalar, Scalar]:
        """Returns the value less its mean, and the noise. They are (0, 1) if it says nothing."""

        def evaluate() -> tuple[Array, Array]:
            gap, noise = self._surprise(self.law(normals))
            usable = self.seen & jnp.isfinite(gap + noise)
            return jnp.where(usable, gap, 0), jnp.where(usable, noise, 1)

        return shielded(evaluate)


class Linear(Guiding):
    """A measurement that is normal, or lognormal, about a linear function of the normals.

    The normals are conditioned on it exactly.
    """

    def _in_logs(self, law: Distribution) -> bool:
        return isinstance(law, LogNormal)

    def rest(self, normals: Vector) -> Scalar:
        """Returns the log density of the value less that of its surprise.

        That is the Jacobian of a logarithm, or for a value that was not seen, what cancels its
        stand-in.
        """

        def evaluate() -> Array:
            law = self.law(normals)
            gap, noise = self._surprise(law)
            change = -jnp.log(jnp.abs(self.value)) if self._in_logs(law) else 0
            found = jnp.where(jnp.isfinite(gap), change, -jnp.inf)
            found += jnp.where((law.status() == 0) & (noise >= 0), 0, jnp.nan)
            return jnp.where(self.seen, found, -Normal().log_density(0.0))

        return shielded(evaluate)


class Noiseless(Linear):
    """A measurement that is a linear function of the normals, with no noise."""

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        return self.value - plain_value(law), jnp.zeros(())


class NoiselessInLogs(Linear):
    """A measurement whose log is a linear function of the normals, with no noise."""

    def _in_logs(self, law: Distribution) -> bool:
        return True

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        return jnp.log(self.value / plain_value(law)), jnp.zeros(())


def is_plain(law: Distribution) -> bool:
    """Returns whether a law is a single value."""
    return type(law) is Categorical and len(law.values) == 1


def plain_value(law: Distribution) -> Scalar:
    assert isinstance(law, Categorical)
    return as_floats(law.values[0])


def kind_of(law: LawOfNormals, size: int) -> type[Weighing] | None:
    """Returns the class that suits a law, from its trace, or None if it has no usable density."""
    laws: list[Distribution] = []

    def parameters(normals: Vector) -> list[Array]:
        laws.append(own := law(normals))
        if isinstance(own, Normal):
            return [as_floats(own.loc), as_floats(own.scale)]
        return [*own.quadrature(2)]

    location, spread = forms(programs.trace(parameters, jnp.zeros(size)))
    if not size or location is spread is Form.CONSTANT:
        return Fixed
    if type(laws[0]) in (Normal, LogNormal) and (location, spread) == (Form.LINEAR, Form.CONSTANT):
        return Linear
    if not laws[0].discrete:
        return Guiding
    if location is Form.CONSTANT:
        return Weighing
    if is_plain(laws[0]) and location is not Form.OTHER:
        return Noiseless if location is Form.LINEAR else NoiselessInLogs
    return None
