"""The self-approximating method's random design, and its weights.

With draws x_j from a density q, and a transition with the density f,

    E[v(x') | x, d] = sum of w_j v(x_j), with w_j proportional to f(x_j | x, d) / q(x_j).

Only values at the draws enter, so no basis is needed.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._approximation.axes import DrawAxis
from jaxddc._approximation.bases import Bounds
from jaxddc._approximation.integration import Quadrature, Stream, state_stream
from jaxddc._approximation.nodes import next_states, normalised
from jaxddc._approximation.state_scales import Ruler
from jaxddc._errors import ModelError, Status, code_unless, suggestion
from jaxddc._jax.nan_safe import shielded, with_finite_slope
from jaxddc._model import calls
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import Transformed, continuous_log_density, dimension, draw, pieces
from jaxddc._model.distributions import Distribution, Uniform
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import Continuous, State, admit

# Gauss nodes for a state with a density while another state sits on an atom.
_NODES_BESIDE_ATOM = 4


def _even_law(domain: Continuous) -> Distribution:
    """Returns the law that is uniform over a state's bounds, on that state's scale."""
    if domain.scale == "linear":
        return Uniform(domain.low, domain.high)
    return Transformed(Uniform(math.log(domain.low), math.log(domain.high)), jnp.exp)


def draw_axis(bounds: Bounds, sampler: Factors, stream: Stream) -> DrawAxis:
    """Returns draws of the continuous states from the sampler's laws, or else uniform ones."""
    named = [name for key in sampler for name in key]
    for name in named:
        if name not in bounds:
            raise ModelError(
                f"The sampler names {name!r}, no continuous state; {suggestion(name, bounds)}"
            )
    if any(piece.discrete for law in sampler.values() for _, piece in pieces(law)):
        raise ModelError("The sampler's laws must have densities, and no atoms.")
    laws = {(n,): _even_law(d) for n, d in bounds.items() if n not in named} | dict(sampler)

    def one(uniforms: Array) -> tuple[dict[str, Array], Array]:
        point: dict[str, Array] = {}
        log_density = jnp.zeros(())
        for key, law in laws.items():
            value, uniforms = draw(law, uniforms), uniforms[dimension(law) :]
            point |= calls.by_name(key, value, 0, scalar=True)
            log_density += jnp.where(law.status() == 0, continuous_log_density(law, value), jnp.nan)
        return point, log_density

    draws, log_density = jax.vmap(one)(stream.uniforms(sum(map(dimension, laws.values()))))
    within = {name: admit(domain, draws[name])[0] for name, domain in bounds.items()}
    return DrawAxis(tuple(bounds), len(log_density), len(log_density), draws, within, log_density)


def weights_on_draws(
    model: Model,
    theta: PyTree,
    stream: Stream,
    axis: DrawAxis,
    state: State,
    choice: Array,
    keys: Sequence[Names],
) -> tuple[Float[Array, " draws"], Int[Array, ""]]:
    """Returns the probability of moving to each draw, and the move's status.

    The part of the move that has a density gets self-normalised importance weights. The rest, and
    all of a move whose support holds no draw, goes to the nearest draws.
    """
    if any(name not in axis.names for key in keys for name in key):
        raise ModelError(
            "SelfApproximating cannot weigh a joint law of discrete and continuous states. Give "
            "them separate laws, or use a Sieve."
        )
    has_atoms: list[bool] = []

    def log_ratios() -> Array:
        factors = calls.transition(model, theta, state, choice)
        has_atoms.extend(piece.discrete for key in keys for _, piece in pieces(factors[key]))

        def at(point: State) -> Array:
            return sum(
                (continuous_log_density(factors[k], calls.joined(k, point)) for k in keys),
                jnp.zeros(()),
            )

        return jax.vmap(at)(axis.draws) - axis.log_density

    ratios = with_finite_slope(shielded(log_ratios))
    # A draw of no emphasis is one that a jackknife leaves out.
    absent = 0.0 if stream.emphasis is None else jnp.where(stream.emphasis == 0, jnp.inf, 0)
    weights, found = normalised(ratios - absent, stream)
    weights = weights if stream.emphasis is None else weights * stream.emphasis
    weights = weights / weights.sum()

    rule = Quadrature(_NODES_BESIDE_ATOM if len(keys) > 1 and any(has_atoms) else 1)
    nodes, _ = next_states(model, theta, state_stream(rule), state, choice, keys)
    units = {name: Ruler(domain).to_unit for name, domain in continuous_states(model).items()}
    distances = sum(
        (unit(nodes.values[name])[:, None] - unit(axis.within_bounds[name])[None]) ** 2
        for name, unit in units.items()
    )
    moved = jnp.where(nodes.on_atom | ~found, nodes.weights, 0)
    weights = (
        ((1 - moved.sum()) * weights)
        .at[jnp.argmin(distances + jnp.reshape(absent, (1, -1)), axis=1)]
        .add(moved)
    )
    return weights, calls.worst(
        nodes.status, code_unless((ratios < jnp.inf).all(), Status.BAD_DENSITY)
    )
