"""A user's statistic as a function of the states and shocks alone.

A statistic may also read measurements, such as wages. Those are integrated out here, so that a
forecast need not know of them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._approximation.integration import Quadrature, Stratified, Stream
from jaxddc._approximation.nodes import joint_nodes
from jaxddc._bellman.decisions import Entries
from jaxddc._jax import programs
from jaxddc._jax.analyses.roughness import merged, readings
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.conditioning import covariates_in
from jaxddc._model.model import Model, seen_with
from jaxddc._model.states import State
from jaxddc._model.user_functions import call_user
from jaxddc._numerics.linalg import matmul

Statistic = Callable[[State, Array], Any]
# The chance that an agent is still followed next period, given the discrete states and the choice.
Staying = Callable[[State, Array], Float[Array, ""]]


def _rule(model: Model, program: programs.Program, read: list[str]) -> Quadrature:
    """Returns a rule for integrating a statistic over the measurements that it reads.

    Shocks blur a threshold in a measurement, so with them fewer nodes will do.
    """
    names = dict(zip(program.inputs, sorted(model.measurements), strict=True))
    found = merged(readings(programs.inlined(program), names))
    if (found.jumps | found.kinks).isdisjoint(read):
        return Quadrature(12 if len(read) == 1 else 6)
    return Stratified((64 if model.shocks else 1024) * len(read) ** 2)


def _over_measurements(
    model: Model, theta: PyTree, of: Entries, state: State, choice: Array
) -> Float[Array, " entries"]:
    """Returns each entry's mean over measurements, and then whether the choice leaves it blank."""
    absent = {name: jnp.asarray(np.nan, float) for name in model.measurements}
    program = programs.trace(lambda seen: of({**state, **seen}, choice), absent)
    read = [n for n, v in zip(sorted(absent), program.inputs, strict=True) if v in program.needed]
    if not read:
        values = program(absent)
        return jnp.concatenate([values, jnp.zeros_like(values)])
    applies = {name: jnp.asarray(seen_with(model, name))[choice] for name in read}
    laws: calls.Factors = {
        (name,): calls.measurement(model, name, theta, state, choice) for name in read
    }
    nodes = joint_nodes(laws, list(laws), Stream(_rule(model, program, read), 0), {}, scalar=True)
    seen = {name: jnp.where(applies[name], nodes.values[name], np.nan) for name in read}
    values = jax.vmap(lambda some: program(absent | some))(seen)
    blank = jnp.isnan(values).any(axis=0) & ~jnp.stack(list(applies.values())).all()
    invalid = jnp.stack([applies[name] & (laws[name,].status() > 0) for name in read]).any()
    means = matmul(nodes.weights, jnp.where(blank[None], 0, values))
    return jnp.concatenate([means + jnp.where(invalid, np.nan, 0), blank.astype(float)])


def entries_of(model: Model, theta: PyTree, statistic: Statistic | None) -> Entries:
    """Returns the statistic as a vector, which by default indicates the choice.

    With measurements it has twice as many entries, which `and_blanks` takes apart.
    """

    def plain(state: State, choice: Array) -> Array:
        if statistic is None:
            return jax.nn.one_hot(choice, len(model.choices), dtype=float)
        found = call_user("statistic", statistic, {**covariates_in(theta), **state}, choice)
        return jnp.asarray(found, float).ravel()

    if not model.measurements:
        return plain
    return lambda state, choice: shielded(
        lambda: _over_measurements(model, theta, plain, state, choice)
    )


def and_blanks(model: Model, sums: Array) -> tuple[Array, Array]:
    """Returns each entry's sum over those who have it, and the weight of those who do not."""
    if not model.measurements:
        return sums, jnp.zeros_like(sums)
    return sums[..., : sums.shape[-1] // 2], sums[..., sums.shape[-1] // 2 :]
