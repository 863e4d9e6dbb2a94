"""Prints a batch's values, the devices that solved it, and whether they share it under jit."""

import contextlib
import json

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

import jaxddc as ddc  # noqa: E402
from jaxddc._api import slabs  # noqa: E402

THETA = {"rc": np.linspace(2, 6, 7), "theta11": 200.0, "p": [0.3, 0.5, 0.2]}
DEVICES, used, solve_slab = jax.devices(), set(), slabs._solve_slab


def watched(*arguments):
    tables = solve_slab(*arguments)
    if not isinstance(tables.status, jax.core.Tracer):
        used.update(device.id for device in tables.status.devices())
    return tables


def values(theta):
    return ddc.solve_batch(ddc.examples.rust(12, 0.9), theta, over="rc").value({"mileage": 3})


def mesh(kind, shape=(2,)):
    return jax.make_mesh(shape, ("i", "j")[: len(shape)], (kind,) * len(shape))


def sharded(kind):
    costs = np.append(THETA["rc"], 7.0)
    return {**THETA, "rc": jax.device_put(costs, NamedSharding(mesh(kind), jax.P("i")))}


def anywhere():
    return contextlib.nullcontext()


WAYS = {
    "all": (anywhere, THETA),
    "committed": (anywhere, jax.device_put(THETA, DEVICES[2])),
    "one number committed": (anywhere, {**THETA, "theta11": jax.device_put(200.0, DEVICES[3])}),
    "default device": (lambda: jax.default_device(DEVICES[1]), THETA),
    "auto mesh": (lambda: jax.set_mesh(mesh(AxisType.Auto)), THETA),
    "explicit mesh": (lambda: jax.set_mesh(mesh(AxisType.Explicit, (2, 2))), THETA),
    "sharded": (anywhere, sharded(AxisType.Auto)),
    "explicitly sharded": (
        lambda: jax.set_mesh(mesh(AxisType.Explicit)),
        sharded(AxisType.Explicit),
    ),
}

slabs._solve_slab, found = watched, {}
for name, (context, theta) in WAYS.items():
    used.clear()
    with context():
        plain = np.asarray(values(theta))
        lowered = jax.jit(
            jax.grad(lambda t: (values(t) * (np.arange(len(t["rc"])) < 7)).sum())
        ).lower(theta)
        slopes = jax.device_get(lowered.compile()(theta))
    devices = sorted(used), "manual_computation" in lowered.as_text()
    found[name] = devices, plain[:7].tolist(), slopes["rc"][:7].tolist(), float(slopes["theta11"])
print(json.dumps(found))
