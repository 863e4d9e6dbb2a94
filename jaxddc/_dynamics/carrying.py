"""The points that a distribution of agents is carried on, and what agents do at them.

A distribution is held as weights on a design. On a sieve these are quadrature weights, which may be
negative: they give accurate means, not a histogram.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._bellman.cell_shares import cell_chances
from jaxddc._bellman.decisions import Chances, Decisions, Policy
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.period import Period
from jaxddc._bellman.problem import Problem
from jaxddc._errors import TooLarge
from jaxddc._solvers.evaluation import Evaluator


class Carrier(NamedTuple):
    """The period whose design holds the distribution.

    Where behaviour jumps it `has_cells`: a fine grid, each of whose points stands for a cell that a
    cutoff may divide. Otherwise it is the solution's own design, and behaviour is interpolated.
    """

    period: Period
    has_cells: bool

    def chances(self, decided: Decisions) -> Chances:
        """Returns the chance of each choice, for decisions at the carrier's points."""
        if self.has_cells:
            return cell_chances(decided, self.period.problem.space)
        return decided.chances()

    def policy(self, decided: Decisions, chances: Chances, period: Array | None) -> Policy:
        """Returns the policy of agents at the carrier's points who choose with these chances."""
        return decided.policy(chances).in_period(period)


def _fits(evaluator: Evaluator, carrier: Carrier) -> None:
    """Traces one period on the carrier, which raises `TooLarge` if it needs too much memory."""
    problem = carrier.period.problem
    period = None if problem.model.horizon is None else jnp.int32(0)
    decided = evaluator.decide_on(problem, period)
    carrier.period.evaluation(carrier.policy(decided, decided.chances(), period))


def carrier_of(evaluator: Evaluator) -> Carrier:
    """Returns cells if the model's behaviour may jump, and if they fit in memory."""
    own = evaluator.problem
    scheme = Ladder(own.model, own.theta).carrier(own.scheme)
    if scheme is None or scheme is own.scheme:
        return Carrier(period_of(own), scheme is not None)
    try:
        problem = Problem(own.model, own.theta, scheme)
        jax.eval_shape(lambda: _fits(evaluator, Carrier(period_of(problem), True)))
    except TooLarge:
        return Carrier(period_of(own), False)
    return Carrier(period_of(problem), True)
