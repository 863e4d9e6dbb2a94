"""A basis's settings, given once for all states or by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxddc._errors import ModelError, require_count, suggestion
from jaxddc._model.states import Continuous

Bounds = Mapping[str, Continuous]


class _ByName(dict[str, Any]):
    """Settings by state name, hashable so that equal bases share compiled code."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def freeze(setting: Any, what: str, least: int, arrays: bool = False) -> Any:
    """Checks a count, or one for each state, and returns it in a hashable form.

    With `arrays`, a vector of points or None may take a count's place.
    """
    if isinstance(setting, Mapping):
        return _ByName({name: freeze(s, what, least, arrays) for name, s in setting.items()})
    if arrays and np.ndim(setting) == 1:
        return tuple(np.asarray(setting, float).tolist())
    return None if arrays and setting is None else require_count(setting, what, least)


def require_states(setting: Mapping[str, Any], bounds: Bounds, what: str) -> None:
    """Refuses a setting that names anything but continuous states."""
    for name in setting:
        if name not in bounds:
            raise ModelError(
                f"{what} names {name!r}, no continuous state; {suggestion(name, bounds)}"
            )


def per_state(setting: Any, bounds: Bounds, what: str) -> dict[str, Any]:
    """Returns a setting with an entry for each continuous state, in the states' order."""
    if not isinstance(setting, Mapping):
        return dict.fromkeys(bounds, setting)
    require_states(setting, bounds, what)
    if missing := [name for name in bounds if name not in setting]:
        raise ModelError(f"{what} has no entry for the state {missing[0]!r}.")
    return {name: setting[name] for name in bounds}


def for_state(setting: int | Mapping[str, int], name: str) -> int:
    return setting[name] if isinstance(setting, Mapping) else setting


def one_or_each(setting: Mapping[str, int]) -> int | Mapping[str, int]:
    """Returns the one value that all states share, or else the setting as it is."""
    return next(iter(setting.values())) if len(set(setting.values())) == 1 else setting


def freeze_focus(focus: Any) -> _ByName | None:
    """Checks a basis's focus, and returns it in a hashable form."""
    if focus is None:
        return None
    if not isinstance(focus, Mapping) or any(np.shape(ends) != (2,) for ends in focus.values()):
        raise ModelError(f"A basis's focus is name -> (low, high), not {focus!r}.")
    return _ByName({name: (float(low), float(high)) for name, (low, high) in focus.items()})


def checked_points(name: str, domain: Continuous, points: Any) -> np.ndarray:
    """Returns a state's design points as a vector, and refuses any beyond its bounds."""
    points = np.asarray(points, float)
    if points.ndim != 1 or not ((points >= domain.low) & (points <= domain.high)).all():
        raise ModelError(f"The design points of {name!r} must be a vector within {domain}.")
    return points
