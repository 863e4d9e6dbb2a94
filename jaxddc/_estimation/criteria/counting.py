"""Which moves and seen shocks a likelihood counts, and what it must sum over.

By default the likelihood is that of each row's choice and measurements, given its states. It may
take a move or a seen shock as given only if that tells nothing of what the data lack.
"""

from typing import NamedTuple

from jaxddc._data.shocks import Observed
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.ties import PARAMETER, TYPE, Tie, Ties, names_in
from jaxddc._model.calls import Names
from jaxddc._model.model import Model, continuous_states


class Counting(NamedTuple):
    """Names of states and shocks, by the part of the likelihood that they enter.

    Attributes:
        moves: The seen states whose moves enter in every row.
        if_summed: Those whose moves enter only where the choice is missing.
        steered: Those whose moves read the solution's controls, and so enter each row's integral.
        telling_shocks: The seen shocks whose density enters each row's term.
        other_shocks: Those whose density enters with the moves.
    """

    moves: Names
    if_summed: Names
    steered: Names
    telling_shocks: Names
    other_shocks: Names


def _of_shocks(ties: Ties, observed: Observed, all_moves: bool) -> tuple[Names, Names]:
    """Returns the seen shocks whose density enters each row's term, and those that join the moves.

    A shock enters each row's term if its law reads a type or a hidden state. So does one that only
    some rows have, since it may be missing by choice, as a refused offer is, and its density
    corrects for that selection. A law that reads no parameter would add only a constant.
    """

    def tells(tie: Tie) -> bool:
        selected = PARAMETER in tie.reads and not set(tie.names).isdisjoint(observed.sometimes)
        return selected or not tie.reads.isdisjoint([TYPE, *ties.hidden_names])

    names = {*observed.always, *observed.sometimes}
    seen = [tie for tie in ties.shocks if not names.isdisjoint(tie.names)]
    others = [tie for tie in seen if all_moves and PARAMETER in tie.reads and not tells(tie)]
    return names_in([tie for tie in seen if tells(tie)]), names_in(others)


def counting_of(
    model: Model, ties: Ties, observed: Observed, all_moves: bool, latent: bool, solved: bool
) -> Counting:
    """Returns which moves and shocks count, from what each of the model's laws reads.

    `all_moves` is `transitions=True`, and `latent` says that there are types or hidden states.
    `solved` says that moves take their controls from the solution, and not from the data.
    """
    controlled = ties.moved_by(*model.controls)
    moves = names_in(ties.seen) if all_moves else ties.moved_by(TYPE, *ties.hidden_names)
    left_out = controlled if solved or not all_moves else ()
    moves = tuple(name for name in moves if name not in left_out)
    chosen = ties.moved_by("choice") if latent else ()
    if_summed = tuple(name for name in chosen if name not in (*moves, *controlled))
    steered = controlled if solved else ()
    for tie in ties.seen:
        exact = not tie.has_density and not set(tie.names).isdisjoint(continuous_states(model))
        if exact and tie.names[0] in steered:
            raise ModelError(
                f"The move of {tie.names[0]!r} reads a control, which this likelihood must take "
                "from the solution. But the move has no noise, so the data would contradict all "
                "but the true parameters. Give it a law with a density, or use `estimate_moments`."
            )
    return Counting(moves, if_summed, steered, *_of_shocks(ties, observed, all_moves))
