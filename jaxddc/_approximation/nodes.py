"""Turning laws into finitely many weighted points, so that E g(x) is a sum of w_j g(x_j)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation.integration import Draws, Quadrature, Stream
from jaxddc._errors import ModelError, Status, code_unless, suggestion
from jaxddc._jax.nan_safe import shielded, with_finite_slope
from jaxddc._jax.trees import epsilon
from jaxddc._model import calls
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import continuous_log_density, dimension, draw, pieces
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, domains
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import State, admit_all, any_beyond_bounds


class Nodes(NamedTuple):
    """Weighted points, and which of them are atoms of their law.

    While laws are being combined, the arrays have two leading axes: the draw, and the points that
    go with each draw. A quadrature counts as one draw.
    """

    values: dict[str, Array]
    weights: Float[Array, " nodes"]
    on_atom: Bool[Array, " nodes"]
    status: Int[Array, ""]


def normalised(log_weights: Float[Array, " n"], stream: Stream) -> tuple[Array, Bool[Array, ""]]:
    """Returns self-normalised weights of mean 1, before emphasis, and whether any was positive."""
    top = jax.lax.stop_gradient(log_weights.max())
    found = jnp.isfinite(top)
    weights = jnp.exp(jnp.where(found, log_weights - top, 0))
    return weights / jnp.average(weights, weights=stream.emphasis), found


def _law_nodes(
    law: Distribution, proposal: Distribution | None, stream: Stream, source: Any
) -> tuple[Array, Array, Array, Array]:
    """Returns one law's values, weights, flags for atoms, and status.

    `source` is the number of nodes of a quadrature, or the uniforms behind draws. Atoms are always
    listed exactly.
    """
    parts, status = [], law.status()
    smooth = [(share, piece) for share, piece in pieces(law) if not piece.discrete]
    for share, piece in pieces(law):
        if piece.discrete:
            values, weights = piece.quadrature(source if isinstance(source, int) else 1)
            parts.append((values[None], share * weights[None], True))
        elif isinstance(stream.rule, Quadrature):
            values, weights = stream.rule._nodes(piece, source)
            parts.append((values[None], share * weights[None], False))
        elif proposal is None:
            values = jax.vmap(functools.partial(draw, piece))(source)
            parts.append((values[:, None], share * jnp.ones((len(values), 1)), False))
    if proposal is not None and smooth:
        values = jax.vmap(functools.partial(draw, proposal))(source)
        log_ratios = jax.vmap(
            lambda x: continuous_log_density(law, x) - continuous_log_density(proposal, x)
        )
        ratios = log_ratios(values)
        weights, found = normalised(ratios, stream)
        parts.append((values[:, None], sum(share for share, _ in smooth) * weights[:, None], False))
        status = calls.worst(
            status,
            proposal.status(),
            code_unless(found, Status.BAD_PROPOSAL),
            code_unless(~jnp.isnan(ratios).any(), Status.BAD_DENSITY),
        )
    draws = max(len(values) for values, _, _ in parts)

    def side_by_side(arrays: list[Array]) -> Array:
        return jnp.concatenate([jnp.broadcast_to(a, (draws, *a.shape[1:])) for a in arrays], axis=1)

    if len({values.shape[2:] for values, _, _ in parts}) > 1:
        raise ModelError("The components of a Mixture must all give values of one shape.")
    flags = [jnp.full(weights.shape, flag) for _, weights, flag in parts]
    return (
        side_by_side([values for values, _, _ in parts]),
        side_by_side([weights for _, weights, _ in parts]),
        side_by_side(flags),
        status,
    )


def _combine(first: Nodes, second: Nodes) -> Nodes:
    """Returns the joint nodes of two independent laws.

    Their draws are paired one to one, and their other points are combined in every way.
    """
    weights = first.weights[:, :, None] * second.weights[:, None, :]

    def spread(array: Array, new_axis: int) -> Array:
        event = array.shape[2:]
        full = jnp.broadcast_to(jnp.expand_dims(array, new_axis), (*weights.shape, *event))
        return full.reshape(len(weights), -1, *event)

    return Nodes(
        {name: spread(value, 2) for name, value in first.values.items()}
        | {name: spread(value, 1) for name, value in second.values.items()},
        weights.reshape(len(weights), -1),
        spread(first.on_atom, 2) | spread(second.on_atom, 1),
        calls.worst(first.status, second.status),
    )


def joint_nodes(
    factors: Factors, keys: Sequence[Names], stream: Stream, proposals: Factors, scalar: bool
) -> Nodes:
    """Returns the joint nodes of the independent laws that `keys` names.

    Each law has uniforms of its own, which do not depend on which of the others are asked for.
    """
    for key, proposal in proposals.items():
        if key not in factors:
            raise ModelError(f"A proposal names the unknown {key}; {suggestion(key, factors)}")
        if any(piece.discrete for _, piece in pieces(proposal)):
            raise ModelError(f"The proposal for {key} must have a density, and no atoms.")
    widths = {
        k: 0 if law.discrete else dimension(proposals.get(k, law)) for k, law in factors.items()
    }
    stream.require_room(sum(widths[key] for key in keys))
    drawn = isinstance(stream.rule, Draws) and any(widths[key] for key in keys)
    uniforms, each = stream.uniforms(sum(widths.values())) if drawn else None, []
    for key in keys:
        source: int | Array = 1
        if isinstance(stream.rule, Quadrature):
            source = stream.nodes_per_dimension(sum(widths[k] for k in keys))
        elif uniforms is not None and widths[key]:
            start = sum(list(widths.values())[: list(widths).index(key)])
            source = uniforms[:, start : start + widths[key]]
        values, *rest = _law_nodes(factors[key], proposals.get(key), stream, source)
        each.append(Nodes(calls.by_name(key, values, 2, scalar), *rest))
    joint = functools.reduce(_combine, each)
    weights = joint.weights
    if len(weights) > 1:
        weights = weights if stream.emphasis is None else weights * stream.emphasis[:, None]
        weights = weights / weights.sum()
    return Nodes(
        {name: value.reshape(-1, *value.shape[2:]) for name, value in joint.values.items()},
        jnp.where(joint.status == 0, weights, 1 / weights.size).ravel(),
        joint.on_atom.ravel(),
        joint.status,
    )


def _proposals(stream: Stream, theta: PyTree, state: State, *choice: Array) -> Factors:
    """Returns the laws that the user's proposal gives at this state, if there is one."""
    if stream.proposal is None:
        return {}
    return calls.as_factors(
        "proposal", calls.call_at("proposal", stream.proposal, theta, state, *choice)
    )


def shock_nodes(
    model: Model, theta: PyTree, stream: Stream, state: State, seen: Seen = NOTHING_SEEN
) -> Nodes:
    """Returns the nodes of all the shocks, conditional on those that are `seen`."""

    def evaluate() -> Nodes:
        factors, status = seen.laws(calls.shocks(model, theta, state))
        stated = _proposals(stream, theta, state)
        proposals = {key: law for key, law in stated.items() if seen.values.keys().isdisjoint(key)}
        nodes = joint_nodes(factors, list(factors), stream, proposals, scalar=False)
        return nodes._replace(
            values=seen.filled(nodes.values), status=calls.worst(nodes.status, status)
        )

    return shielded(evaluate)


def next_states(
    model: Model, theta: PyTree, stream: Stream, state: State, choice: Array, keys: Sequence[Names]
) -> tuple[Nodes, Float[Array, ""]]:
    """Returns the next values of the states in `keys`, and the chance that a bound stops them.

    A node beyond a bound is moved onto it.
    """

    def evaluate() -> Nodes:
        factors = calls.transition(model, theta, state, choice)
        proposals = _proposals(stream, theta, state, choice)
        return joint_nodes(factors, keys, stream, proposals, scalar=True)

    # A closed choice's move may have infinite derivatives. They are made finite here, since they
    # will have multiplied the values before the choice is known to be closed.
    nodes = jax.tree.map(with_finite_slope, shielded(evaluate))
    moved = {name: domains(model, after_move=True)[name] for name in nodes.values}
    values, legitimate = admit_all(moved, nodes.values)
    outside = any_beyond_bounds(moved, nodes.values)
    harmless = (legitimate | (nodes.weights <= 8 * epsilon())).all()
    status = calls.worst(nodes.status, code_unless(harmless, Status.BAD_NEXT_STATE))
    return nodes._replace(values=values, status=status), jnp.where(outside, nodes.weights, 0).sum()
