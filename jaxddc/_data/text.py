"""Reads names, labels and numbers as files and spreadsheets leave them."""

import contextlib
import decimal
import numbers
import string
import unicodedata
from typing import Any

# A byte-order mark, also as it looks in a Windows code page.
_MARKS = ("\ufeff", "\xef\xbb\xbf")
_BLANKS = {"", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_BLANKS |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's further missing values.
_TRUTHS = {"true": 1.0, "false": 0.0}


def clean_name(name: str) -> str:
    """Returns a column's name without a byte-order mark, or spaces and quotes around it."""
    for mark in _MARKS:
        name = name.removeprefix(mark)
    return name.strip().strip('"').strip()


def visible(text: str) -> str:
    """Returns text as it looks: any white space as one space, and nothing that does not show."""
    words = unicodedata.normalize("NFC", text).split()
    if not all(word.isprintable() for word in words):
        words = "".join(filter(str.isprintable, " ".join(words))).split()
    return " ".join(words)


def fold(label: Any) -> str:
    """Returns a label in a form for comparing: without its case or any stray spaces."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return visible(unicodedata.normalize("NFKC", clean_name(text))).casefold()


def is_blank(value: Any) -> bool:
    """Returns whether a value in a column of numbers says that the number is missing."""
    return value is None or (isinstance(value, str) and value.strip().lower() in _BLANKS)


def is_unseen(label: Any) -> bool:
    """Returns whether a label marks a missing value. Among labels, "none" is an answer."""
    return is_blank(label) and not (isinstance(label, str) and fold(label) == "none")


def to_number(value: Any) -> float | None:
    """Returns the number that a value is or spells, or None. True and false are 1 and 0."""
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    if getattr(value, "shape", None) == () and value.dtype.kind in "biuf":
        return float(value)
    if not isinstance(value, str | bytes):
        return None
    with contextlib.suppress(ValueError):
        return None if "_" in str(value) else float(value)
    text = fold(value).replace("\u2212", "-")
    try:
        return float(text)
    except ValueError:
        return _TRUTHS.get(text)
