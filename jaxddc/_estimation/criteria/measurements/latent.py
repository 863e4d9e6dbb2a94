"""A row's shocks, as a function of what was seen of them and of independent standard normals."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float, Int

from jaxddc._estimation.criteria.measurements.normals import Normals, affine, times
from jaxddc._jax.trees import epsilon
from jaxddc._model import calls
from jaxddc._model.calls import Factors
from jaxddc._model.composite import (
    Transformed,
    dimension,
    pieces,
)
from jaxddc._model.distributions import (
    Distribution,
    LogNormal,
    MultivariateNormal,
    Normal,
)
from jaxddc._model.seen_shocks import Seen, given
from jaxddc._model.states import State


def _from_normals(law: Distribution, normals: Normals) -> Array:
    """Returns the draw from a continuous law that these standard normals map to."""
    own = list(normals[: dimension(law)])
    if type(law) is Transformed:
        return law._apply(_from_normals(law.base, normals))
    if type(law) is MultivariateNormal:
        return law.mean + times(law._factor(), jnp.stack(own))
    z = jnp.stack(own).reshape(law.uniform_shape)
    if type(law) in (Normal, LogNormal):
        assert isinstance(law, Normal)
        value = law._spread(law.loc) + law._spread(law.scale) * z
        return value if type(law) is Normal else jnp.exp(value)
    # The uniform is kept off 0 and 1 by shrinking it, since a clip would look like a cap.
    return law.from_uniform(epsilon() ** 2 + (1 - epsilon()) * erfc(-z / math.sqrt(2)) / 2)


def _width(law: Distribution) -> int:
    """Returns how many standard normals a law takes."""
    return max(0 if piece.discrete else dimension(piece) for _, piece in pieces(law))


def _chances(law: Distribution) -> Float[Array, " cases"]:
    """Returns the probability of each of a law's atoms and continuous components."""
    return jnp.concatenate(
        [
            share * (piece.quadrature(1)[1] if piece.discrete else jnp.ones(1))
            for share, piece in pieces(law)
        ]
    )


@dataclasses.dataclass(frozen=True)
class Latent:
    """The laws of the shocks that a row lacks, given those that it has.

    A case picks one atom or one component of every law, and cases are summed over exactly.
    `observed` holds shocks that are seen in every row. Those in `sometimes` may be NaN.
    """

    laws: Factors
    observed: State
    sometimes: State
    fault: Int[Array, ""]

    @classmethod
    def of(cls, laws: Factors, observed: State, sometimes: State) -> "Latent":
        """Returns the laws conditioned on the shocks that were seen."""
        known = {name: ~jnp.isnan(x) for name, x in sometimes.items()}
        seen = Seen({name: jnp.where(known[name], x, 1.0) for name, x in sometimes.items()}, known)
        rest, fault = seen.laws(given(laws, observed))
        return cls(rest, observed, sometimes, fault)

    @property
    def size(self) -> int:
        """The number of standard normals."""
        return sum(map(_width, self.laws.values()))

    def chances(self) -> Float[Array, " cases"]:
        """Returns the probability of each case."""
        joint = jnp.ones(1)
        for law in self.laws.values():
            joint = jnp.outer(joint, _chances(law)).ravel()
        return joint

    def shocks(self, case: Int[Array, ""], normals: Normals) -> State:
        """Returns all the shocks, seen or not, in one case and at these normals."""
        counts = [len(jax.eval_shape(lambda x=law: _chances(x))) for law in self.laws.values()]
        found: dict[str, Array] = dict(self.observed)
        for number, (names, law) in enumerate(self.laws.items()):
            own, normals = normals[: _width(law)], normals[_width(law) :]
            if type(law) is MultivariateNormal and len(names) == len(own) > 1:
                # Stacking these, only to take them apart, would cost more than all else.
                found |= dict(zip(names, affine(law.mean, law._factor(), list(own)), strict=True))
                continue
            options = [
                piece.quadrature(1)[0] if piece.discrete else _from_normals(piece, own)[None]
                for _, piece in pieces(law)
            ]
            place = case // math.prod(counts[number + 1 :]) % counts[number]
            value = options[0][0] if counts[number] == 1 else jnp.concatenate(options)[place]
            found |= calls.by_name(names, value, 0, scalar=False)
        for name, x in self.sometimes.items():
            found[name] = jnp.where(jnp.isnan(x), found[name], x.astype(found[name].dtype))
        return found

    def status(self) -> Int[Array, ""]:
        """Returns the worst fault of any law, or 0."""
        return calls.worst(self.fault, *(law.status() for law in self.laws.values()))
