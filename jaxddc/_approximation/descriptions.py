"""A method in the words that would state it."""

import dataclasses

import jax
import numpy as np

from jaxddc._approximation.bases import CustomBasis

_POSITIONAL = {"basis", "size", "degree", "level", "n", "key", "draws", "integration"}


def describe(setting: object, as_code: bool = False) -> str:
    """Returns a method, or one of its settings, as the call that would state it.

    Settings that have their defaults are left out, and every random key is shown alike. With
    `as_code`, the text can be pasted into a program.
    """
    if isinstance(setting, jax.Array | np.ndarray):
        return "jax.random.key(0)" if as_code else "key"
    if isinstance(setting, CustomBasis):
        return "CustomBasis(...)"
    if not dataclasses.is_dataclass(setting):
        return "..." if len(text := repr(setting)) > 200 else text
    shown = []
    for field in dataclasses.fields(setting):
        value, positional = getattr(setting, field.name), field.name in _POSITIONAL
        is_default = isinstance(value, int | float | str | None) and value == field.default
        if not is_default or (positional and value is not None):
            shown.append(("" if positional else f"{field.name}=") + describe(value, as_code))
    return f"{'ddc.' * as_code}{type(setting).__name__}({', '.join(shown)})"
