"""The laws of the shocks when the values of some are seen: p(rest | seen), and p(seen)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._model.calls import Factors, Names, joined
from jaxddc._model.composite import (
    Categorical,
    Likelihood,
    Mixture,
    likelihood_of,
    log_mixed,
    matches,
    mixed_terms,
    pieces,
)
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    MultivariateNormal,
    Normal,
    as_floats,
)
from jaxddc._model.normal_tails import conditioned
from jaxddc._support.errors import ModelError


def _split(
    names: Names, law: Distribution, seen: Mapping[str, Array]
) -> tuple[Likelihood, Distribution]:
    """The likelihood of what is seen of a law that is no mixture, and the law of the rest."""
    known = np.array([name in seen for name in names])
    here, rest = np.flatnonzero(known), np.flatnonzero(~known)
    # The law of one name gives a number, and not a vector of one.
    kept = rest if len(rest) > 1 else int(rest[0])
    x = jnp.stack([as_floats(seen.get(name, 0)) for name in names])
    if law.discrete:
        values, weights = law.quadrature(1)
        marginal = likelihood_of(Categorical(weights, values[:, here]), x[here])
        fitting = jnp.where(matches(values[:, here], x[here]), weights, 0)
        # If nothing fits, this law gets no weight, and any valid one can stand in.
        fitting = jnp.where(fitting.sum() > 0, fitting, weights)
        return marginal, Categorical(fitting / fitting.sum(), values[:, kept])
    if isinstance(law, MultivariateNormal):
        log, mean, cov = conditioned(law.mean, law.cov, x, known)
        if len(rest) == 1:
            return Likelihood(log, len(here)), Normal(mean[kept], jnp.sqrt(cov[kept, kept]))
        return Likelihood(log, len(here)), MultivariateNormal(mean[rest], cov[np.ix_(rest, rest)])
    if isinstance(law, LocationScale):
        return likelihood_of(law.entries(here), x[here]), law.entries(kept)
    raise ModelError(
        f"Of the shocks {names}, only {tuple(names[k] for k in here)} are seen, and a "
        f"{type(law).__name__} does not give the law of the rest given those. Supply them all, or "
        "state them as a MultivariateNormal and transform its values in `utility`."
    )


def _conditional(names: Names, law: Distribution, seen: Mapping[str, Array]) -> Distribution:
    parts = [(share, *_split(names, piece, seen)) for share, piece in pieces(law)]
    if len(parts) == 1 and not law.discrete:
        return parts[0][2]
    terms, _ = mixed_terms([(share, likelihood) for share, likelihood, _ in parts])
    return Mixture(terms / jnp.where(terms.sum() > 0, terms.sum(), 1), [p[2] for p in parts])


def given(laws: Factors, seen: Mapping[str, Array]) -> Factors:
    """The laws of the shocks that are not in `seen`, conditional on those that are.

    A law that is wholly seen is left out, whatever its value. If the part that is seen of a joint
    law is impossible, the rest has no law, and its `status` reports bad probabilities.
    """
    found: Factors = {}
    for names, law in laws.items():
        if rest := tuple(name for name in names if name not in seen):
            found[rest] = law if rest == names else _conditional(names, law, seen)
    return found


def log_density_of_seen(laws: Factors, seen: Mapping[str, Array]) -> Float[Array, ""]:
    """The marginal log density, or log probability, of the shocks in `seen`."""
    total = jnp.zeros(())
    for names, law in laws.items():
        if all(name in seen for name in names):
            log = law.log_density(joined(names, {name: jnp.asarray(seen[name]) for name in names}))
        elif any(name in seen for name in names):
            log = log_mixed([(w, _split(names, piece, seen)[0]) for w, piece in pieces(law)])
        else:
            continue
        total += log + jnp.where(law.status() == 0, 0, jnp.nan)
    return total
