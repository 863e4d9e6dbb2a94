"""Working out, while a program is traced, the parts of it that none of its arguments reach.

This is for speed. A transition that reads no parameter becomes a NumPy table, which no solve has to
build again, and whose pattern of zeros lets a solver choose a sparse factorisation.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from jaxddc._jax.caches import WeakCache
from jaxddc._jax.programs.equations import Body, Operand, acts, body_of
from jaxddc._jax.programs.evaluation import evaluate
from jaxddc._jax.programs.propagation import Analysis, propagate
from jaxddc._jax.programs.simplification import inlined

# The source of whatever is known only when the program runs.
LATER = -1

Sources = frozenset[int]

_RESULTS: WeakCache[PyTree] = WeakCache()


class _SourcesRead(Analysis[Sources]):
    """The sources that a variable is computed from."""

    def join(self, facts: Iterable[Sources]) -> Sources:
        return frozenset[int]().union(*facts)

    def of_constant(self, operand: Operand, value: Any) -> Sources:
        return frozenset([LATER] if isinstance(value, jax.core.Tracer) else [])


def sources(body: Body, of_inputs: list[Sources]) -> Callable[[Operand], Sources]:
    """Returns a function that gives the union of the sources of the inputs that a value reads.

    If the program has a side effect or a callback, no part of it can be worked out early.
    """
    if any(map(acts, body.equations)):
        return lambda operand: frozenset([LATER]).union(*of_inputs)
    return propagate(body, _SourcesRead(), of_inputs)


def digest(array: Any) -> Hashable:
    """Returns a short key that is equal only for arrays with the same type, shape and entries."""
    if isinstance(array, range):
        return array
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return str(array.dtype), digest(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _setting_key(value: Any) -> Hashable:
    """Returns a key for an equation's parameter. One that cannot be compared equals no other."""
    if hasattr(value, "eqns"):
        return fingerprint(body_of(value))
    if type(value) is tuple:
        return tuple(map(_setting_key, value))
    return object() if callable(value) or not isinstance(value, Hashable) else value


def fingerprint(body: Body) -> Hashable:
    """Returns a key that is equal only for programs that compute the same.

    It holds no function of the user's, so it keeps none alive.
    """
    body = inlined(body)
    steps: list[Hashable] = []

    def record(equation: JaxprEqn, operands: list[Hashable]) -> list[Hashable]:
        settings = _setting_key(tuple(equation.params.items()))
        steps.append((equation.primitive, settings, *operands))
        return [(len(steps), place, v.aval) for place, v in enumerate(equation.outvars)]

    inputs = [(number, variable.aval) for number, variable in enumerate(body.inputs)]
    outputs = evaluate(body, inputs, record, lambda operand, value: (digest(value), operand.aval))
    return *steps, *outputs


def right_now(function: Callable[[], PyTree], owner: Any, key: Hashable) -> PyTree:
    """Returns a function's results as NumPy arrays, even while another program is being traced.

    They are kept under `key` while the owner lives. The function must read no tracer.
    """

    def known() -> PyTree:
        return function()

    def compute() -> PyTree:
        # A closed choice may well give NaN.
        with jax.core.eval_context(), jax.debug_nans(False):
            return jax.device_get(jax.jit(known)())

    return _RESULTS.get([owner], key, compute)
