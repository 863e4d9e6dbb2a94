"""Unobserved types: a finite mixture of another criterion."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.cells import Members
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model.composite import safe_log
from jaxddc._support.errors import ModelError, suggestion
from jaxddc._support.trees import compiled, is_array, is_named_by, path_name

T = TypeVar("T")

# A log likelihood ratio whose square is finite in single precision too.
_LARGEST_GAIN = 30.0


@dataclasses.dataclass(frozen=True)
class Types:
    """Unobserved types: each individual keeps one of several parameter vectors for good.

    Args:
        varying: The entries of theta that have a leading axis with one value for each type.
        shares: The entry of theta that holds the types' probabilities.
    """

    varying: Sequence[str]
    shares: str = "shares"

    def __post_init__(self) -> None:
        names = (self.varying,) if isinstance(self.varying, str) else tuple(self.varying)
        object.__setattr__(self, "varying", names)


def with_shares(
    constraints: Mapping[str, T] | None, types: Types | None
) -> Mapping[str, T | str] | None:
    """The constraints, with the shares in a simplex unless the user says otherwise."""
    if types is None or not isinstance(constraints, Mapping | None):
        return constraints
    return {types.shares: "simplex", **(constraints or {})}


def split_types(types: Types, theta: PyTree) -> tuple[Array, Callable[[ArrayLike], PyTree]]:
    """The shares, and a function from a type's number to its parameters."""
    leaves = {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(theta)}
    for name in (*types.varying, types.shares):
        if not any(is_named_by(label, name) for label in leaves):
            raise ModelError(
                f"Types names {name!r}, which is no parameter; {suggestion(name, leaves)}"
            )
    shares = leaves.get(types.shares)
    varying = {
        x
        for x, leaf in leaves.items()
        if is_array(leaf) and any(is_named_by(x, n) for n in types.varying)
    }
    for label in (types.shares, *varying):
        if np.ndim(shares) != 1 or np.shape(leaves.get(label))[:1] != np.shape(shares):  # type: ignore[arg-type]
            raise ModelError(
                f"{label!r} needs a leading axis with one entry for each type's share."
            )

    def of_type(number: ArrayLike) -> PyTree:
        return jax.tree.map_with_path(
            lambda path, leaf: jnp.asarray(leaf)[number] if path_name(path) in varying else leaf,
            theta,
        )

    return jnp.asarray(shares), of_type


def of_one_type(types: Types | None, theta: PyTree) -> PyTree:
    """Parameters of the shapes that the model's functions see."""
    return theta if types is None else split_types(types, theta)[1](0)


class Mixture(Criterion):
    """Its terms are the individuals' log likelihoods, over all types."""

    inner: Criterion
    types: Types
    members: Members
    individuals: int = eqx.field(static=True)
    type_count: int = eqx.field(static=True)

    def by_type(
        self, theta: PyTree, guess: Guess | None
    ) -> tuple[Float[Array, "types 1"], Float[Array, "types individuals"], Array | None]:
        """The shares, and each type's log likelihood for each individual."""
        shares, of_type = split_types(self.types, theta)
        terms, unknowns = jax.vmap(
            lambda number, own: self.inner.terms(of_type(number), own)[:2],
            (0, guess and type(guess)(0, None)),
        )(jnp.arange(len(shares)), guess)
        sums = jnp.zeros((len(shares), self.individuals))
        sums = sums.at[:, self.members.individual].add(terms[:, self.members.cell])
        valid = (shares >= 0).all() & (jnp.abs(shares.sum() - 1) < 1e-5)
        return (shares / shares.sum())[:, None], jnp.where(valid, sums, jnp.nan), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        shares, logs, unknowns = self.by_type(theta, guess)
        total = jax.nn.logsumexp(safe_log(shares) + logs, axis=0)
        # The log of an empty type's share has no slope, but the likelihood does have one.
        gains = jnp.where((shares == 0) & jnp.isfinite(total)[None], logs - total[None], -jnp.inf)
        ratios = jnp.exp(jnp.minimum(gains, _LARGEST_GAIN))
        return Terms(total + jnp.log1p((shares * ratios).sum(axis=0)), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        inner = self.inner.unknowns()
        return inner and (self.type_count, *inner)

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        of_type = split_types(self.types, theta)[1]
        for number in range(self.type_count):
            yield from self.inner.parts(of_type(number))


@compiled
def posterior(mixture: Mixture, theta: PyTree) -> Float[Array, "individuals types"]:
    shares, logs, _ = mixture.by_type(theta, None)
    return jax.nn.softmax(safe_log(shares) + logs, axis=0).T
