"""Checks the keys of a query that name no state or shock.

Most are other columns of the data, and are ignored. But a misspelt name whose state has a default
would silently give the wrong answer, so near misses are refused.
"""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxddc._errors import DataError, warn
from jaxddc._jax.trees import is_traced
from jaxddc._model.shock_columns import Shapes, column_names_of
from jaxddc._model.states import PERIOD, Domain, misfits

_OTHER_WORDS_FOR_PERIOD = {"t", "t0", "time", "age", "year", "start", "stage"}


def _letters(name: str) -> str:
    return name.strip("\ufeff \t").casefold()


def _is_slip(word: str, meant: str) -> bool:
    """Returns whether a word looks like a mistyping of another, as "peroid" does of "period".

    Short words differ by a letter on purpose ("wage" and "wave"), and so do words with another
    beginning or a longer ending ("school" and "schooling").
    """
    is_comparable = len(meant) >= 5 and word[:1] == meant[0] and abs(len(word) - len(meant)) <= 1
    return is_comparable and bool(difflib.get_close_matches(word, [meant], cutoff=0.8))


def _is_typo(key: str, name: str) -> bool:
    """Returns whether a key is a name in another case, or with a slip in one of its words.

    A key such as "mileage2", or "K" beside "k", is another variable.
    """
    words, meant = (re.split(r"([^a-z]+)", _letters(each)) for each in (key, name))
    if len(name) == 1 or len(words) != len(meant):
        return False
    return all(a == b or _is_slip(a, b) for a, b in zip(words, meant, strict=True))


def _could_be(domain: Domain, given: Any) -> bool:
    """Returns whether some values lie in a domain and are not all zero, its default."""
    if is_traced(given) or (values := np.asarray(given, object)).ndim > 1:
        return False
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        return False
    return bool(numbers.any() and not misfits(domain, numbers).any())


def check_shock_keys(shapes: Shapes, present: list[Any], unknown: list[Any]) -> None:
    """Refuses a misspelt shock, which would otherwise be integrated over as if it were unseen."""
    for key in (key for key in unknown if isinstance(key, str)):
        stem = re.sub(r"\[[\d, ]*\]$", "", key)
        for name, draw in shapes.items():
            columns = column_names_of(name, draw.shape)
            is_given = name in present or set(columns) <= set(present)
            if stem == name or (_is_typo(stem, name) and not is_given):
                meant = repr(columns[0]) + f" to {columns[-1]!r}" * (len(columns) > 1)
                raise DataError(
                    f"{key!r} is not a state or a shock; did you mean {meant}? If it is another "
                    "variable, leave it out."
                )


def check_unknown_keys(domains: Mapping[str, Domain], given: Any, keys: list[Any]) -> None:
    """Refuses a key that looks like a misspelt state, and warns of another word for the period.

    A table may hold any column but a misspelling of a state that takes its default. A dict that is
    no row of data was written for this call, so a misspelling of any state is refused there.
    """
    unknown = [key for key in keys if isinstance(key, str) and key not in domains]
    is_written = isinstance(given, Mapping) and not {"id", "choice"} & set(unknown)
    for key in unknown:
        for name, domain in domains.items():
            is_default = name not in keys
            is_near = _is_typo(key, name) or (
                is_default and is_written and re.fullmatch(rf"(.*_)?{name}_?0?", _letters(key))
            )
            if is_near and (is_default or is_written):
                raise DataError(
                    f"{key!r} is not a state; known names: {list(domains)}; did you mean {name!r}?"
                )
            is_synonym = name == PERIOD and _letters(key) in _OTHER_WORDS_FOR_PERIOD
            if is_synonym and is_default and is_written and _could_be(domain, given[key]):
                warn(
                    f"{key!r} is not a state and was ignored, so everyone starts in period 0. Give "
                    "the first period as 'period'."
                )
