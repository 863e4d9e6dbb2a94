"""The distribution interface, and the laws that have a density."""

import abc
import copy
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxddc._errors import ModelError, Status, code_unless
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import epsilon
from jaxddc._model import beta, gauss_rules
from jaxddc._model.gauss_rules import Rule, product_rule
from jaxddc._model.monotone import log_tail_by_quantile
from jaxddc._numerics.linalg import cholesky, matmul


class Distribution(eqx.Module):
    """A probability law. Subclass it to write your own, declaring its parameters as fields.

    Only `from_uniform` is required. Add `quadrature` for a better rule than the default, and
    `log_density` for importance sampling, self-approximation and the likelihood of transitions.
    """

    @property
    def discrete(self) -> bool:
        """Whether `quadrature` lists the whole support, so that every method sums it exactly."""
        return False

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        """The shape of the uniforms that one draw takes."""
        return ()

    @abc.abstractmethod
    def from_uniform(self, u: Float[Array, "..."]) -> Array:
        """Returns one draw from uniforms on (0, 1). For a scalar law this is its quantile."""

    def quadrature(self, n: int) -> Rule:
        """Returns nodes (along the first axis) and weights that sum to 1, with `n` per dimension.

            E f(X) ~ sum over i of weights[i] * f(nodes[i])

        By default this is the Gauss-Legendre rule in the uniforms.
        """
        u, weights = product_rule(
            [gauss_rules.legendre(n)] * math.prod(self.uniform_shape), self.uniform_shape
        )
        return jax.vmap(lambda one: self.from_uniform(one))(u), weights

    def log_density(self, x: ArrayLike) -> Float[Array, ""]:
        """Returns the log density, or log probability, of one value."""
        raise ModelError(
            f"{type(self).__name__} has no log_density, which this method needs. Define it, or "
            "solve on a Sieve without a proposal."
        )

    def status(self) -> Int[Array, ""]:
        """Returns zero if the parameters are valid, or else the `Status` of their fault."""
        return jnp.int32(0)

    def _ends(self) -> tuple[Array, Array]:
        """Returns bounds on the values of a scalar law."""
        return as_floats(-jnp.inf), as_floats(jnp.inf)

    def _log_tail(self, x: Array, upper: Array) -> Float[Array, ""]:
        """Returns `log_tail` at a finite value. It is NaN for a law with no quantile function."""
        if math.prod(self.uniform_shape) != 1:
            return as_floats(jnp.nan)

        def quantile(u: Array) -> Array:
            return as_floats(self.from_uniform(u.reshape(self.uniform_shape)))

        return log_tail_by_quantile(quantile, lambda y: self.log_density(y), x, upper)


def as_floats(value: Any) -> Array:
    return jnp.asarray(value, float)


def log_tail(law: Distribution, x: Array, upper: Array) -> Float[Array, ""]:
    """Returns log P(X >= x) if `upper`, else log P(X <= x), for a scalar law that is no mixture."""
    logs = law._log_tail(jnp.where(jnp.isinf(x), 0, x), upper)
    return jnp.where(jnp.isinf(x), jnp.where((x < 0) == upper, 0, -jnp.inf), logs)


def log_mass_between(law: Distribution, low: Array, high: Array) -> Float[Array, ""]:
    """Returns log P(low <= X <= high), as a difference of the tails that keep the most digits."""
    upper = low > jax.lax.stop_gradient(law.from_uniform(jnp.full((), 0.5)))
    ends = jnp.where(upper, jnp.stack([low, high]), jnp.stack([high, low]))
    larger, smaller = jax.vmap(lambda x: log_tail(law, x, upper))(ends)
    empty = larger <= smaller
    gap = jnp.where(empty | jnp.isneginf(smaller), -1e3, smaller - larger)
    return jnp.where(empty, -jnp.inf, larger + jnp.log(-jnp.expm1(gap)))


def _shape(value: Any) -> tuple[int, ...]:
    return as_floats(value).shape


class LocationScale(Distribution):
    """The law of `loc + scale * z`, where a subclass describes the standard variable z.

        p(x) = p_z((x - loc) / scale) / scale

    Parameters that are arrays give an array of independent draws.
    """

    loc: Any = 0.0
    scale: Any = 1.0
    _RANGE: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    @abc.abstractmethod
    def _quantile(self, u: Array) -> Array:
        """Returns the quantile function of z."""

    @abc.abstractmethod
    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        """Returns a Gauss rule of `n` nodes for each of `count` independent entries of z."""

    @abc.abstractmethod
    def _log_density(self, z: Array) -> Array:
        """Returns the log density of z, within its support."""

    @abc.abstractmethod
    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        """Returns `log_tail` of z, at a value strictly within `_RANGE`."""

    def _supports(self, z: Array) -> Bool[Array, "..."]:
        return jnp.isfinite(z)

    def _spread(self, value: Any) -> Array:
        """Returns a parameter broadcast to the shape of one draw."""
        return jnp.broadcast_to(as_floats(value), self.uniform_shape)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(_shape(self.loc), _shape(self.scale))

    def from_uniform(self, u: Array) -> Array:
        return self._spread(self.loc) + self._spread(self.scale) * self._quantile(u)

    def quadrature(self, n: int) -> Rule:
        z, weights = product_rule(self._rules(n, math.prod(self.uniform_shape)), self.uniform_shape)
        return self._spread(self.loc)[None] + self._spread(self.scale)[None] * z, weights

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        scale = self._spread(self.scale)
        z = (as_floats(x) - self._spread(self.loc)) / scale
        inside = self._supports(z)
        logs = self._log_density(jnp.where(inside, z, 0.5)) - jnp.log(scale)
        return jnp.where(inside.all(), logs.sum(), jnp.where((scale > 0).all(), -jnp.inf, jnp.nan))

    def status(self) -> Array:
        scale = as_floats(self.scale)
        return code_unless(((scale >= 0) & jnp.isfinite(scale)).all(), Status.BAD_SCALE)

    def entries(self, index: Any) -> Self:
        """Returns the law of some of an array of independent draws."""
        part = copy.copy(self)
        for field in dataclasses.fields(self):
            object.__setattr__(part, field.name, self._spread(getattr(self, field.name))[index])
        return part

    def _ends(self) -> tuple[Array, Array]:
        low, high = (z if math.isinf(z) else self.loc + self.scale * z for z in self._RANGE)
        return as_floats(low), as_floats(high)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        z = (x - as_floats(self.loc)) / as_floats(self.scale)
        below, above = z <= self._RANGE[0], z >= self._RANGE[1]
        logs = self._log_standard_tail(jnp.where(below | above, 0.5, z), upper)
        return jnp.where(below | above, jnp.where(below == upper, 0, -jnp.inf), logs)


class Normal(LocationScale):
    """`Normal(loc=0, scale=1)`, where `scale` is the standard deviation.

    The density of z = (x - loc) / scale is exp(-z^2 / 2) / sqrt(2 pi).
    """

    def _quantile(self, u: Array) -> Array:
        return ndtri(u)

    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        return [gauss_rules.hermite(n)] * count

    def _log_density(self, z: Array) -> Array:
        return -0.5 * (z**2 + math.log(2 * math.pi))

    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        return log_ndtr(jnp.where(upper, -z, z))


class LogNormal(Normal):
    """`LogNormal(loc=0, scale=1)`: the exponential of `Normal(loc, scale)`.

    Its density is that normal's at log x, divided by x.
    """

    def from_uniform(self, u: Array) -> Array:
        return jnp.exp(super().from_uniform(u))

    def quadrature(self, n: int) -> Rule:
        nodes, weights = super().quadrature(n)
        return jnp.exp(nodes), weights

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        positive = as_floats(x) > 0
        logs = jnp.log(jnp.where(positive, x, 1.0))
        return jnp.where(positive.all(), super().log_density(logs) - logs.sum(), -jnp.inf)

    def _ends(self) -> tuple[Array, Array]:
        return as_floats(0), as_floats(jnp.inf)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        logs = super()._log_tail(jnp.log(jnp.where(x > 0, x, 1.0)), upper)
        return jnp.where(x > 0, logs, jnp.where(upper, 0, -jnp.inf))


class Gumbel(LocationScale):
    """`Gumbel(loc=0, scale=1)`, the type-I extreme value law, of mean `loc + 0.5772 * scale`.

    The CDF of z = (x - loc) / scale is exp(-exp(-z)).
    """

    def _quantile(self, u: Array) -> Array:
        return -jnp.log(-jnp.log(u))

    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        return [gauss_rules.gumbel(n)] * count

    def _log_density(self, z: Array) -> Array:
        return -z - jnp.exp(jnp.minimum(-z, 80.0))

    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        rate = jnp.exp(jnp.minimum(-z, 80.0))
        small, large = jnp.minimum(rate, 1e-3), jnp.clip(rate, 1e-3, 60.0)
        above = jnp.where(rate <= 1e-3, small**2 / 24 - small / 2 - z, jnp.log(-jnp.expm1(-large)))
        return jnp.where(upper, above, -rate)


class Exponential(LocationScale):
    """The exponential law with mean `scale` (not a rate), shifted by `loc`.

    The density of z = (x - loc) / scale is exp(-z), for z >= 0.
    """

    _RANGE = (0.0, math.inf)

    def __init__(self, scale: ArrayLike = 1.0, *, loc: ArrayLike = 0.0) -> None:
        self.scale, self.loc = scale, loc

    def _quantile(self, u: Array) -> Array:
        return -jnp.log1p(-u)

    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        return [gauss_rules.laguerre(n)] * count

    def _supports(self, z: Array) -> Array:
        return (z >= 0) & jnp.isfinite(z)

    def _log_density(self, z: Array) -> Array:
        return -z

    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        return jnp.where(upper, -z, jnp.log(-jnp.expm1(-z)))


class Uniform(LocationScale):
    """The uniform law from `low` to `high`."""

    _RANGE = (0.0, 1.0)

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self.loc, self.scale = low, jnp.subtract(as_floats(high), as_floats(low))

    def _quantile(self, u: Array) -> Array:
        return u

    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        return [gauss_rules.legendre(n)] * count

    def _supports(self, z: Array) -> Array:
        return (z >= 0) & (z <= 1)

    def _log_density(self, z: Array) -> Array:
        return jnp.zeros_like(z)

    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        return jnp.where(upper, jnp.log1p(-z), jnp.log(z))


class Beta(LocationScale):
    """The Beta law with shapes `a` and `b`, stretched over `loc` to `loc + scale`.

    The density of z = (x - loc) / scale is z^(a - 1) (1 - z)^(b - 1) / B(a, b).
    """

    a: Any = 1.0
    b: Any = 1.0
    _RANGE = (0.0, 1.0)

    def __init__(
        self, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self.a, self.b, self.loc, self.scale = a, b, loc, scale

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(super().uniform_shape, _shape(self.a), _shape(self.b))

    def _shapes(self) -> tuple[Array, Array]:
        """Returns the shapes, with 1 for any that `status` refuses, to keep slopes finite."""
        a, b = self._spread(self.a), self._spread(self.b)
        return jnp.where(a > 0, a, 1.0), jnp.where(b > 0, b, 1.0)

    def _quantile(self, u: Array) -> Array:
        return beta.quantile(*self._shapes(), u)

    def _rules(self, n: int, count: int) -> list[tuple[Any, Any]]:
        if all(isinstance(shape, int | float) and shape > 0 for shape in (self.a, self.b)):
            return [beta.constant_gauss_rule(self.a, self.b, n)] * count
        a, b = (shape.ravel() for shape in self._shapes())
        return [beta.gauss_rule(a[i], b[i], n) for i in range(count)]

    def _supports(self, z: Array) -> Array:
        return (z > 0) & (z < 1)

    def _log_density(self, z: Array) -> Array:
        a, b = self._shapes()
        return (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z) - beta.log_beta(a, b)

    def _log_standard_tail(self, z: Array, upper: Array) -> Array:
        return beta.log_tail(*self._shapes(), z, upper)

    def status(self) -> Array:
        a, b = self._spread(self.a), self._spread(self.b)
        valid = ((a > 0) & (b > 0) & jnp.isfinite(a + b)).all()
        return jnp.maximum(super().status(), code_unless(valid, Status.BAD_SCALE))


class MultivariateNormal(Distribution):
    """Jointly normal values with the given mean vector and covariance matrix.

    A draw is `mean + L @ z`, where z is standard normal and L is the Cholesky factor of `cov`.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]

    def __init__(self, mean: Any, cov: Any) -> None:
        self.mean, self.cov = as_floats(mean), as_floats(cov)
        if self.mean.ndim != 1 or self.cov.shape != self.mean.shape * 2:
            raise ModelError(
                "MultivariateNormal needs a mean of shape (n,) and a covariance of shape (n, n), "
                f"not {self.mean.shape} and {self.cov.shape}."
            )

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def _factor(self) -> Array:
        return cholesky((self.cov + self.cov.T) / 2)

    def from_uniform(self, u: Array) -> Array:
        return self.mean + matmul(self._factor(), ndtri(u))

    def quadrature(self, n: int) -> Rule:
        z, weights = product_rule([gauss_rules.hermite(n)] * len(self.mean), self.mean.shape)
        return self.mean[None] + matmul(z, self._factor().T), weights

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        """Returns the sum of log phi(z_k) - log L_kk, where z solves L z = x - mean."""
        factor, rest = self._factor(), as_floats(x) - self.mean
        total = jnp.zeros(())
        for k in range(len(rest)):
            z = rest[k] / factor[k, k]
            rest = rest - factor[:, k] * z
            total += Normal().log_density(z) - jnp.log(factor[k, k])
        return total

    def entries(self, index: Any) -> Distribution:
        """Returns the law of one coordinate, or of a vector of them."""
        if not np.ndim(index):
            return Normal(self.mean[index], jnp.sqrt(self.cov[index, index]))
        return MultivariateNormal(self.mean[index], self.cov[np.ix_(index, index)])

    def status(self) -> Array:
        size = jnp.sqrt(jnp.abs(jnp.diagonal(self.cov)))
        slack = epsilon() ** 0.5 * jnp.outer(size, size)
        symmetric = (jnp.abs(self.cov - self.cov.T) <= slack).all()
        definite = (jnp.diagonal(self._factor()) > 0).all()
        return code_unless(symmetric & definite, Status.BAD_COVARIANCE)
