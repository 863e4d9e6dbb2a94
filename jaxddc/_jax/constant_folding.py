"""Working out, while a program is traced, the parts of it that none of its arguments reach."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import PyTree

from jaxddc._jax import programs
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.programs import Program
from jaxddc._jax.trees import is_traced

# The source of whatever is known only when the program runs.
LATER = -1

Sources = frozenset[int]

_RESULTS: WeakCache[PyTree] = WeakCache()


def sources(program: Program, of_inputs: Mapping[Var, Sources]) -> Callable[[Any], Sources]:
    """For any variable, the union of the sources of the inputs that it is computed from."""
    later = frozenset([LATER])
    found = dict(of_inputs) | {v: later for v, x in program.constants.items() if is_traced(x)}

    def of(atom: Any) -> Sources:
        return frozenset() if isinstance(atom, Literal) else found.get(atom, frozenset())

    if any(map(programs.acts, program.equations)):
        return lambda atom: later.union(*found.values())
    for equation in program.equations:
        found.update(dict.fromkeys(equation.outvars, frozenset().union(*map(of, equation.invars))))
    return of


def digest(array: Any) -> Hashable:
    if isinstance(array, range):
        return array
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return str(array.dtype), digest(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def fingerprint(program: Program) -> Hashable:
    """Equal only for programs that compute the same. It holds no function of the user's."""
    program = programs.inlined(program)
    names: dict[Var, Hashable] = {v: number for number, v in enumerate(program.inputs)}
    names |= {variable: digest(value) for variable, value in program.constants.items()}

    def name(atom: Any) -> Hashable:
        return (digest(atom.val) if isinstance(atom, Literal) else names[atom]), atom.aval

    def setting(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return fingerprint(programs.opened(value))
        if type(value) is tuple:
            return tuple(map(setting, value))
        return object() if callable(value) or not isinstance(value, Hashable) else value

    steps = []
    for equation in program.equations:
        settings = setting(tuple(equation.params.items()))
        steps.append((equation.primitive, settings, *map(name, equation.invars)))
        names |= {variable: (len(steps), place) for place, variable in enumerate(equation.outvars)}
    return *steps, *map(name, program.outputs)


def right_now(function: Callable[[], PyTree], owner: Any, key: Hashable) -> PyTree:
    """The results as NumPy arrays, kept under `key` while the owner lives. It reads no tracer."""

    def known() -> PyTree:
        return function()

    def evaluate() -> PyTree:
        # A closed choice may well give NaN.
        with jax.core.eval_context(), jax.debug_nans(False):
            return jax.device_get(jax.jit(known)())

    return _RESULTS.get([owner], key, evaluate)
