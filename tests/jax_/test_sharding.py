"""Under `shard_map` and explicit sharding, results and gradients are those of one device."""

import pytest

from tests.helpers import run_python

# Each group shares a process, and the programs that it compiles.
QUICK = ["gradients_outside a_table_on_the_mesh refusals"]
SLOW = [
    "gradients_inside without_jit second_derivatives a_grid_over_two_axes",
    "plain_calls a_mesh_that_is_not_set results_are_split_as_states_and_batches_are",
    "functions_that_close_over_parameters a_likelihood fits_in_float32",
    "a_continuous_state a_horizon",
]


@pytest.mark.parametrize("cases", QUICK + [pytest.param(x, marks=pytest.mark.slow) for x in SLOW])
def test_on_a_mesh(cases):
    process = run_python("-m", "tests.mesh_cases", *cases.split())
    assert process.returncode == 0, process.stderr
