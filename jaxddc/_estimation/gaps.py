"""When gaps in a panel, or controls, bias a likelihood with types or hidden states."""

from jaxtyping import PyTree

from jaxddc._estimation.criteria.hidden.statement import ties_of
from jaxddc._estimation.criteria.likelihood import Likelihood
from jaxddc._estimation.data.rows import Rows
from jaxddc._estimation.inference.report import Description
from jaxddc._model.situation import situated
from jaxddc._model.traits import steered_states, traits
from jaxddc._model.types import of_one_type

# If gaps follow a smaller share of the rows, the fit has a note and no warning.
_FEW_GAPS = 0.02


def about_gaps(
    description: Description, likelihood: Likelihood, rows: Rows, theta: PyTree
) -> Description:
    """The state after a gap tells of the choices within it, and so of what is not seen."""
    if (likelihood.types is None and likelihood.hidden is None) or likelihood.bridged:
        return description
    if not (gaps := rows.before_gaps()).any():
        return description
    own = of_one_type(likelihood.types, theta)
    ties = (
        likelihood.ties if rows.hidden else ties_of(rows.model, (), own, likelihood.agents.example)
    )
    if not ties.telling:
        return description
    what, remedy = "the hidden states", "pass transitions=True"
    if not rows.hidden:
        what, remedy = "the type", "make the type a hidden state and pass transitions=True"
    note = (
        f"Gaps follow {gaps.sum():,} rows. Where {ties.telling[0]!r} is after a gap tells of "
        f"{what}, but the likelihood takes it as given, which biases the estimates. Keep each "
        f"individual's rows up to the first gap or, if the observed states are discrete, {remedy}."
    )
    if gaps.mean() < _FEW_GAPS:
        return description._replace(remarks=(*description.remarks, note))
    return description._replace(cautions=(*description.cautions, note))


def about_controls(description: Description, likelihood: Likelihood, theta: PyTree) -> Description:
    """Each type has controls of its own, so the states that those lead to tell the types apart."""
    model, types = likelihood.agents.model, likelihood.types
    if types is None or not model.controls or likelihood.observation is not None:
        return description
    own = situated(of_one_type(types, theta), likelihood.agents.example)
    if not (moved := sorted(steered_states(model, traits(model, own)))):
        return description
    note = (
        f"How {moved[0]!r} moves depends on the controls, and so tells of the type, but the "
        "likelihood takes it as given, which biases the estimates. Use `estimate_moments`, or add "
        "that density with `observation`."
    )
    return description._replace(cautions=(*description.cautions, note))
