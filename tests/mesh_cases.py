"""Checks on four devices, which only a new process can have. The arguments name those to run."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

import jaxddc as ddc  # noqa: E402

EXPLICIT = jax.make_mesh((2, 2), ("i", "j"))
AUTOMATIC = jax.make_mesh((2,), ("i",), (AxisType.Auto,))
OWN, SHARED = np.linspace(0.9, 1.2, 4), np.float64(1.1)
BUS, KEY, STATES = ddc.examples.rust(12, 0.9), jax.random.key(0), {"mileage": np.arange(4)}


def same(actual, desired, rtol=1e-7):
    pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True)
    for one, other in pairs:
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol, atol=1e-10)


def split(array, axis="i"):
    return jax.device_put(array, jax.NamedSharding(EXPLICIT, P(axis)))


def bus_theta(own=1.0, shared=1.0):
    return {"rc": 3 * own, "theta11": 200 * shared, "p": [0.3, 0.5, 0.2]}


def bus_solution(own):
    return ddc.solve(BUS, bus_theta(own))


def bus_value(own, shared):
    return ddc.solve(BUS, bus_theta(own, shared)).value({"mileage": 3})


def by_row(function):
    return jax.vmap(function, (0, None))


def in_shares(function, mesh=EXPLICIT, out=None):
    return jax.shard_map(function, mesh=mesh, in_specs=(P("i"), P()), out_specs=out or P("i"))


def total_with_gradient(function):
    """The weights differ by row, so that a gradient that lands on the wrong device shows."""
    return jax.value_and_grad(lambda own, shared: (own * function(own, shared)).sum(), (0, 1))


def on_either_kind_of_axis(function):
    rows = by_row(function)
    wanted = jax.jit(total_with_gradient(rows))(OWN, SHARED)
    same(jax.jit(total_with_gradient(in_shares(rows, AUTOMATIC)))(OWN, SHARED), wanted, 1e-5)
    with jax.set_mesh(EXPLICIT):
        same(jax.jit(total_with_gradient(rows))(split(OWN), SHARED), wanted, 1e-5)


def machine(costs):
    return ddc.Model(
        states={"age": ddc.Discrete(6)},
        choices=("keep", "replace"),
        utility=lambda state, theta: jnp.array([-costs()[state["age"]], -theta]),
        transition=lambda state, choice, _: {
            "age": jnp.minimum(state["age"] + 1, 5) * (1 - choice)
        },
        discount=0.9,
    )


def gradients_outside():
    on_either_kind_of_axis(bus_value)


def gradients_inside():
    each = by_row(jax.value_and_grad(bus_value, (0, 1)))
    wanted = values, (own_slopes, shared_slopes) = jax.jit(each)(OWN, SHARED)

    def total(own, shared):
        return jax.lax.psum(by_row(bus_value)(own, shared).sum(), "i")

    with jax.set_mesh(EXPLICIT):
        same(found := each(split(OWN), SHARED), wanted)
        assert found[0].sharding.spec == P("i")
        inside = in_shares(jax.value_and_grad(total, (0, 1)), out=(P(), (P("i"), P())))
        same(jax.jit(inside)(split(OWN), SHARED), (values.sum(), own_slopes, shared_slopes.sum()))


def without_jit():
    wanted = total_with_gradient(rows := by_row(bus_value))(OWN, SHARED)
    same(total_with_gradient(in_shares(rows, AUTOMATIC))(OWN, SHARED), wanted)
    with jax.set_mesh(EXPLICIT):
        same(total_with_gradient(rows)(split(OWN), SHARED), wanted)


def a_mesh_that_is_not_set():
    def total(own, ages):
        theta = bus_theta() | {"p": [own[0] / 4, 0.5 - own[0] / 4, 0.5]}
        return ddc.solve(BUS, theta).value({"mileage": ages}).sum()

    slopes = jax.jit(jax.grad(total))
    same(slopes(OWN, split(STATES["mileage"])), slopes(OWN, STATES["mileage"]))
    each = jax.jit(jax.vmap(lambda own: total([own], 3)))
    same(each(split(OWN)), each(OWN))


def second_derivatives():
    def curvature(rows, own):
        return jax.jit(jax.hessian(lambda shared, own: rows(own, shared).sum()))(SHARED, own)

    in_turn = in_shares(lambda own, x: jax.lax.map(lambda y: bus_value(y, x), own), AUTOMATIC)
    same(curvature(in_turn, OWN), curvature(by_row(bus_value), OWN))


def a_grid_over_two_axes():
    grid = jax.vmap(jax.vmap(bus_value, (None, 0)), (0, None))
    wanted = jax.jit(total_with_gradient(lambda x, y: grid(x, y).sum(1)))(OWN, OWN)
    with jax.set_mesh(EXPLICIT):
        for spread in grid, jax.shard_map(grid, out_specs=P("i", "j")):
            total = total_with_gradient(lambda x, y, spread=spread: spread(x, y).sum(1))
            same(jax.jit(total)(split(OWN), split(OWN, "j")), wanted)


def plain_calls():
    def results():
        solution = ddc.solve(BUS, bus_theta())
        panel = ddc.simulate(solution, KEY, {"mileage": np.arange(60) % 12}, 10)
        fit = ddc.estimate(BUS, ddc.Panel(panel), bus_theta(), fixed=["p"])
        return solution.value(STATES), ddc.forecast(solution, STATES, 3), panel.values, fit.theta

    wanted = results()
    for mesh in EXPLICIT, AUTOMATIC:
        with jax.set_mesh(mesh):
            same(results(), wanted)


def results_are_split_as_states_and_batches_are():
    solution, solve_each = ddc.solve(BUS, bus_theta()), jax.vmap(bus_solution)
    wanted, batch = solution.choice_probabilities(STATES), solve_each(OWN)
    values, paths = batch.value(STATES), ddc.simulate_arrays(solution, KEY, STATES, 3)
    with jax.set_mesh(EXPLICIT):
        states, solution = jax.tree.map(split, STATES), ddc.solve(BUS, bus_theta())
        for query in solution.choice_probabilities, jax.jit(solution.choice_probabilities):
            same(found := query(states), wanted)
            assert jax.typeof(found).sharding.spec == P("i", None)
        # JAX by itself would not let `shard_map` close over a solution on this mesh.
        same(
            jax.jit(jax.shard_map(solution.choice_probabilities, out_specs=P("i")))(states), wanted
        )
        same(found := ddc.simulate_arrays(solution, KEY, states, 3), paths)
        assert jax.typeof(found["choice"]).sharding.spec == P("i", None)
        batch = solve_each(split(OWN, "j"))
        same(batch[1].value(STATES), np.asarray(values)[1])
        same(found := batch.value(states), values)
        assert jax.typeof(found).sharding.spec == P("j", "i")


def a_table_on_the_mesh():
    def value(costs):
        return ddc.solve(machine(lambda: costs), 2.0).value({"age": 1})

    wanted = value(np.float64(0.3) * jnp.arange(6))
    with jax.set_mesh(EXPLICIT):
        same(value(0.3 * jnp.arange(6.0)), wanted)


def functions_that_close_over_parameters():
    def mean_cost(own, shared):
        costs = own * jnp.arange(6.0)
        solution = ddc.solve(machine(lambda: costs), 2 * shared)
        return ddc.forecast(solution, {"age": 0}, 4, lambda _, d: jnp.array([shared * d])).sum()

    on_either_kind_of_axis(mean_cost)


def refusals():
    model = machine(lambda: jax.lax.axis_index("i") * jnp.arange(6.0))
    by_device = in_shares(lambda own, x: own * ddc.solve(model, x).value({"age": 1}), AUTOMATIC)
    with pytest.raises(ddc.ModelError, match="names an axis"):
        jax.jit(by_device)(OWN, SHARED)
    with jax.set_mesh(EXPLICIT), pytest.raises(ddc.ModelError, match="reduced"):
        plain = machine(lambda: jnp.arange(6.0))
        jax.jit(lambda x: ddc.solve(plain, jax.sharding.reshard(x, P(reduced={"i"}))))(SHARED)


def a_continuous_state():
    def value(own, shared):
        theta = ddc.examples.ENGINE_THETA | {"rc": 10 * own, "a": 2 * shared}
        return ddc.solve(ddc.examples.engine(), theta).value({"mileage": 30.0})

    on_either_kind_of_axis(value)


def a_horizon():
    def value(own, shared):
        theta = ddc.examples.keane_wolpin_theta(1) | {"home": 17750 * own, "school": 900 * shared}
        solution = ddc.solve(ddc.examples.keane_wolpin(2), theta)
        return solution.value(ddc.examples.KEANE_WOLPIN_START | {"period": 0})

    on_either_kind_of_axis(value)


def fleets():
    simulate = functools.partial(ddc.simulate_arrays, bus_solution(1.0))
    paths = jax.vmap(lambda key: simulate(key, {"mileage": np.arange(60) % 12}, 10))
    return jax.device_get(paths(jax.random.split(KEY, 4)))


def a_likelihood():
    panel = ddc.Panel(ddc.simulate(bus_solution(1.0), KEY, {"mileage": np.arange(60) % 12}, 10))
    likelihood = ddc.log_likelihood(BUS, panel)
    on_either_kind_of_axis(lambda own, shared: likelihood(bus_theta(own, shared)))


def fits_in_float32():
    def costs(data, shared):
        fit = ddc.estimate_arrays(BUS, data, bus_theta(1.0, shared), fixed=["theta11", "p"])
        return fit.theta["rc"]

    data, rows = fleets(), by_row(costs)
    with jax.enable_x64(False):
        wanted = jax.jit(rows)(data, 1.1)
        same(jax.jit(in_shares(rows, AUTOMATIC))(data, 1.1), wanted, 1e-5)
        with jax.set_mesh(EXPLICIT):
            same(jax.jit(rows)(jax.tree.map(split, data), 1.1), wanted, 1e-5)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
