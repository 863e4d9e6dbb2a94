"""A more accurate scheme for a model with controls, to judge a given one by."""

import dataclasses
import math

from jaxtyping import PyTree

from jaxddc._approximation.cubics import is_cubic
from jaxddc._approximation.integration import Draws, Quadrature, Stratified, Stream
from jaxddc._approximation.ladder.defaults import resolve
from jaxddc._approximation.ladder.finer import grown, more_draws
from jaxddc._approximation.methods import Scheme
from jaxddc._model.analysis import shock_dimensions, traits
from jaxddc._model.model import Model, continuous_states


def _finer_stream(stream: Stream, dimensions: int) -> Stream:
    """Every node may take a search, so these grow less than they do without controls."""
    if not dimensions:
        return stream
    count = stream.node_count(dimensions)
    if isinstance(stream.rule, Draws) and (dimensions > 1 or stream.proposal):
        return more_draws(stream, max(256, 2 * count))
    if dimensions == 1 or isinstance(stream.rule, Stratified):
        return Stream(Stratified(max(48, 3 * count // 2 + 1)), stream.number)
    own = stream.nodes_per_dimension(dimensions)
    return Stream(Quadrature(own + math.ceil(own / 2 / dimensions)), stream.number)


def at_least_usual(model: Model, theta: PyTree, scheme: Scheme) -> Scheme:
    """With the default's splines, unless its own are such and have as many points."""
    bounds, usual = continuous_states(model), resolve(model, theta, None).basis
    if usual is None or scheme.basis is None:
        return scheme
    enough = scheme.basis._payoff_count(bounds) >= usual._payoff_count(bounds)
    keeps = enough and is_cubic(scheme.basis, bounds)
    return scheme if keeps else dataclasses.replace(scheme, basis=usual)


def finer_with_controls(model: Model, theta: PyTree, scheme: Scheme) -> Scheme:
    found, bounds = traits(model, theta), continuous_states(model)
    if scheme.basis is not None and bounds:
        scheme = dataclasses.replace(scheme, basis=grown(scheme.basis, bounds))
    growth = 2 if len(model.controls) == 1 else 1.5
    return dataclasses.replace(
        at_least_usual(model, theta, scheme),
        states=_finer_stream(scheme.states, sum(law.dimensions for law in found.moves)),
        shocks=_finer_stream(scheme.shocks, shock_dimensions(found)),
        search=max(round(growth * scheme.search) - 1, resolve(model, theta, None).search),
    )
