"""The points that a hidden state's law is held on, and how a law is laid onto them."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxddc._bellman.nodes import Nodes, joint_nodes
from jaxddc._bellman.rules import Quadrature, Stratified, Stream
from jaxddc._model.calls import Factors, Names
from jaxddc._model.distributions import Distribution, LogNormal, Normal, as_floats
from jaxddc._model.states import Continuous, Discrete, Domain, admit, admit_all
from jaxddc._support.trees import constant, epsilon

# In steps of the grid. A narrower normal law is interpolated; a wider one is summed on the grid
# itself, which is exact to about exp(-2 pi^2 width^2).
_NARROW, _WIDE = 0.6, 0.9


def _ends(domain: Continuous) -> tuple[float, float]:
    ends = domain.low, domain.high
    return (math.log(ends[0]), math.log(ends[1])) if domain.scale == "log" else ends


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Every value of a discrete state, and `grid` evenly spaced ones of a continuous state."""

    domains: Mapping[str, Domain]
    grid: int

    def axis(self, name: str) -> np.ndarray:
        if isinstance(domain := self.domains[name], Discrete):
            return np.arange(domain.n)
        spaced = np.geomspace if domain.scale == "log" else np.linspace
        return spaced(domain.low, domain.high, self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.axis(name)) for name in self.domains)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self) -> dict[str, Array]:
        grids = np.meshgrid(*map(self.axis, self.domains), indexing="ij")
        return {
            name: constant(x.ravel()) if x.dtype.kind == "f" else jnp.asarray(x.ravel())
            for name, x in zip(self.domains, grids, strict=True)
        }

    def index(self, values: Mapping[str, Array]) -> Int[Array, "..."]:
        """Of discrete states' values."""
        pairs = zip(self.domains, self.shape, strict=True)
        return functools.reduce(lambda i, x: i * x[1] + values[x[0]], pairs, jnp.zeros((), int))

    def _taps(self, name: str, values: Array) -> tuple[Int[Array, "nodes taps"], Array]:
        """The points that share each value, and their shares, by Keys's (1981) cubic."""
        domain = self.domains[name]
        values = admit(domain, values)[0]
        if isinstance(domain, Discrete):
            return values[:, None], jnp.ones((len(values), 1))
        (low, high), last = _ends(domain), self.grid - 1
        place = ((jnp.log(values) if domain.scale == "log" else values) - low) * (
            last / (high - low)
        )
        left = jnp.clip(jnp.floor(place), 0, last - 1).astype(int)
        t = place - left
        a, b = -t * (1 - t) ** 2 / 2, 1 + t**2 * (1.5 * t - 2.5)
        c, d = t * (0.5 + t * (2 - 1.5 * t)), -(t**2) * (1 - t) / 2
        # A point beyond an end is the parabola through the three within it.
        below, above = jnp.where(left == 0, a, 0), jnp.where(left == last - 1, d, 0)
        shares = [
            a - below + above,
            b + 3 * (below - above),
            c - 3 * (below - above),
            d + below - above,
        ]
        return jnp.clip(left[:, None] + jnp.arange(-1, 3)[None], 0, last), jnp.stack(shares, axis=1)

    def _from_nodes(self, names: Names, nodes: Nodes) -> Float[Array, " values"]:
        index, shares, size = jnp.zeros((1, 1), int), nodes.weights[:, None], 1
        for name in names:
            (own, parts), count = self._taps(name, nodes.values[name]), len(self.axis(name))
            index = (index[:, :, None] * count + own[:, None]).reshape(len(own), -1)
            shares, size = (shares[:, :, None] * parts[:, None]).reshape(len(own), -1), size * count
        valid = admit_all({name: self.domains[name] for name in names}, nodes.values)[1]
        valid = (valid | (nodes.weights <= 8 * epsilon())).all() & (nodes.status == 0)
        return jnp.zeros(size).at[index].add(shares) * jnp.where(valid, 1, jnp.nan)

    def _of_normal(self, domain: Continuous, law: Normal, narrow: Array) -> Float[Array, " grid"]:
        """What falls beyond a bound ends on it, as in the model."""
        low, high = _ends(domain)
        step = (high - low) / (self.grid - 1)
        width = as_floats(law.scale) / step
        blend = jnp.clip((width - _NARROW) / (_WIDE - _NARROW), 0, 1)
        width = jnp.where(blend > 0, width, 1)
        z = (jnp.arange(self.grid) - (as_floats(law.loc) - low) / step) / width
        inner = jnp.exp(-(z[1:-1] ** 2) / 2) / (width * math.sqrt(2 * math.pi))
        # The midpoint rule's sum beyond a cell's edge, by Euler and Maclaurin.
        edges = jnp.stack([z[0], -z[-1]]) + 0.5 / width
        tails = ndtr(edges) + edges * jnp.exp(-(edges**2) / 2) / (
            24 * width**2 * math.sqrt(2 * math.pi)
        )
        wide = jnp.concatenate([jnp.maximum(tails[:1], 0), inner, jnp.maximum(tails[1:], 0)])
        blend = blend**2 * (3 - 2 * blend)
        return blend * wide / wide.sum() + (1 - blend) * narrow

    def _of_law(self, names: Names, law: Distribution) -> Float[Array, " values"]:
        domain = self.domains[names[0]]
        kind = LogNormal if getattr(domain, "scale", None) == "log" else Normal
        is_normal = isinstance(domain, Continuous) and type(law) is kind and len(names) == 1
        # The laws of discrete states list their own points, whatever the rule.
        count = max(4 * self.grid, self.grid ** len(names), 1)
        rule = Quadrature(5) if is_normal else Stratified(count)
        found = self._from_nodes(
            names, joint_nodes({names: law}, [names], Stream(rule, 0), {}, True)
        )
        if is_normal and isinstance(domain, Continuous) and isinstance(law, Normal):
            return self._of_normal(domain, law, found)
        return found

    def weights(self, factors: Factors) -> Float[Array, " points"]:
        """The joint law of the lattice's states. NaN if a law is invalid or leaves its range."""
        own = {names: law for names, law in factors.items() if names[0] in self.domains}
        joint = functools.reduce(jnp.kron, (self._of_law(*x) for x in own.items()), jnp.ones(1))
        order = [name for names in own for name in names]
        joint = joint.reshape([len(self.axis(name)) for name in order])
        return jax.lax.transpose(joint, [order.index(name) for name in self.domains]).ravel()
