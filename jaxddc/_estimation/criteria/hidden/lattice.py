"""The points that a hidden state's law is held on, and how a law is laid onto them.

A law becomes weights w_j on points h_j such that sum_j w_j g(h_j) is close to the mean of any
smooth g. A normal law that is wide beside the grid's step is weighted by its density. Any other is
replaced by nodes, each of which is shared among its neighbouring points by cubic interpolation.
Both are smooth in the parameters, and the second may give small negative weights.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from jaxddc._approximation.integration import Quadrature, Stratified, Stream
from jaxddc._approximation.nodes import Nodes, joint_nodes
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.hidden.scaled import Scaled
from jaxddc._jax.trees import constant, epsilon, select
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import pieces
from jaxddc._model.distributions import (
    Distribution,
    LogNormal,
    MultivariateNormal,
    Normal,
    as_floats,
)
from jaxddc._model.states import Continuous, Discrete, Domain, State, admit, admit_all
from jaxddc._model.tails import clipped_log_density

# In steps of the grid. A narrower normal law is interpolated; a wider one is summed on the grid
# itself, which is exact to about exp(-2 pi^2 width^2).
_NARROW, _WIDE = 0.6, 0.9


def _ends(domain: Continuous) -> tuple[float, float]:
    """Returns a state's bounds on the scale on which its points are evenly spaced."""
    ends = domain.low, domain.high
    return (math.log(ends[0]), math.log(ends[1])) if domain.scale == "log" else ends


def _log_standard(z: Array) -> Array:
    return -0.5 * (z**2 + math.log(2 * math.pi))


def _listed_nodes(names: Names, law: Distribution, count: int) -> Nodes:
    """Returns so many stratified nodes of a law, or all the values of a discrete one."""
    return joint_nodes({names: law}, [names], Stream(Stratified(count), 0), {}, True)


def _quantile_nodes(name: str, law: Distribution, count: int) -> Nodes:
    """Returns quantiles at evenly spaced normal scores, which reach as far out as data do."""
    from scipy.special import ndtr, ndtri

    scores = np.linspace(-1, 1, count) * -ndtri(1e3 * epsilon())
    weights = np.exp(-(scores**2) / 2)
    values = jax.vmap(lambda u: law.from_uniform(u))(constant(ndtr(scores)))
    return Nodes(
        {name: values}, constant(weights / weights.sum()), jnp.zeros(count, bool), law.status()
    )


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Every value of a discrete state, and `grid` evenly spaced ones of a continuous state."""

    domains: Mapping[str, Domain]
    grid: int

    def axis(self, name: str) -> np.ndarray:
        """Returns the points of one state."""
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

    @staticmethod
    def values(name: str, points: Array, known: State) -> Array:
        """Returns a state's values at some points. A known value takes the place of all of them."""
        return jnp.where(jnp.isnan(known[name]), points, known[name]) if name in known else points

    def points(self) -> dict[str, Array]:
        """Returns each state's value at every point, with the last state changing fastest."""
        grids = np.meshgrid(*map(self.axis, self.domains), indexing="ij")
        return {
            name: constant(x.ravel()) if x.dtype.kind == "f" else jnp.asarray(x.ravel())
            for name, x in zip(self.domains, grids, strict=True)
        }

    def index(self, values: Mapping[str, Array]) -> Int[Array, "..."]:
        """Returns the number of the point that has these places along the axes.

        A discrete state's place is its value.
        """
        pairs = zip(self.domains, self.shape, strict=True)
        return functools.reduce(lambda i, x: i * x[1] + values[x[0]], pairs, jnp.zeros((), int))

    def _taps(self, name: str, values: Array) -> tuple[Int[Array, "nodes taps"], Array]:
        """Returns the points that share each value, and their shares by Keys's (1981) cubic."""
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

    def _shared_out(self, names: Names, nodes: Nodes) -> tuple[Int[Array, " taps"], Array]:
        """Returns the points that some nodes fall on, and their weights there."""
        index, shares = jnp.zeros((1, 1), int), nodes.weights[:, None]
        for name in names:
            (own, parts), count = self._taps(name, nodes.values[name]), len(self.axis(name))
            index = (index[:, :, None] * count + own[:, None]).reshape(len(own), -1)
            shares = (shares[:, :, None] * parts[:, None]).reshape(len(own), -1)
        valid = admit_all({name: self.domains[name] for name in names}, nodes.values)[1]
        valid = (valid | (nodes.weights <= 8 * epsilon())).all() & (nodes.status == 0)
        return index.ravel(), shares.ravel() * jnp.where(valid, 1, jnp.nan)

    def _from_nodes(self, names: Names, nodes: Nodes) -> Float[Array, " values"]:
        """Returns the weights that some nodes put on the named states' points."""
        index, shares = self._shared_out(names, nodes)
        return jnp.zeros(math.prod(len(self.axis(name)) for name in names)).at[index].add(shares)

    def _of_normal(self, name: str, domain: Continuous, law: Normal) -> Scaled:
        """Returns the weights of a normal law. What falls beyond a bound ends on it.

        They pass smoothly from interpolated nodes, for a narrow law, to the density, for a wide
        one.
        """
        nodes = joint_nodes({(name,): law}, [(name,)], Stream(Quadrature(5), 0), {}, True)
        low, high = _ends(domain)
        step = (high - low) / (self.grid - 1)
        width = as_floats(law.scale) / step
        blend = jnp.clip((width - _NARROW) / (_WIDE - _NARROW), 0, 1)
        width, blend = jnp.where(blend > 0, width, 1), blend**2 * (3 - 2 * blend)
        z = (jnp.arange(self.grid) - (as_floats(law.loc) - low) / step) / width
        # The midpoint rule's sum beyond a cell's edge: Euler and Maclaurin's correction to the
        # tail's mass, in a form that stays positive far out.
        edges = jnp.stack([z[0], -z[-1]]) + 0.5 / width
        steepness = -edges * jnp.exp(_log_standard(edges) - log_ndtr(edges)) / width**2
        tails = log_ndtr(edges) - 3 * (jnp.sqrt(1 + steepness / 36) - 1)
        logs = jnp.concatenate([tails[:1], _log_standard(z[1:-1]) - jnp.log(width), tails[1:]])
        logs -= jnp.log(jnp.exp(logs).sum())
        narrow = (1 - blend) * self._from_nodes((name,), nodes)
        scale = jnp.where((blend > 0) & (narrow == 0), jax.lax.stop_gradient(logs), 0)
        return Scaled(blend * jnp.exp(logs - scale) + narrow, scale)

    def _of_piece(self, name: str, domain: Continuous, law: Distribution) -> Scaled:
        """Returns the weights of a law that is not a mixture."""
        if isinstance(law, Normal) and type(law) is (
            LogNormal if domain.scale == "log" else Normal
        ):
            return self._of_normal(name, domain, law)
        if law.discrete or law.uniform_shape:
            nodes = _listed_nodes((name,), law, 4 * self.grid)
        else:
            nodes = _quantile_nodes(name, law, 6 * self.grid)
        return Scaled.of(self._from_nodes((name,), nodes))

    def _of_scalar(self, name: str, law: Distribution, known: State) -> Scaled:
        """Returns the weights of any law of one continuous state.

        Where the state's value is known, the first point holds the density of that value.
        """
        domain = self.domains[name]
        assert isinstance(domain, Continuous)
        parts = [
            self._of_piece(name, domain, piece).times(Scaled.of(as_floats(share)))
            for share, piece in pieces(law)
        ]
        found = parts[0]
        if len(parts) > 1:
            found = jax.tree.map(lambda *x: jnp.stack(x), *parts).balanced().sum(0)
            found = found.times(Scaled.of(jnp.where(law.status() == 0, 1.0, jnp.nan)))
        if name not in known:
            return found
        is_known = ~jnp.isnan(known[name])
        value = jnp.where(is_known, known[name], (domain.low + domain.high) / 2)
        density = clipped_log_density(law, value, domain.low, domain.high)
        at_first = jnp.where(is_known & (jnp.arange(self.grid) == 0), density, -jnp.inf)
        return select(is_known, Scaled.from_logs(at_first), found)

    def _of_normals(self, names: Names, mean: Array, root: Array, known: State) -> Scaled:
        """Returns the weights of jointly normal states, each given those before it."""
        name, *others = names
        first = self._of_scalar(name, Normal(mean[0], root[0, 0]), known)
        if not others:
            return first

        def given(value: Array) -> Scaled:
            shifted = mean[1:] + root[1:, 0] * (value - mean[0]) / root[0, 0]
            return self._of_normals(tuple(others), shifted, root[1:, 1:], known)

        rest = jax.vmap(given)(self.values(name, constant(self.axis(name)), known))
        return jax.tree.map(jnp.ravel, first[:, None].times(rest))

    def _of_law(self, names: Names, law: Distribution, known: State) -> Scaled:
        """Returns the weights of one independent law, on the points of the states that it moves."""
        smooth = [isinstance(self.domains[name], Continuous) for name in names]
        if smooth == [True]:
            return self._of_scalar(names[0], law, known)
        if all(smooth) and type(law) is MultivariateNormal:
            return self._of_normals(names, law.mean, law._factor(), known)
        if not known.keys().isdisjoint(names):
            raise ModelError(
                f"The data have some values of {names}, whose joint law is not normal, so the "
                "filter cannot condition on them. Give each state a law of its own."
            )
        nodes = _listed_nodes(names, law, max(4 * self.grid, self.grid ** len(names), 1))
        return Scaled.of(self._from_nodes(names, nodes))

    def _own(self, factors: Factors) -> Factors:
        return {names: law for names, law in factors.items() if names[0] in self.domains}

    def _in_own_order(self, order: list[str], table: Array) -> Array:
        """Returns a flat table in the lattice's order, from one in another `order`."""
        table = table.reshape([len(self.axis(name)) for name in order])
        return jax.lax.transpose(table, [order.index(name) for name in self.domains]).ravel()

    def weights(self, factors: Factors, known: State) -> Scaled:
        """Returns the states' joint law, or NaN if a law is invalid or out of range.

        `known` holds the values of some continuous states, or NaN where they are not known.
        """
        own, joint = self._own(factors), Scaled.of(jnp.ones(1))
        for names, law in own.items():
            product = joint[:, None].times(self._of_law(names, law, known)[None])
            joint = jax.tree.map(jnp.ravel, product)
        order = [name for names in own for name in names]
        return jax.tree.map(functools.partial(self._in_own_order, order), joint)

    def scattered(self, factors: Factors) -> tuple[Int[Array, " taps"], Float[Array, " taps"]]:
        """Returns the joint law as a list of points and weights, short if it is discrete."""
        index, shares = jnp.zeros(1, int), jnp.ones(1)
        for names, law in self._own(factors).items():
            if law.discrete:
                places, weights = self._shared_out(names, _listed_nodes(names, law, 1))
            else:
                weights = self._of_law(names, law, {}).weights()
                places = jnp.arange(len(weights))
            shape = [len(self.axis(name)) for name in names]
            coordinates = dict(zip(names, jnp.unravel_index(places, shape), strict=True))
            offsets = self.index(dict.fromkeys(self.domains, jnp.zeros((), int)) | coordinates)
            index = (index[:, None] + offsets[None]).ravel()
            shares = jnp.outer(shares, weights).ravel()
        return index, shares
