"""What each kind of measurement says about a row's latent shocks."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.selection.normals import Normals, Vector
from jaxddc._model.composite import Categorical
from jaxddc._model.distributions import Distribution, LogNormal, Normal, as_floats
from jaxddc._support import programs
from jaxddc._support.errors import ModelError
from jaxddc._support.linearity import Form, forms
from jaxddc._support.shielding import shielded

Scalar = Float[Array, ""]
_MOMENT_NODES = 8


@dataclasses.dataclass(frozen=True)
class Weighing:
    """A measurement whose density weighs the points, but does not place them."""

    law: Callable[[Normals], Distribution]
    value: Scalar
    seen: Bool[Array, ""]

    def log_density(self, normals: Normals) -> Scalar:
        def evaluate() -> Array:
            law = self.law(normals)
            found = law.log_density(self.value) + jnp.where(law.status() == 0, 0, jnp.nan)
            return jnp.where(self.seen, found, 0)

        return shielded(evaluate)


class Guiding(Weighing):
    """One that may be sharp, so the points gather where it is likely."""

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        if isinstance(law, Normal):
            value = jnp.log(self.value) if isinstance(law, LogNormal) else self.value
            return value - as_floats(law.loc), as_floats(law.scale)
        nodes, weights = law.quadrature(_MOMENT_NODES)
        mean = (weights * nodes).sum()
        return self.value - mean, jnp.sqrt((weights * (nodes - mean) ** 2).sum())

    def surprise(self, normals: Vector) -> tuple[Scalar, Scalar]:
        """The value less what was expected, and the noise; (0, 1) if it says nothing."""

        def evaluate() -> tuple[Array, Array]:
            gap, noise = self._surprise(self.law(normals))
            usable = self.seen & jnp.isfinite(gap + noise)
            return jnp.where(usable, gap, 0), jnp.where(usable, noise, 1)

        return shielded(evaluate)


class Linear(Guiding):
    """Normal, or lognormal, about a line in the shocks: they are conditioned on it exactly."""

    def _in_logs(self, law: Distribution) -> bool:
        return isinstance(law, LogNormal)

    def rest(self, normals: Vector) -> Scalar:
        """What its log density has beside that of its surprise."""

        def evaluate() -> Array:
            law = self.law(normals)
            gap, noise = self._surprise(law)
            change = -jnp.log(jnp.abs(self.value)) if self._in_logs(law) else 0
            found = jnp.where(jnp.isfinite(gap), change, -jnp.inf)
            found += jnp.where((law.status() == 0) & (noise >= 0), 0, jnp.nan)
            return jnp.where(self.seen, found, -Normal().log_density(0.0))

        return shielded(evaluate)


class Noiseless(Linear):
    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        return self.value - _plain_value(law), jnp.zeros(())


class NoiselessInLogs(Linear):
    def _in_logs(self, law: Distribution) -> bool:
        return True

    def _surprise(self, law: Distribution) -> tuple[Scalar, Scalar]:
        return jnp.log(self.value / _plain_value(law)), jnp.zeros(())


def _plain_value(law: Distribution) -> Array:
    assert isinstance(law, Categorical)
    return law.values[0]


def kind_of(name: str, law: Callable[[Vector], Distribution], size: int) -> type[Weighing]:
    """From the trace of the law as a function of the normals."""
    kinds: list[type[Distribution]] = []
    is_discrete: list[bool] = []

    def parameters(normals: Vector) -> list[Array]:
        own = law(normals)
        kinds.append(type(own))
        is_discrete.append(own.discrete)
        if isinstance(own, Normal):
            return [as_floats(own.loc), as_floats(own.scale)]
        return [*own.quadrature(2)]

    program = programs.trace(parameters, jnp.zeros(size))
    (location, spread), values = forms(program), program.outputs[0].aval
    if not size or location is spread is Form.CONSTANT:
        return Weighing
    if kinds[0] in (Normal, LogNormal) and (location, spread) == (Form.LINEAR, Form.CONSTANT):
        return Linear
    if not is_discrete[0]:
        return Guiding
    if location is Form.CONSTANT or not jnp.issubdtype(values.dtype, jax.numpy.floating):
        return Weighing
    if kinds[0] is Categorical and values.shape == (1,) and location is not Form.OTHER:
        return Noiseless if location is Form.LINEAR else NoiselessInLogs
    raise ModelError(
        f"The measurement {name!r} has no noise, so it or its log must be linear in normal shocks "
        "for its density to be known. Give it noise, however little, as in Normal(value, 0.001); "
        "or, if it takes only a few values, make it an integer."
    )
