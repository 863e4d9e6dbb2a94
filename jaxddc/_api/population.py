"""A population: one member for each row of covariates and each unobserved type.

A member is a solution, or the parameters that it would be solved at. Queries, simulations,
forecasts, likelihoods and moments all reach the members through the maps here. An agent belongs to
the row that has the agent's covariates, and to each type with that type's share.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._api.batch_indexing import S, situation_of, split_batch
from jaxddc._jax.chunks import map_chunks, map_rows, map_solves, row_count
from jaxddc._jax.trees import select
from jaxddc._model import calls
from jaxddc._model.conditioning import OfType, situated
from jaxddc._model.states import State
from jaxddc._model.types import Types, of_type, type_count
from jaxddc._numerics.linalg import einsum

T = TypeVar("T")
Member = TypeVar("Member")
People = dict[str, Array]

# Working out one row costs about as much as copying so many numbers.
_COST_OF_ROW = 64


@dataclasses.dataclass(frozen=True)
class Population(Generic[Member]):
    """Members in a grid. Without covariates it has one row, and without types one column.

    Attributes:
        parts: The arrays in which members differ, with leading axes for the rows and the types.
        member: Makes a member from its own parts.
        shape: The numbers of rows and of types.
        covariates: The values in each row.
        shares: Gives the probability of each type from an agent's first row of data.
    """

    parts: PyTree
    member: Callable[[PyTree], Member]
    shape: tuple[int, int]
    covariates: Mapping[str, Array]
    shares: Callable[[State], Float[Array, " types"]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _flat(self) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), self.parts)

    def places(self) -> tuple[Int[Array, " members"], Int[Array, " members"]]:
        """Returns each member's row and type, in the order that `map` takes them."""
        return jnp.divmod(jnp.arange(self.size), self.shape[1])

    def __iter__(self) -> Iterator[Member]:
        for place in np.ndindex(self.shape):
            yield self.member(jax.tree.map(operator.itemgetter(place), self.parts))

    def map(self, work: Callable[..., T], *own: PyTree, together: int | None = None) -> T:
        """Stacks `work(member, *own)` over the members, each of which has a slice of `own`.

        So many go `together` under `vmap`; by default as many as memory allows.
        """

        def of_one(given: tuple[PyTree, ...]) -> T:
            return work(self.member(given[0]), *given[1:])

        every = self._flat(), *own
        if self.size == 1:
            return jax.tree.map(lambda x: x[None], of_one(jax.tree.map(lambda x: x[0], every)))
        if together is None:
            return map_solves(of_one, every)
        return map_chunks(jax.vmap(of_one), every, together)

    def rows_of(self, people: People) -> tuple[Int[Array, " agents"], Bool[Array, " agents"]]:
        """Returns the row that has each agent's covariates, and whether there is such a row."""
        if self.covariates.keys().isdisjoint(people):
            return jnp.zeros(row_count(people), int), jnp.ones(row_count(people), bool)
        return _find(self.covariates, people)

    def shares_of(self, people: People) -> Float[Array, "agents types"]:
        """Returns each agent's probability of each type, or NaN if those do not sum to 1."""
        first = {name: x[0] for name, x in self.covariates.items()}
        return map_rows(lambda row: self.shares(first | row), dict(people))

    def by_row(self, work: Callable[[Member, PyTree], T], rows: Array, data: PyTree) -> T:
        """Gives each agent's data to every type of the agent's row. Results are by agent and type.

        `work` takes a member and the data of some agents, and returns results by agent.
        """

        def of_row(parts: PyTree, some: PyTree) -> T:
            row = dataclasses.replace(
                self, parts=jax.tree.map(lambda x: x[None], parts), shape=(1, self.shape[1])
            )
            return jax.tree.map(lambda x: x.swapaxes(0, 1), row.map(lambda one: work(one, some)))

        return _by_own(of_row, self.parts, self.shape[0], rows, data)

    def by_member(
        self,
        work: Callable[[Member, PyTree], T],
        rows: Array,
        types: Array,
        data: PyTree,
        periods: int,
    ) -> T:
        """Gives each agent's data to one member, which follows the agent for so many periods."""
        index = rows * self.shape[1] + types
        return _by_own(
            lambda parts, some: work(self.member(parts), some),
            self._flat(),
            self.size,
            index,
            data,
            periods,
        )

    def total(self, work: Callable[[Member, People, Array], Array], people: People) -> Array:
        """Sums `work(member, people, weights)`, which is linear in the weights, over everyone.

        It is NaN if some agent's covariates have no row.
        """
        (rows, found), shares = self.rows_of(people), self.shares_of(people)
        if are_few(self.parts, self.shape[0]):
            parts = self.map(
                lambda one, row, kind: work(
                    one, people, jnp.where(rows == row, shares[:, kind], 0)
                ),
                *self.places(),
            ).sum(axis=0)
        else:
            each = self.by_row(lambda one, own: work(one, own, jnp.ones(1))[None], rows, people)
            parts = einsum("ak,ak...->...", shares, each)
        return jnp.where(found.all(), 1, jnp.nan) * parts


def of_parameters(
    theta: PyTree, types: Types | None, covariates: Mapping[str, Array] | None = None
) -> Population[PyTree]:
    """Returns the parameters of every type, beside each row of covariates if there are any."""
    covariates = dict(covariates or {})
    shape = row_count(covariates) if covariates else 1, type_count(types, theta) if types else 1
    spread = {name: jnp.broadcast_to(x[:, None], shape) for name, x in covariates.items()}

    def member(own: tuple[Array, dict[str, Array]]) -> PyTree:
        parameters = theta if types is None else of_type(types, theta, own[0])
        return situated(parameters, own[1])

    def shares(row: State) -> Array:
        return jnp.ones(1) if types is None else calls.type_shares(types, theta, row)

    numbers = np.broadcast_to(np.arange(shape[1]), shape)
    return Population((numbers, spread), member, shape, covariates, shares)


def of_solutions(batch: S) -> Population[S]:
    """Returns the solutions of a batch whose only axes are those of covariates and of types."""
    situation, axes = situation_of(batch), batch.status.ndim
    rows = len(batch.status) if situation.has_rows else 1
    shape, (leaves, rebuild) = (rows, batch.status.size // rows), split_batch(batch)

    def shares(row: State) -> Array:
        if not isinstance(situation, OfType) or not axes:
            return jnp.ones(1)
        every = calls.type_shares(situation.types, situation.theta, row)
        # A batch may hold only some of the types, and in any order.
        held = every[jnp.reshape(situation.number, shape)[0]]
        return held / held.sum()

    parts = [jnp.reshape(leaf, (*shape, *leaf.shape[axes:])) for leaf in leaves]
    covariates = {n: jnp.reshape(x, (rows, -1))[:, 0] for n, x in situation.covariates.items()}
    return Population(parts, rebuild, shape, covariates, shares)


def _find(
    known: Mapping[str, Array], wanted: Mapping[str, Array]
) -> tuple[Int[Array, " wanted"], Bool[Array, " wanted"]]:
    """Returns the place of each wanted row among the known ones, and whether it is there."""
    keys = [jnp.concatenate([known[n], wanted[n]], dtype=float) for n in known]
    count, places = len(next(iter(known.values()))), jnp.arange(len(keys[0]))
    # Among equals the known come first, so each wanted row follows its match.
    order = jax.lax.sort((*jax.lax.stop_gradient(keys), places), num_keys=len(keys) + 1)[-1]
    latest = order[jax.lax.cummax(jnp.where(order < count, places, 0))]
    index = jnp.zeros_like(order).at[order].set(jnp.minimum(latest, count - 1))[count:]
    return index, jnp.stack([key[index] == key[count:] for key in keys]).all(axis=0)


def are_few(parts: PyTree, count: int, periods: int = 1) -> bool:
    """Whether so many members are few enough for each to work on all the agents.

    The alternative is to copy each agent's own member, which costs more if members are large.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(parts)) // count
    return count <= max(2, size // (periods * _COST_OF_ROW))


def _by_own(
    work: Callable[[PyTree, PyTree], T],
    parts: PyTree,
    count: int,
    index: Int[Array, " agents"],
    data: PyTree,
    periods: int = 1,
) -> T:
    """Applies `work` to each agent's data, with the slice of the parts at that agent's index.

    If the slices are few, each works on all agents, who then keep the results of their own.
    """

    def own(number: Array | int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[number], parts)

    def of_agent(pair: tuple[Array, PyTree]) -> T:
        found = work(own(pair[0]), jax.tree.map(lambda x: x[None], pair[1]))
        return jax.tree.map(lambda x: x[0], found)

    def fill(so_far: T, number: Array) -> tuple[T, None]:
        return jax.vmap(select)(index == number, work(own(number), data), so_far), None

    if count == 1 or not len(index):
        return work(own(0), data)
    if not are_few(parts, count, periods):
        return map_rows(of_agent, (index, data))
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: work(own(0), data)))
    return jax.lax.scan(jax.checkpoint(fill), empty, jnp.arange(count))[0]
