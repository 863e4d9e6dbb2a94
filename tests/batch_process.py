"""Prints a batch's values and gradient: alone, or as process `argv[1]` of two at `argv[2]`."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[2], 2, int(sys.argv[1]), coordinator_bind_address=sys.argv[2]
    )

import jaxddc as ddc  # noqa: E402

THETA = {"rc": np.linspace(2, 6, 7), "theta11": 200.0, "p": [0.3, 0.5, 0.2]}


def values(rc):
    batch = ddc.solve_batch(ddc.examples.rust(12, 0.9), {**THETA, "rc": rc}, over=["rc"])
    return batch.value({"mileage": 3})


slopes = jax.jit(jax.grad(lambda rc: values(rc).sum()))(THETA["rc"]) if len(sys.argv) == 1 else 0
print(json.dumps([jax.device_count(), values(THETA["rc"]).tolist(), np.asarray(slopes).tolist()]))
