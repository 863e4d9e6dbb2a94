"""Exceptions, the status codes that stand in for them under transformations, and basic checks."""

import difflib
import enum
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int


class ModelError(ValueError):
    """The model, its parameters or the method cannot be used as given."""


class TooLarge(ModelError):
    """The method would need more memory than its limit allows."""


class DataError(ValueError):
    """A panel, a data file or a queried state cannot be used as given."""


class SolveError(RuntimeError):
    """A numerical search ended without an answer."""


class AccuracyWarning(UserWarning):
    """A result was returned, but there is a stated reason to doubt it."""


class Status(enum.IntEnum):
    """How a solve ended. `Status(int(solution.status)).message` gives the cause and the remedy."""

    # Of several faults the largest code is reported, so causes rank above their consequences.
    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    NO_OPEN_CHOICE = 3
    BAD_NEXT_STATE = 4
    BAD_UTILITY = 5
    BAD_PROPOSAL = 6
    BAD_DENSITY = 7
    BAD_PROBABILITIES = 8
    BAD_SCALE = 9
    BAD_COVARIANCE = 10
    BAD_TASTE = 11
    BAD_DISCOUNT = 12
    BAD_STATE = 13
    ISOLATED_CONTROL = 14
    BAD_CONTROL = 15
    INFINITE_VALUE = 16

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solve converged.",
    Status.MAX_STEPS: (
        "The solve did not converge within its step limit. Raise the solver's max_steps, use "
        "the default Hybrid(), or give a sieve more basis functions."
    ),
    Status.DIVERGED: (
        "The solve did not converge: the iteration diverged to NaN or infinity. A sieve need not "
        "be a contraction; try another size, or BSpline(size, degree=1), which always is one."
    ),
    Status.NO_OPEN_CHOICE: (
        "A state that can be reached has no open choice. Leave at least one choice available "
        "there, with a utility above -inf, or close the choices that lead to it."
    ),
    Status.BAD_NEXT_STATE: (
        "The transition gives a next state that is NaN, or a discrete state that is out of range "
        "(not a whole number from 0 to n - 1). Cap it with jnp.minimum or jnp.clip, or close "
        "the choice."
    ),
    Status.BAD_UTILITY: (
        "The utility (or terminal value) of an open choice is NaN or +inf. Check the parameters "
        "and any log, division or index into a table, or close the choice with `available`."
    ),
    Status.BAD_PROPOSAL: (
        "No draw from the proposal has a positive, finite importance weight. Use a proposal "
        "whose support covers the law's."
    ),
    Status.BAD_DENSITY: (
        "A density is NaN or infinite. This method needs one, which a Transformed law has only "
        "where its function is strictly monotone; a Sieve without a proposal needs no density."
    ),
    Status.BAD_PROBABILITIES: (
        "Probabilities are negative, NaN or do not sum to 1. Normalise them; in estimation, "
        "constrain them with 'simplex'."
    ),
    Status.BAD_SCALE: (
        "A distribution has a negative or NaN scale, a shape that is not positive, or bounds in "
        "the wrong order. Check the parameters; in estimation, constrain them with 'positive'."
    ),
    Status.BAD_COVARIANCE: (
        "A covariance matrix is not symmetric and positive definite. Build it as L @ L.T from a "
        "triangular L with a non-zero diagonal."
    ),
    Status.BAD_TASTE: (
        "The scale and nest parameters of the taste shocks must be positive and finite. For a "
        "hard max use taste=None."
    ),
    Status.BAD_DISCOUNT: (
        "The discount factor must be a number of at least 0. If it is the same in all states, it "
        "must also be below 1 (in the working precision) unless the model has a horizon. Change "
        "it, or pass horizon=T."
    ),
    Status.BAD_STATE: (
        "A state is NaN or out of range. Discrete states and periods are whole numbers from 0 "
        "to n - 1."
    ),
    Status.ISOLATED_CONTROL: (
        "The model tests a control with == or != at a value between its bounds, which no search "
        "can land on. Make that value a discrete choice of its own, such as not adjusting."
    ),
    Status.BAD_CONTROL: (
        "A bound of a control is NaN or infinite. Give it finite bounds that hold its best value."
    ),
    Status.INFINITE_VALUE: (
        "The value is not finite: agents spend so much time where the discount factor is 1 or "
        "more that the present value of a constant payoff has no bound (the spectral radius of "
        "the discounted transition is not below 1). Lower the discount there, set it to 0 in "
        "states where the problem has ended, or pass horizon=T."
    ),
}


def code_unless(ok: ArrayLike, status: Status) -> Int[Array, "..."]:
    """Returns zero where `ok`, and otherwise the status's code."""
    # Not int8: XLA's CPU reductions can return garbage for it.
    return jnp.where(ok, jnp.int32(0), jnp.int32(status))


def warn(message: str) -> None:
    """Issues an `AccuracyWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def nearest(name: object, known: Iterable[object]) -> str:
    """Returns the end of a sentence, with the name that was probably meant if there is one."""
    folded = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"; did you mean {folded[close[0]]!r}?" if close else "."


def suggestion(name: object, known: Iterable[object]) -> str:
    """Returns a clause that lists the names that exist, and the one that was probably meant."""
    names = [str(each) for each in known]
    return f"known names: {names}{nearest(name, names)}"


def require_option(value: object, what: str, options: Iterable[str]) -> None:
    """Refuses a value that is none of the options, and names the nearest one."""
    options = tuple(options)
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"{what} is one of {options}, not {value!r}{nearest(value, options)}")


def require_kind(value: object, kind: type, name: str) -> None:
    """Refuses an argument that is not of the class that it must be."""
    if not isinstance(value, kind):
        raise ModelError(
            f"`{name}` must be a jaxddc.{kind.__name__}, not a {type(value).__name__}."
        )


def require_count(value: Any, what: str, least: int = 1) -> int:
    """Returns `value` as an int, or refuses it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def accepts(function: Callable[..., object], count: int) -> bool:
    """Returns whether a function takes so many arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
