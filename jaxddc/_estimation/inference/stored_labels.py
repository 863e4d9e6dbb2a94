"""Ids and other labels as Python's own values, which every version of pandas can take back.

A label of pandas is stored as a list, which no label can be: its kind and then its parts.
"""

import contextlib
import datetime
import decimal
import enum
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxddc._jax.trees import is_pandas

_KEPT = {bool, int, float, str, bytes, type(None), decimal.Decimal, uuid.UUID}
_KEPT |= {datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64}


def _stored(label: Any) -> Any:
    if type(label) in _KEPT:
        return label
    if isinstance(label, tuple):
        return tuple(map(_stored, label))
    if isinstance(label, datetime.datetime):
        return ["time", label.isoformat(), label.tzinfo and str(label.tzinfo)]
    if is_pandas(label, "Timedelta"):
        return label.to_timedelta64()
    if is_pandas(label, "Period"):
        return ["period", label.ordinal, label.freqstr]
    if is_pandas(label, "Interval"):
        return ["interval", _stored(label.left), _stored(label.right), label.closed]
    if isinstance(label, np.generic):
        return label.item()
    # Another script would not have the label's class.
    return _stored(label.value) if isinstance(label, enum.Enum) else str(label)


def _restored(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_restored, label))
    if not isinstance(label, list):
        return label
    import pandas as pd

    kind, first, second, *rest = label
    if kind == "period":
        return pd.Period(ordinal=first, freq=second)
    if kind == "interval":
        return pd.Interval(_restored(first), _restored(second), *rest)
    time: Any = pd.Timestamp(first)
    with contextlib.suppress(KeyError, ValueError):  # A zone that is unknown here keeps its offset.
        return time.tz_convert(second) if second else time
    return time


def store(labels: Iterable[Any]) -> list[Any]:
    return list(map(_stored, labels))


def restore(labels: Iterable[Any]) -> list[Any]:
    return list(map(_restored, labels))
