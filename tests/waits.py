"""Counting the times that a GPU would wait for the host: at each `cond`, and each test of a loop
whose length is not known."""

import jax
from jax.extend.core import jaxprs_in_params

from jaxddc._jax import programs


def _may_wait(equation):
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive.name in ("while", "cond") or any(map(_may_wait, inner))


def _while(params, operands):
    test, body = (programs.opened(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carried):
        return test(*operands[:first], *carried)[0]

    def step(state):
        new, waits = _run(body, [*operands[first:second], *state[0]])
        # Under vmap there is a test for each row, and those that have ended keep their values.
        own = going(state[0])
        kept = [
            jax.lax.select(jax.lax.broadcast_in_dim(own, a.shape, range(own.ndim)), a, b)
            for a, b in zip(map(jax.numpy.asarray, new), state[0], strict=True)
        ]
        return kept, state[1] + waits + 1

    return jax.lax.while_loop(lambda state: going(state[0]).any(), step, (operands[second:], 1))


def _scan(equation, operands):
    params, carry = equation.params, programs.carry_of_scan(equation)
    body, count = programs.opened(params["jaxpr"]), carry.stop - carry.start

    def step(carried, row):
        results, waits = _run(body, [*operands[: carry.start], *carried, *row])
        return results[:count], (results[count:], waits)

    last, (rows, waits) = jax.lax.scan(
        step, operands[carry], operands[carry.stop :], params["length"], params["reverse"]
    )
    return last + rows, waits.sum()


def _counted(equation, operands):
    name, params = equation.primitive.name, equation.params
    if not _may_wait(equation):
        return programs.bind(equation, operands), 0
    if name == "while":
        return _while(params, operands)
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond":
        branches = [lambda own, b=b: _run(programs.opened(b), own) for b in params["branches"]]
        if params.get("branches_platforms"):
            return branches[-1](operands[1:])
        results, waits = jax.lax.switch(operands[0], branches, operands[1:])
        return results, waits + 1
    return _run(programs.called(equation) or programs.opened(params["call"]), operands)


def _run(program, operands):
    counts = [jax.numpy.zeros((), int)]

    def rule(equation, own):
        results, waits = _counted(equation, own)
        counts.append(waits)
        return results

    return program(*operands, rule=rule), sum(counts)


def with_waits(function, argument):
    """The function's result, and the waits on the way to it."""
    return jax.jit(lambda x: _run(programs.trace(function, x), [x]))(argument)
