"""What can be wrong with a model at a state and choice, as arrays of `Status` codes.

A solve keeps only the worst code. The places are worked out when a plain call has failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxddc._errors import Status, code_unless
from jaxddc._model import calls

Faults = dict[str, Int[Array, "choices points"]]
"""The part of the model that is at fault, in the words of an error message -> its codes."""
EVERY_STATE = "every state"


def where_open(is_open: Bool[Array, "choices points"], faults: Faults) -> Faults:
    """Keeps the faults of open choices, since a closed one may be anything."""
    return {what: jnp.where(is_open, codes, jnp.int32(0)) for what, codes in faults.items()}


class Fault(NamedTuple):
    """The worst fault of one kind, and where it is. Unused fields cost nothing once compiled."""

    status: Int[Array, ""]
    choice: Int[Array, ""]
    point: Int[Array, ""]


def locate(faults: Faults) -> dict[str, Fault]:
    """Finds the worst fault of each kind."""
    return {
        what: Fault(
            codes.max(), jnp.argmax(codes.max(axis=1)), jnp.argmax(codes.ravel()) % codes.shape[1]
        )
        for what, codes in faults.items()
    }


def all_dead(alive: Bool[Array, " points"]) -> Faults:
    """Reports a model that has no open choice at any state."""
    return {EVERY_STATE: code_unless(alive.any().reshape(1, 1), Status.NO_OPEN_CHOICE)}


def worst_of(faults: Faults) -> Int[Array, ""]:
    """Returns the one status to report."""
    return calls.worst(*faults.values()).max()
