"""Rules of integration: Gauss quadrature, and pseudo- and quasi-random draws."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxddc._errors import ModelError, require_count
from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import Record, epsilon, is_array
from jaxddc._model.composite import dimension
from jaxddc._model.distributions import Distribution
from jaxddc._model.gauss_rules import Rule, product_rule

# Nodes per dimension for an integral of so many dimensions, where the user gives no number.
_DEFAULT_NODES = {1: 32, 2: 16, 3: 9, 4: 6, 5: 5, 6: 4}


class Quadrature(eqx.Module):
    """Each law's own Gauss rule with `n` nodes per dimension.

    By default 32 nodes for one dimension, 16 for two that are integrated jointly, and fewer
    beyond.
    """

    n: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.n is not None:
            require_count(self.n, f"{type(self).__name__}'s n")

    def _per_dimension(self, dimensions: int) -> int:
        """Returns the nodes in each dimension of an integral that has so many."""
        return self.n or _DEFAULT_NODES.get(dimensions, 3)

    def _nodes(self, law: Distribution, count: int) -> Rule:
        """Returns a law's nodes and weights, with `count` nodes in each dimension."""
        return law.quadrature(count)

    def _numbers_to_build(self, count: int) -> int:
        """Returns the memory that building the rule takes, as a count of numbers.

        A Gauss rule comes from the eigenvectors of a matrix with a row for each node.
        """
        return 5 * count**2


@functools.cache
def _strata(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the quantiles u and the weights of a stratified rule in one dimension.

    It is the midpoint rule in t, where u = Phi(3 Phi^-1(t)). That stretches the nodes into the
    tails, which then converge as fast as the middle.
    """
    from scipy.special import ndtr, ndtri

    z = ndtri((np.arange(count) + 0.5) / count)
    # Few nodes must be stretched less to have the right variance.
    stretch = min(3.0, 1 + np.log2(count) / 3)
    weights = np.exp((1 - stretch**2) * z**2 / 2)
    return ndtr(stretch * z), weights / weights.sum()


class Stratified(Quadrature):
    """About `n` nodes in all, spread through each law's quantiles: for kinks and thresholds.

    A Gauss rule spends most of its nodes in the tails. Here none carries more than about 3 / `n`
    of a law in one dimension.
    """

    n: int | None = eqx.field(static=True, default=256)

    def _per_dimension(self, dimensions: int) -> int:
        return max(2, round((self.n or 256) ** (1 / max(dimensions, 1))))

    def _nodes(self, law: Distribution, count: int) -> Rule:
        u, weights = product_rule([_strata(count)] * dimension(law), law.uniform_shape)
        return jax.vmap(lambda one: law.from_uniform(one))(jnp.minimum(u, 1 - epsilon())), weights

    def _numbers_to_build(self, count: int) -> int:
        return 5 * count


def require_key(key: Any) -> None:
    """Refuses anything but a JAX random key, typed or raw."""
    typed = is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and not (is_array(key) and key.dtype == np.uint32 and key.ndim):
        raise ModelError(f"Expected a JAX random key, such as jax.random.key(0), not {key!r}.")


def open_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Returns uniform draws that are never 0 or 1, where quantile functions are infinite."""
    return jnp.maximum(jax.random.uniform(key, shape, float), epsilon() / 2)


class Draws(eqx.Module):
    """A rule of `n` equally weighted draws, which all states and choices share."""

    n: int = eqx.field(static=True)
    key: PRNGKeyArray
    proposal: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)
    shock_proposal: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count(self.n, "The number of draws")
        require_key(self.key)

    @abc.abstractmethod
    def _uniforms(self, key: PRNGKeyArray, dimensions: int) -> Float[Array, "n dimensions"]:
        """Returns the rule's `n` points in the unit cube."""


class MonteCarlo(Draws):
    """`n` independent draws, fixed by `key` and shared by all states and choices.

    Args:
        n: The number of draws.
        key: A JAX random key. It is traced, so `vmap` over keys gives replications.
        proposal: For importance sampling, a function like `transition` that gives the law to
            draw from for some or all states. Weights are self-normalised.
        shock_proposal: The same for shocks: a function like `shocks`.
    """

    def _uniforms(self, key: PRNGKeyArray, dimensions: int) -> Array:
        return open_uniforms(key, (self.n, dimensions))


@functools.cache
def _sobol_cells(levels: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random_base2(levels)
    return np.rint(points * 2**levels).astype(np.int32)


class Sobol(Draws):
    """`n` Sobol points, scrambled by `key`; best with a power of 2. Arguments as `MonteCarlo`."""

    def _uniforms(self, key: PRNGKeyArray, dimensions: int) -> Array:
        # Owen's scramble: each node of a binary tree over (0, 1) swaps its halves or does not.
        levels = max(1, (self.n - 1).bit_length())
        cells = jnp.asarray(_sobol_cells(levels, dimensions)[: self.n])
        swap_key, jitter_key = jax.random.split(key)
        swaps = jax.random.bernoulli(swap_key, shape=(2**levels, dimensions)).astype(jnp.int32)
        depth = jnp.arange(levels, dtype=jnp.int32)[:, None, None]
        tree_nodes = (1 << depth) | (cells[None] >> (levels - depth))
        flips = jnp.take_along_axis(swaps[None], tree_nodes, axis=1) << (levels - 1 - depth)
        cells = cells ^ flips.sum(axis=0, dtype=jnp.int32)
        points = (cells.astype(float) + open_uniforms(jitter_key, cells.shape)) / 2**levels
        return jnp.minimum(points, 1 - epsilon())


Integration = Quadrature | Draws


class Stream(Record):
    """A rule of integration in one of its two uses: for next states or for shocks.

    Attributes:
        rule: The rule.
        number: Folded into the rule's key, so that the two uses have independent draws.
        proposal: Gives the laws to draw from, for importance sampling.
        emphasis: A weight on each draw. It is all ones, and is there to be differentiated: the
            derivative of a result in it is the influence of each draw on that result.
        refinement: A factor on a quadrature's nodes in each dimension.
        memory_limit: The method's limit, in GiB.
    """

    rule: Integration
    number: int = eqx.field(static=True)
    proposal: Callable[..., Any] | None = None
    emphasis: Float[Array, " n"] | None = None
    refinement: float = eqx.field(static=True, default=1)
    memory_limit: float | None = eqx.field(static=True, default=None)

    def nodes_per_dimension(self, dimensions: int) -> int:
        assert isinstance(self.rule, Quadrature)
        return math.ceil(self.refinement * self.rule._per_dimension(dimensions))

    def node_count(self, dimensions: int) -> int:
        """Returns the number of nodes for one law that has a density in so many dimensions."""
        if isinstance(self.rule, Quadrature):
            return self.nodes_per_dimension(dimensions) ** dimensions
        return self.rule.n if dimensions else 1

    def require_room(self, dimensions: int) -> None:
        """Refuses a rule whose nodes alone cannot fit in memory, before any is made."""
        count = self.node_count(dimensions)
        numbers = 4 * count * dimensions
        if isinstance(self.rule, Quadrature) and dimensions:
            numbers += self.rule._numbers_to_build(self.nodes_per_dimension(dimensions))
        what = f"A {type(self.rule).__name__} rule of {count:,} nodes"
        require_memory(numbers, what, "Use fewer nodes or draws", self.memory_limit)

    def uniforms(self, dimensions: int) -> Float[Array, "n dimensions"]:
        """Returns this stream's draws in the unit cube, which are the same at every call."""
        assert isinstance(self.rule, Draws)
        self.require_room(dimensions)
        return self.rule._uniforms(jax.random.fold_in(self.rule.key, self.number), dimensions)


def state_stream(rule: Integration, memory_limit: float | None = None) -> Stream:
    proposal = rule.proposal if isinstance(rule, Draws) else None
    return Stream(rule, 0, proposal, memory_limit=memory_limit)


def shock_stream(rule: Integration, memory_limit: float | None = None) -> Stream:
    proposal = rule.shock_proposal if isinstance(rule, Draws) else None
    return Stream(rule, 1, proposal, memory_limit=memory_limit)
