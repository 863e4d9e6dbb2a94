"""Traced functions, and the three tools that every analysis and rewrite of one is written on.

JAX traces a function into a list of equations, each of which applies one primitive operation to
some variables. `equations` reads that form, and `primitives` holds the names of the operations.

- `evaluation` runs the equations in order, and lets a rule decide what each one gives.
- `propagation` carries facts, such as "depends on the state", from the inputs to every variable.
- `simplification` opens calls, merges repeated work, drops unused work, and splits off the work
  that does not depend on some inputs.

Code outside `_jax` uses only the names below, and treats a `Variable` as an opaque label.
"""

from jaxddc._jax.programs.equations import Variable, is_float, size_of
from jaxddc._jax.programs.program import Program, hoist, keys_read, trace
from jaxddc._jax.programs.simplification import hoisted, inlined, without_repeats

__all__ = [
    "Program",
    "Variable",
    "hoist",
    "hoisted",
    "inlined",
    "is_float",
    "keys_read",
    "size_of",
    "trace",
    "without_repeats",
]
