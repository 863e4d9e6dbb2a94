"""What the analyses read off a trace, above all for an operation that they do not know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.scipy import linalg, special

import jaxddc as ddc
from jaxddc._approximation.chebyshev_sums import chebyshev_sums
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._jax import programs
from jaxddc._jax.analyses.clipping import clipped
from jaxddc._jax.analyses.dependence import only_copies
from jaxddc._jax.analyses.linearity import Form, forms
from jaxddc._jax.analyses.switches import is_elementwise, is_smooth
from jaxddc._jax.devices import once
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.programs.propagation import Analysis, propagate, through
from tests.helpers import close
from tests.user_functions import own_forward_rule, own_reverse_rule

_stairs = Primitive("stairs")
_stairs.def_impl(jnp.floor)
_stairs.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stairs, mlir.lower_fun(jnp.floor, multiple_results=False))
batching.defvectorized(_stairs)
stairs = _stairs.bind

X = np.array([0.3, 0.6])


def _matrix(x):
    return jnp.eye(2) + jnp.outer(x, x)


SMOOTH = {
    "special": lambda x: (
        special.gammaln(x) + special.digamma(x) + special.erfinv(x) + special.i0e(x)
    ),
    "incomplete": lambda x: special.betainc(2.0, 3.0, x) + special.gammainc(2.0, x),
    "overflow guards": lambda x: jax.nn.softplus(x) + jax.nn.softmax(x) + special.ndtr(x),
    "elementary": lambda x: jnp.log2(x) + jnp.arctan2(x, 2.0) + jnp.polyval(jnp.ones(3), x),
    "solve": lambda x: jnp.linalg.solve(_matrix(x), x) + linalg.cholesky(_matrix(x))[0],
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(_matrix(x)),
    "gather and scatter": lambda x: jnp.tile(x, 2)[np.array([1, 2])].at[np.array([0])].add(x[1]),
    "cumulative": lambda x: jnp.cumsum(x) + jnp.cumprod(x) + jnp.convolve(x, x, "same"),
    "scan": lambda x: jax.lax.scan(lambda total, row: (total * row, total), 1.0, x)[1],
    "own rules": lambda x: own_forward_rule(x) + own_reverse_rule(x, 2.0),
    "ours": lambda x: shielded(lambda: chebyshev_sums(3, once(x), x)),
}
ROUGH = {
    "unknown": stairs,
    "unknown in a call": jax.jit(stairs),
    "unknown in a loop": lambda x: jax.lax.map(stairs, x),
    "largest two": lambda x: jax.lax.top_k(x, 2)[0],
    "search": lambda x: jnp.searchsorted(jnp.arange(3.0), x),
}


@pytest.mark.parametrize("name", SMOOTH | ROUGH)
def test_only_what_is_known_to_be_smooth_is_read_so(name):
    assert is_smooth(programs.trace((SMOOTH | ROUGH)[name], X)) == (name in SMOOTH)


def test_an_unknown_operation_has_no_property_that_could_be_exploited():
    program = programs.trace(stairs, X)
    assert forms(program) == [Form.OTHER]
    assert not is_elementwise(program) and not only_copies(program)
    assert clipped(programs.trace(lambda x: jnp.exp(jnp.minimum(x[0], 1)), X))
    assert not clipped(programs.trace(lambda x: stairs(jnp.minimum(x[0], 1)), X))


def test_a_model_with_an_unknown_operation_is_solved_as_one_with_a_jump():
    def default(function):
        model = ddc.Model(
            {"x": ddc.Continuous(-3, 3)},
            ("in", "out"),
            lambda state, theta: jnp.array([function(state["x"]), 1.0]),
            lambda state, choice, theta: {"x": ddc.Normal(0.5 * state["x"], 0.3)},
            0.9,
        )
        return repr(Ladder(model, {}).default())

    assert default(stairs) == default(jnp.floor) != default(jnp.sin)


def test_a_kink_shows_through_a_mutable_array():
    def function(x):
        store = jax.new_ref(jnp.zeros(2))
        store[...] = x
        return jnp.abs(store[...])

    assert not is_smooth(programs.trace(function, X))


class _Steps(Analysis):
    """The most sines on any way to a variable, up to five."""

    def join(self, facts):
        return max(facts, default=0)

    def of_results(self, equation, operands):
        if equation.primitive.name == "sin":
            return [min(operands[0] + 1, 5)]
        return through(equation, self, operands)


def test_facts_pass_through_calls_branches_and_loops():
    def function(x):
        return (
            *jax.jit(lambda x: (x + 1, jnp.sin(x)))(x),
            jax.lax.cond(x > 0, lambda: jnp.sin(jnp.sin(x)), lambda: x),
            jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=9)[0],
            jax.lax.while_loop(lambda y: jnp.sin(x) > y, lambda y: y + 1, 0.0),
        )

    program = programs.trace(function, 0.5)
    assert list(map(propagate(program, _Steps(), [0]), program.outputs)) == [0, 1, 2, 5, 1]


def test_simplifying_keeps_values_and_side_effects():
    calls = []

    def function(x):
        for _ in range(2):
            jax.debug.callback(lambda: calls.append(1))
        return jax.jit(jnp.sin)(x) + jnp.sin(x) * jnp.cos(X[0]), 1 / (x * 0.0), 1 / (x * -0.0)

    program = programs.without_repeats(programs.inlined(programs.trace(function, 0.5)))
    program = programs.hoisted(program)
    names = [equation.primitive.name for equation in program.equations]
    assert (names.count("sin"), names.count("cos")) == (1, 0)
    close(np.array(program(0.5)), [np.sin(0.5) * (1 + np.cos(X[0])), np.inf, -np.inf], atol=1e-15)
    jax.effects_barrier()
    assert len(calls) == 2
