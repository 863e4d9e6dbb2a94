"""What each of the model's laws reads, which decides what a likelihood must count.

A law that reads something latent, such as a type or a hidden state, tells of it. Taking its
outcome as given would then bias the estimates.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._errors import ModelError
from jaxddc._jax import programs
from jaxddc._jax.analyses.dependence import only_copies
from jaxddc._jax.trees import is_array, is_named_by, with_leaves
from jaxddc._model import calls
from jaxddc._model.calls import Factors, Names
from jaxddc._model.composite import pieces
from jaxddc._model.model import Model
from jaxddc._model.states import PERIOD, State
from jaxddc._model.types import Types, named_leaves

# Beside columns, a law may read any parameter, and one that differs between types.
PARAMETER, TYPE = "(parameter)", "(type)"


class Tie(NamedTuple):
    """One independent law: the names that it gives values to, and what it reads."""

    names: Names
    reads: frozenset[str]
    has_atoms: bool
    has_density: bool
    # Whether the state's next value is its present one.
    stays: bool


class Ties(NamedTuple):
    """The laws of the hidden states' moves, of the seen states' moves, and of the shocks."""

    hidden: tuple[Tie, ...]
    seen: tuple[Tie, ...]
    shocks: tuple[Tie, ...]

    @property
    def hidden_names(self) -> Names:
        return names_in(self.hidden)

    @property
    def read_by_hidden(self) -> frozenset[str]:
        """The columns that the hidden states' moves read."""
        reads = frozenset[str]().union(*(tie.reads for tie in self.hidden))
        return reads - {*self.hidden_names, PARAMETER, TYPE}

    def moved_by(self, *causes: str) -> Names:
        """Returns the seen states whose moves read any of the causes."""
        return names_in([tie for tie in self.seen if not tie.reads.isdisjoint(causes)])

    def gaps_matter(self, model: Model) -> bool:
        """Returns whether the state after a gap, or the hidden states' way through it, is
        informative.

        A seen state that the choice moves tells of the choices within the gap, and so of the types
        and hidden states that drive them.
        """
        unseen = {"choice", *model.states} - ({PERIOD} if model.horizon else set())
        telling = self.moved_by("choice", TYPE, *self.hidden_names, *model.controls)
        return bool(telling or self.read_by_hidden & unseen)


def names_in(ties: Collection[Tie]) -> Names:
    return tuple(name for tie in ties for name in tie.names)


def _traced(
    laws: Callable[[PyTree, State], Factors], theta: PyTree, row: State, varying: Collection[str]
) -> list[Tie]:
    """Returns what each of a function's laws reads. The parameters in `varying` differ by type."""
    leaves = list(named_leaves(theta).items())
    arrays = {place: leaf for place, (_, leaf) in enumerate(leaves) if is_array(leaf)}
    forms: list[tuple[Names, list[bool]]] = []

    def rules(row: State, arrays: dict[int, Array]) -> list[PyTree]:
        factors = laws(with_leaves(theta, arrays), row)
        forms.extend((key, [x.discrete for _, x in pieces(law)]) for key, law in factors.items())
        return [law.quadrature(2) for law in factors.values()]

    program = programs.inlined(programs.trace(rules, row, arrays))
    causes = [{name} for name in sorted(row)] + [
        {PARAMETER, TYPE} if any(is_named_by(leaves[place][0], n) for n in varying) else {PARAMETER}
        for place in arrays
    ]
    ties = []
    outputs = program.structure.unflatten(program.outputs)
    for (names, discrete), rule in zip(forms, outputs, strict=True):
        needed, values = program.giving(list(rule)).needed, program.giving([rule[0]])
        pairs = zip(causes, program.inputs, strict=True)
        reads = frozenset(name for own, variable in pairs if variable in needed for name in own)
        stays = reads == set(names) and all(discrete) and only_copies(values)
        ties.append(Tie(names, reads, any(discrete), not all(discrete), stays))
    return ties


def ties_of(
    model: Model, hidden: Names, types: Types | None, theta: PyTree, covariates: State
) -> Ties:
    """Returns what each of the model's laws reads, and refuses those that the filter cannot follow.

    `theta` is that of one type. No parameter's value is read.
    """
    varying = types.varying if types else ()
    state = {**jax.eval_shape(lambda: calls.example_state(model)), **covariates}
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    row: dict[str, Any] = state | dict.fromkeys(model.controls, number)
    row["choice"] = jax.ShapeDtypeStruct((), jnp.result_type(int))

    def transition(theta: PyTree, row: State) -> Factors:
        origin = {name: x for name, x in row.items() if name != "choice"}
        factors = calls.transition(model, theta, origin, row["choice"])
        return {key: law for key, law in factors.items() if key[0] in model.states}

    moves = _traced(transition, theta, row, varying)
    shocks = _traced(lambda theta, state: calls.shocks(model, theta, state), theta, state, varying)
    ties = Ties(
        tuple(tie for tie in moves if not set(tie.names).isdisjoint(hidden)),
        tuple(tie for tie in moves if set(tie.names).isdisjoint(hidden)),
        tuple(shocks),
    )
    for tie in ties.hidden:
        if not set(tie.names) <= set(hidden):
            raise ModelError(
                f"`transition` gives one joint law to {tie.names}, of which some are hidden and "
                "some seen. The filter needs their moves to be independent, given the state and "
                "the choice: give each its own law, and put what they share into a hidden state."
            )
        if controls := sorted(tie.reads & set(model.controls)):
            raise ModelError(
                f"The hidden state {tie.names[0]!r} moves with the control {controls[0]!r}, which "
                "the filter cannot follow. Make that control a discrete choice, or use `types` "
                "for what never changes."
            )
    return ties
