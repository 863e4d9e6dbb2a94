"""Well-known models, written with the public interface alone and short enough to copy from."""

from jaxddc.examples.engines import ENGINE_THETA, engine
from jaxddc.examples.rust import rust

__all__ = ["ENGINE_THETA", "engine", "rust"]
