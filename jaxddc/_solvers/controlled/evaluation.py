"""A solution with controls at any list of states. Each takes a search of its own."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Points
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.decisions import Decisions, Situations
from jaxddc._bellman.controls.planner import Planner
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.rows import effective_count
from jaxddc._jax.chunks import map_rows
from jaxddc._model.calls import worst
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._solvers.evaluation import Codes, Evaluator, Quantity
from jaxddc._solvers.tables import Tables


class ControlledEvaluator(Evaluator):
    @functools.cached_property
    def planner(self) -> Planner:
        return Planner(self.problem)

    @property
    def interpolates_values(self) -> bool:
        return False

    def decide(self, points: Points, seen: Seen = NOTHING_SEEN) -> tuple[Situations, Decisions]:
        situations = Situations(self.planner, points, seen)
        return situations, situations.decisions(self.tables.ahead)

    def today(
        self, points: Points, seen: Seen = NOTHING_SEEN
    ) -> tuple[Payoffs, Float[Array, "choices points"], Codes]:
        """The payoffs hold the future too."""
        decided = self.decide(points, seen)[1]
        return decided.payoffs, decided.no_future, _codes(decided)

    def effective_draws(self, points: Points) -> Float[Array, "points moves"]:
        situations, decided = self.decide(points)
        rows, summed = Conduct.of(situations, decided).rows, self.planner.summed
        each = map_rows(lambda row: effective_count(summed.nodes(row)[0].weights), rows)
        each = jnp.where(decided.options.value > -jnp.inf, each.reshape(situations.shape), jnp.nan)
        return each.swapaxes(0, 1).reshape(situations.shape[1], -1)

    def _quantity(self, quantity: Quantity, points: Points, seen: Seen) -> tuple[Array, Codes]:
        if quantity not in ("expected_value", "controls"):
            return super()._quantity(quantity, points, seen)
        decided = self.decide(points, seen)[1]
        if quantity == "expected_value":
            found = decided.given_choice(decided.options.expected).T + self.tables.level
        else:
            controls = [decided.options.controls[name] for name in self.problem.model.controls]
            found = jnp.stack([decided.given_choice(each).T for each in controls], axis=-1)
        return found, _codes(decided)


def _codes(decided: Decisions) -> Codes:
    return worst(*decided.faults().values()).max(axis=0)


def evaluator_for(problem: Problem, tables: Tables) -> Evaluator:
    return (ControlledEvaluator if problem.model.controls else Evaluator)(problem, tables)
