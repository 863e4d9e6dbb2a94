"""Conditions the law of the shocks on those whose values are seen.

    p(shocks) = p(seen) * p(rest | seen)

A likelihood multiplies by the first factor, and integrates the choice's probability over the
second.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._errors import ModelError, Status, code_unless
from jaxddc._model.calls import Factors, Names, by_name, joined
from jaxddc._model.composite import (
    Categorical,
    Likelihood,
    Mixture,
    Transformed,
    as_law,
    log_mixed,
    matches,
    mixed_terms,
    pieces,
    safe_log,
)
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    MultivariateNormal,
    as_floats,
)
from jaxddc._model.normal_tails import conditioned

Known = Bool[Array | np.ndarray, "..."]


def _can_condition(law: Distribution) -> bool:
    """Returns whether the law of some entries given the others is known in closed form."""
    return all(
        piece.discrete
        or isinstance(piece, MultivariateNormal | LocationScale)
        or (isinstance(piece, Transformed) and piece.acts_by_entry())
        for _, piece in pieces(law)
    )


def _updated(piece: Distribution, x: Array, known: Known) -> tuple[Likelihood, Distribution]:
    """Returns the likelihood of the `known` entries of `x`, and the law of the others given them.

    The piece must be no mixture. The law that is returned keeps all entries, but its known ones
    mean nothing.
    """
    if piece.discrete:
        values, weights = piece.quadrature(1)
        fitting = jnp.where(matches(jnp.where(known[None], values, x[None]), x), weights, 0)
        # If nothing fits, this piece gets no weight, and any valid law can stand in.
        shares = jnp.where(fitting.sum() > 0, fitting, weights)
        return Likelihood(safe_log(fitting.sum()), 0), Categorical(shares / shares.sum(), values)
    if isinstance(piece, MultivariateNormal):
        log, mean, cov = conditioned(piece.mean, piece.cov, x, known)
        cov = jnp.where(known[:, None] | known[None, :], jnp.eye(len(x)), cov)
        return Likelihood(log, known.sum()), MultivariateNormal(mean, cov)
    if isinstance(piece, Transformed):
        roots, law = piece.preimage(x), piece.flattened()
        found, base = _updated(law.base, roots.low, known)
        change = jnp.where(known, jnp.where(roots.possible, -roots.log_slope, -jnp.inf), 0)
        return found._replace(log=found.log + change.sum()), Transformed(base, law.fn)
    assert isinstance(piece, LocationScale)
    logs = [jnp.where(known[k], piece.entries(k).log_density(x[k]), 0) for k in np.ndindex(x.shape)]
    return Likelihood(jnp.stack(logs).sum(), known.sum()), piece


def _marginal(piece: Distribution, kept: np.ndarray | int) -> Distribution:
    """Returns the law of some entries of a law that `_updated` gave, or of a mixture of such."""
    if isinstance(piece, Mixture):
        return Mixture(piece.weights, [_marginal(each, kept) for each in piece.components])
    if isinstance(piece, Categorical):
        return Categorical(piece.probs, piece.values[:, kept])
    assert isinstance(piece, LocationScale | MultivariateNormal | Transformed)
    return piece.entries(kept)


def _conditional(law: Distribution, x: Array, known: Known) -> tuple[Array, Distribution]:
    """Returns the log density of the `known` entries, and the law given them, mixtures included.

    By Bayes' rule, each piece's new share is proportional to its share times its likelihood. An
    impossible `x` gives a law with a bad status.
    """
    parts = [(share, *_updated(piece, x, known)) for share, piece in pieces(law)]
    likelihoods = [(share, likelihood) for share, likelihood, _ in parts]
    # The entries of these laws have a conditional law whatever the others are.
    if isinstance(law, LocationScale | MultivariateNormal):
        return log_mixed(likelihoods), parts[0][2]
    terms = mixed_terms(likelihoods)[0]
    shares = terms / jnp.where(terms.sum() > 0, terms.sum(), 1)
    return log_mixed(likelihoods), Mixture(shares, [piece for _, _, piece in parts])


def _partly_seen(
    names: Names, law: Distribution, seen: Mapping[str, Array]
) -> tuple[Array, Distribution]:
    """Returns the log density of the names that are seen, and the law of the others given them."""
    known = np.array([name in seen for name in names])
    if not _can_condition(law):
        raise ModelError(
            f"Of the shocks {names}, only {tuple(name for name in names if name in seen)} are "
            f"seen, and a {type(law).__name__} does not give the law of the rest given those. "
            "Supply them all, or state them as a MultivariateNormal and transform its values in "
            "`utility`."
        )
    x = jnp.stack([as_floats(seen.get(name, 0)) for name in names])
    log, updated = _conditional(law, x, known)
    rest = np.flatnonzero(~known)
    # The law of one name gives a number, and not a vector of one.
    return log, _marginal(updated, rest if len(rest) > 1 else int(rest[0]))


def given(laws: Factors, seen: Mapping[str, Array]) -> Factors:
    """Returns the laws of the shocks that are not in `seen`, conditional on those that are.

    A law that is wholly seen is left out, whatever its value. If the part that is seen of a joint
    law is impossible, the rest has no law, and its `status` reports bad probabilities.
    """
    found: Factors = {}
    for names, law in laws.items():
        if rest := tuple(name for name in names if name not in seen):
            found[rest] = law if rest == names else _partly_seen(names, law, seen)[1]
    return found


def log_density_of_seen(laws: Factors, seen: Mapping[str, Array]) -> Float[Array, ""]:
    """Returns the marginal log density, or log probability, of the shocks in `seen`."""
    total = jnp.zeros(())
    for names, law in laws.items():
        if all(name in seen for name in names):
            log = law.log_density(joined(names, {name: jnp.asarray(seen[name]) for name in names}))
        elif any(name in seen for name in names):
            log = _partly_seen(names, law, seen)[0]
        else:
            continue
        total += log + jnp.where(law.status() == 0, 0, jnp.nan)
    return total


class Seen(NamedTuple):
    """The values of some shocks, which are integers only where they serve as indices.

    With `known`, which has the shapes of `values`, an entry is seen only where that is true.
    """

    values: dict[str, Array]
    known: dict[str, Array] | None = None

    def laws(self, stated: Factors) -> tuple[Factors, Int[Array, ""]]:
        """Returns laws for all the shocks, given what is seen, and a status.

        Draws from them are right once they are `filled`.
        """
        possible = self._indices_are_atoms(stated)
        if self.known is None:
            found = given(stated, self.values) | {(n,): as_law(x) for n, x in self.values.items()}
            return found, code_unless(possible, Status.BAD_STATE)
        found = dict(stated)
        for names, law in stated.items():
            x = joined(names, {name: as_floats(self.values.get(name, 0)) for name in names})
            known = joined(names, {name: self.known.get(name, jnp.array(False)) for name in names})
            if x.size == 1 or self.values.keys().isdisjoint(names):
                continue
            # A law that is wholly seen stays as it is, so its value need not be a possible one.
            known &= ~known.all()
            if _can_condition(law):
                found[names] = _conditional(law, x, known)[1]
            else:
                possible &= ~known.any()
        return found, code_unless(possible, Status.BAD_STATE)

    def _indices_are_atoms(self, stated: Factors) -> Bool[Array, ""]:
        """Returns whether each seen shock that serves as an index is a value of its law.

        JAX would take an index beyond a table for the table's last, so this must be checked.
        """
        possible = jnp.ones((), bool)
        for names, law in stated.items():
            for name in self.values.keys() & names if law.discrete else ():
                if jnp.issubdtype((value := self.values[name]).dtype, jnp.integer):
                    atoms = by_name(names, law.quadrature(1)[0], 1, scalar=False)[name]
                    unseen = False if self.known is None else ~self.known[name]
                    possible &= ((atoms == value[None]).any(axis=0) | unseen).all()
        return possible

    def filled(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Returns draws from `laws`, along the first axis, with the values that are seen put in."""
        return dict(draws) | {
            name: jnp.where(known[None], self.values[name][None], draws[name])
            for name, known in (self.known or {}).items()
        }


NOTHING_SEEN = Seen({})
