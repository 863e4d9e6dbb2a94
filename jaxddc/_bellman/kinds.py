"""The kind of period that a problem has."""

from jaxddc._bellman.controls.period import ControlledChoice
from jaxddc._bellman.discrete.period import DiscreteChoice, ExpectedValues
from jaxddc._bellman.period import Period
from jaxddc._bellman.problem import Problem


def period_of(problem: Problem) -> Period:
    """Returns the problem's Bellman operator. A new kind of period is added here."""
    if problem.model.controls:
        return ControlledChoice(problem)
    return ExpectedValues(problem) if problem.holds_expected_nodes else DiscreteChoice(problem)
