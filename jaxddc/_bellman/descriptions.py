"""A method in the words that would state it."""

import dataclasses

import jax
import numpy as np

from jaxddc._bellman.bases import CustomBasis

_POSITIONAL = {"basis", "size", "degree", "level", "n", "key", "draws", "integration"}


def describe(setting: object) -> str:
    """Leaves out the settings that have their defaults, and shows any key as `key`."""
    if isinstance(setting, jax.Array | np.ndarray):
        return "key"
    if isinstance(setting, CustomBasis):
        return "CustomBasis(...)"
    if not dataclasses.is_dataclass(setting):
        return "..." if len(text := repr(setting)) > 120 else text
    shown = []
    for field in dataclasses.fields(setting):
        value = getattr(setting, field.name)
        is_default = isinstance(value, int | float | str | None) and value == field.default
        if not is_default:
            shown.append(("" if field.name in _POSITIONAL else f"{field.name}=") + describe(value))
    return f"{type(setting).__name__}({', '.join(shown)})"
