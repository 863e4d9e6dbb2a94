"""Answers for `families`, by value iteration on a fine grid in NumPy. It uses nothing of jaxddc."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.families import LAWS, OTHER_BOUND, OTHERS, Saving

# Cells for x and for each other state, by the number of other states.
CELLS = {0: (2400, 0), 1: (800, 60), 2: (320, 32)}


class Answer(NamedTuple):
    """At states drawn from where the state goes, but for the least likely 1% of them."""

    states: dict
    values: np.ndarray
    probabilities: np.ndarray


def _chances(law, edges):
    """A move beyond a bound ends in the last cell."""
    return np.diff(law.cdf(np.r_[-np.inf, edges[1:-1], np.inf]), axis=-1)


def _along(matrix, array, axis):
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


class Grid:
    def __init__(self, form, theta, fineness=1):
        self.form, self.theta, story = form, theta, form.story
        count, other_count = (round(n * fineness) for n in CELLS[form.others])
        # Bounds that are twice as wide as usual are as good as any wider ones.
        bounds = np.array(story.bounds) * min(theta["width"], 2)
        edges = (np.geomspace if isinstance(story, Saving) else np.linspace)(*bounds, count + 1)
        other_edges = np.linspace(-OTHER_BOUND, OTHER_BOUND, max(other_count, 1) + 1)
        x, other = ((each[1:] + each[:-1]) / 2 for each in (edges, other_edges))
        self.moves = [
            _chances(LAWS[form.law][1](story.start(np, x, d, theta)[:, None], theta["step"]), edges)
            for d in range(len(story.choices))
        ]
        # Rounding to a cell adds a twelfth of its squared width to the variance (Sheppard).
        rounding = np.diff(other_edges)[0] ** 2 / 12
        self.other_moves = [
            _chances(stats.norm(rho * other[:, None], np.sqrt(1 - rho**2 - rounding)), other_edges)
            for rho in theta["persistence"][: form.others]
        ]
        self.x, *self.others = np.meshgrid(x, *[other] * form.others, indexing="ij")
        self.widths = np.diff(edges).reshape(-1, *[1] * form.others)
        excess = form.excess(self.x, self.others, theta)
        self.share_above = np.clip(0.5 + excess * story.unit / self.widths, 0, 1)
        self.below, self.above, self.at_centres = (
            np.array(form.payoffs(np, self.x, self.others, above, theta))
            for above in (np.zeros_like, np.ones_like, lambda excess: excess > 0)
        )
        self.first = _chances(story.first(theta), edges)
        for _ in self.others:
            self.first = np.multiply.outer(self.first, _chances(stats.norm(), other_edges))

    def future(self, values):
        for axis, matrix in enumerate(self.other_moves, 1):
            values = _along(matrix, values, axis)
        return self.theta["beta"] * np.array([_along(move, values, 0) for move in self.moves])

    def choose(self, choice_values):
        best = choice_values.max(axis=0)
        if self.form.hard_max:
            return best, 1.0 * (choice_values == best)
        weights = np.exp((choice_values - best) / self.theta["taste"])
        total = weights.sum(axis=0)
        return best + self.theta["taste"] * np.log(total), weights / total

    def cell_means(self, future):
        """A cell that a threshold crosses has each side's value, in proportion."""
        above = self.choose(self.above + future)[0]
        if self.form.bend != "step":
            return above
        return (
            self.share_above * above + (1 - self.share_above) * self.choose(self.below + future)[0]
        )

    def carried(self, mass, policy):
        mass = sum(_along(move.T, mass * p, 0) for move, p in zip(self.moves, policy, strict=True))
        for axis, matrix in enumerate(self.other_moves, 1):
            mass = _along(matrix.T, mass, axis)
        return mass

    def sample(self, future, mass, count, random):
        order = np.argsort((mass / self.widths).ravel())
        kept = order[np.cumsum(mass.ravel()[order]) > 0.01]
        chances = mass.ravel()[kept]
        picked = random.choice(kept, count, p=chances / chances.sum())
        values, policy = self.choose(self.at_centres + future)
        states = {"x": self.x.ravel()[picked] / self.theta["width"]}
        states |= {name: x.ravel()[picked] for name, x in zip(OTHERS, self.others, strict=False)}
        return Answer(states, values.ravel()[picked], policy.reshape(len(policy), -1).T[picked])


def answers(form, theta, fineness=1, count=3000):
    """For the long run, or for the first, middle and last but one of the periods."""
    grid, random, beta = Grid(form, theta, fineness), np.random.default_rng(0), theta["beta"]
    values, mass = np.zeros_like(grid.x), grid.first
    if form.horizon is None:
        change = np.array([0, 1])
        while np.ptp(change) > 1e-7:
            change = grid.cell_means(grid.future(values)) - values
            values = values + change
        future = grid.future(values + beta / (1 - beta) * change.mean())
        policy = grid.choose(grid.at_centres + future)[1]
        for _ in range(80):
            mass = (mass + 3 * grid.carried(mass, policy)) / 4
        return [grid.sample(future, mass, count, random)]
    futures, found = [], []
    for _ in range(form.horizon):
        futures.append(grid.future(values))
        values = grid.cell_means(futures[-1])
    for period, future in enumerate(reversed(futures)):
        if period in (0, form.horizon // 2, form.horizon - 2):
            found.append(grid.sample(future, mass, count, random))
            found[-1].states["period"] = period
        mass = grid.carried(mass, grid.choose(grid.at_centres + future)[1])
    return found


def errors(solution, found):
    """The largest error in a value, as a share of the values' range, and in a probability.

    Under a hard max the second is the share of the states at which the wrong choice is made.
    """
    each = []
    for states, values, probabilities in found:
        gaps = np.abs(solution.choice_probabilities(states) - probabilities).max(axis=1)
        wrong = gaps.mean() if solution.model.taste is None else gaps.max()
        each.append([np.abs(solution.value(states) - values).max() / np.ptp(values), wrong])
    return np.max(each, axis=0)
