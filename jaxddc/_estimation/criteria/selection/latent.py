"""A row's shocks, as a function of what was seen of them and of independent standard normals."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.criteria.selection.normals import Normals, affine, times
from jaxddc._model import calls
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import (
    Categorical,
    Likelihood,
    Mixture,
    Transformed,
    dimension,
    matches,
    mixed_terms,
    pieces,
    safe_log,
)
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    LogNormal,
    MultivariateNormal,
    Normal,
    as_floats,
)
from jaxddc._model.normal_tails import conditioned
from jaxddc._model.seen_shocks import given
from jaxddc._model.states import State
from jaxddc._support.errors import ModelError
from jaxddc._support.trees import epsilon


def _from_normals(law: Distribution, normals: Normals) -> Array:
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
    return max(0 if piece.discrete else dimension(piece) for _, piece in pieces(law))


def _chances(law: Distribution) -> Float[Array, " cases"]:
    return jnp.concatenate(
        [
            share * (piece.quadrature(1)[1] if piece.discrete else jnp.ones(1))
            for share, piece in pieces(law)
        ]
    )


def _given_entries(
    names: Names, law: Distribution, x: Float[Array, " n"], known: Bool[Array, " n"]
) -> tuple[Likelihood, Distribution]:
    """For a law that is no mixture: the likelihood of the known entries, and its law given them.

    That law keeps all its entries, and the known ones mean nothing.
    """
    if law.discrete:
        values, weights = law.quadrature(1)
        fits = matches(jnp.where(known[None], values, 0), jnp.where(known, x, 0))
        mass = jnp.where(fits, weights, 0).sum()
        weights = jnp.where(fits | (mass == 0), weights, 0)
        return Likelihood(safe_log(mass), 0), Categorical(weights / weights.sum(), values)
    if isinstance(law, MultivariateNormal):
        log, mean, cov = conditioned(law.mean, law.cov, x, known)
        cov = jnp.where(known[:, None] | known[None], jnp.eye(len(x)), cov)
        return Likelihood(log, known.sum()), MultivariateNormal(mean, cov)
    if isinstance(law, LocationScale):
        logs = jnp.stack([law.entries(k).log_density(x[k]) for k in range(len(x))])
        return Likelihood(jnp.where(known, logs, 0).sum(), known.sum()), law
    raise ModelError(
        f"Some rows lack values of the shocks {names}, and a {type(law).__name__} does not give "
        "the law of some of them given the others. Supply them all, or state them as a "
        "MultivariateNormal and transform its values in `utility`."
    )


def _given_in_this_row(names: Names, law: Distribution, sometimes: State) -> Distribution:
    """A joint law, given those of its values that are not NaN. Rows differ in which those are."""
    x = calls.joined(names, {name: as_floats(sometimes.get(name, jnp.nan)) for name in names})
    if sometimes.keys().isdisjoint(names) or x.ndim != 1:
        return law
    known = ~jnp.isnan(x)
    parts = [
        (share, *_given_entries(names, piece, jnp.where(known, x, 1), known))
        for share, piece in pieces(law)
    ]
    if len(parts) == 1 and not law.discrete:
        return parts[0][2]
    terms, _ = mixed_terms([(share, likelihood) for share, likelihood, _ in parts])
    # If all is known, the law is not used, and any valid one will do.
    terms = jnp.where(known.all(), 1, terms)
    return Mixture(terms / jnp.where(terms.sum() > 0, terms.sum(), 1), [p[2] for p in parts])


@dataclasses.dataclass(frozen=True)
class Latent:
    """A case picks one atom or one component of every law. Cases are summed over exactly.

    `observed` holds shocks that are seen in every row. Those in `sometimes` may be NaN.
    """

    laws: Factors
    observed: State
    sometimes: State

    @classmethod
    def of(cls, laws: Factors, observed: State, sometimes: State) -> "Latent":
        rest = given(laws, observed).items()
        return cls(
            {n: _given_in_this_row(n, law, sometimes) for n, law in rest}, observed, sometimes
        )

    @property
    def size(self) -> int:
        return sum(map(_width, self.laws.values()))

    def chances(self) -> Float[Array, " cases"]:
        joint = jnp.ones(1)
        for law in self.laws.values():
            joint = jnp.outer(joint, _chances(law)).ravel()
        return joint

    def shocks(self, case: Int[Array, ""], normals: Normals) -> State:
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
        return calls.worst(*(law.status() for law in self.laws.values()))
