import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_folder():
    """The folder with rust1987/ and keane_wolpin1994/, which the repository does not hold."""
    if folder := os.environ.get("JAXDDC_DATA"):
        return Path(folder)
    reason = "set JAXDDC_DATA to the folder that holds the public data (see docs/replications.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture
def compilations():
    """A list that grows by one entry with every compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
