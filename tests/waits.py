"""Counting the times that a GPU would wait for the host: at each `cond`, and each test of a loop
whose length is not known."""

import jax

from jaxddc._jax import programs
from jaxddc._jax.programs import equations
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.simplification import pruned


def _may_wait(equation):
    inner = equations.at_any_depth([equation])
    return any(each.primitive.name in ("while", "cond") for each in inner)


def _while(equation, operands):
    test, body, of_test, of_step, carry = equations.while_parts(equation)

    def going(carried):
        return evaluate(test, [*operands[of_test], *carried])[0]

    def step(state):
        new, waits = _run(body, [*operands[of_step], *state[0]])
        # Under vmap there is a test for each row, and those that have ended keep their values.
        own = going(state[0])
        kept = [
            jax.lax.select(jax.lax.broadcast_in_dim(own, a.shape, range(own.ndim)), a, b)
            for a, b in zip(map(jax.numpy.asarray, new), state[0], strict=True)
        ]
        return kept, state[1] + waits + 1

    return jax.lax.while_loop(lambda state: going(state[0]).any(), step, (operands[carry], 1))


def _scan(equation, operands):
    body, carry, length, reverse, _ = equations.scan_parts(equation)
    count = carry.stop - carry.start

    def step(carried, row):
        results, waits = _run(body, [*operands[: carry.start], *carried, *row])
        return results[:count], (results[count:], waits)

    last, (rows, waits) = jax.lax.scan(
        step, operands[carry], operands[carry.stop :], length, reverse
    )
    return last + rows, waits.sum()


def _counted(equation, operands):
    name, params = equation.primitive.name, equation.params
    if not _may_wait(equation):
        return bind(equation, operands), 0
    if name == "while":
        return _while(equation, operands)
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond":
        branches = [lambda own, b=b: _run(b, own) for b in equations.branches_of(equation)]
        if params.get("branches_platforms"):
            return branches[-1](operands[1:])
        results, waits = jax.lax.switch(operands[0], branches, operands[1:])
        return results, waits + 1
    return _run(equations.bodies_in(equation)[0], operands)


def _run(program, operands):
    counts = [jax.numpy.zeros((), int)]

    def rule(equation, own):
        results, waits = _counted(equation, own)
        counts.append(waits)
        return results

    return evaluate(pruned(program), operands, rule), sum(counts)


def with_waits(function, argument):
    """The function's result, and the waits on the way to it."""

    def counted(x):
        program = programs.trace(function, x)
        results, waits = _run(program, jax.tree.leaves(x))
        return program.structure.unflatten(results), waits

    return jax.jit(counted)(argument)
