"""Proposals for a mixture's trials: which type to do without, and which to divide in two.

Merges are judged by the log likelihood that they lose with nothing fitted again.

Splits are judged by the members' scores. Let u be an individual's score in the type's parameters,
in units in which one member's information is the identity. A move of d in those parameters adds
about d'u - d'd / 2 to that individual's log likelihood. So a type that hides two shows as a mixture
of two unit normal laws in u, which a few steps of EM fit without evaluating the model.

The last functions here say which coordinates belong to which type, and which types could change
places.
"""

import itertools
import math
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxddc._estimation.optimisation.coordinates import Layout
from jaxddc._jax.trees import is_array, is_float_array, is_named_by, with_leaves
from jaxddc._model.types import Types, named_leaves

ByType = Float[np.ndarray, "types individuals"]
Counts = Float[np.ndarray, " individuals"]

_SHARE_STEPS = 4


class Grouping(NamedTuple):
    """The types' shares, each type's log likelihood for each individual, and their weights."""

    shares: Float[np.ndarray, "types #individuals"]
    logs: ByType
    counts: Counts

    def posterior(self) -> tuple[ByType, float]:
        """Returns each individual's chances of the types, by Bayes's rule, and the log likelihood.

        An individual whom no type can explain gets equal chances.
        """
        joint = np.where(self.counts > 0, np.log(self.shares) + self.logs, 0)
        joint = np.maximum(np.nan_to_num(joint, nan=-np.inf), np.finfo(joint.dtype).min / 1e12)
        top = joint.max(axis=0)
        chances = np.exp(joint - top)
        total = chances.sum(axis=0)
        return chances / total, float(self.counts @ (top + np.log(total)))

    def with_better_shares(self) -> "Grouping":
        """Returns the grouping after a few steps of EM in the shares alone.

        Each step scales a type's share by one factor for everybody.
        """
        found = self
        for _ in range(_SHARE_STEPS):
            expected = (found.shares * self.counts).sum(axis=1)
            factors = found.posterior()[0] @ self.counts / np.where(expected > 0, expected, 1)
            shares = found.shares * factors[:, None]
            found = found._replace(shares=shares / shares.sum(axis=0))
        return found


class TypeMerge(NamedTuple):
    """What doing without the type `spare` loses, and everybody's chances of the other types."""

    spare: int
    loss: float
    chances: ByType


def _without(grouping: Grouping, spare: int) -> Grouping:
    """Returns the grouping with one type's share spread over the others."""
    # Any other type may take over, even one whose own share is zero.
    shares = grouping.shares + 1e-9
    shares[spare] = 0
    return grouping._replace(shares=shares / shares.sum(axis=0))


def _joined(grouping: Grouping, spare: int, partner: int, logs: Counts) -> Grouping:
    """Returns the grouping with two types as one, whose log likelihoods are `logs`."""
    shares, all_logs = grouping.shares.copy(), grouping.logs.copy()
    shares[partner], shares[spare], all_logs[partner] = shares[partner] + shares[spare], 0, logs
    return grouping._replace(shares=shares, logs=all_logs)


def merges(grouping: Grouping, logs_of_blends: Callable[[np.ndarray], ByType]) -> list[TypeMerge]:
    """Returns, for each type, the better of dropping it and averaging it with the most similar.

    `logs_of_blends` gives the log likelihoods of types whose parameters are weighted averages of
    the present ones, from the weights in rows. Nothing is fitted again, so each loss is an upper
    bound.
    """
    chances, value = grouping.posterior()
    members, count = chances * grouping.counts, len(chances)
    dropped = [_without(grouping, spare) for spare in range(count)]
    partners: Int[np.ndarray, " types"] = np.array(
        [(rest.posterior()[0] @ own).argmax() for rest, own in zip(dropped, members, strict=True)]
    )
    blends = (np.eye(count) + np.eye(count)[partners]) * (members.sum(axis=1) + 1e-12)
    blended = logs_of_blends(blends / blends.sum(axis=1, keepdims=True))

    def merge(spare: int) -> TypeMerge:
        options = [dropped[spare]]
        if partners[spare] != spare:
            options.append(_joined(grouping, spare, partners[spare], blended[spare]))
        found = (option.with_better_shares().posterior() for option in options)
        rest, lower = max(found, key=lambda pair: pair[1])
        return TypeMerge(spare, value - lower, rest)

    return [merge(spare) for spare in range(count)]


_DIRECTIONS = 2
_STEPS = 6
# The second type begins so far out, in the scores' standard deviations, and with this share.
_SEEDS = ((0.7, 0.5), (2.0, 0.05), (-2.0, 0.05))
# Two splits are the same if their members' chances are correlated by more than this.
_ALIKE = 0.95


class TypeSplit(NamedTuple):
    """The likely gain from dividing the type `parent`, and the chances of its new part."""

    parent: int
    gain: float
    chances: Float[np.ndarray, " individuals"]


def _seeds(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns first shares and means for two parts, along the scores' principal axes."""
    variances, axes = np.linalg.eigh((scores.T * weights) @ scores)
    directions = (axes * np.sqrt(abs(variances))).T[::-1][:_DIRECTIONS]
    shares = [[1 - share, share] for _ in directions for _, share in _SEEDS]
    means = [
        np.outer([-share / (1 - share), 1], distance * direction)
        for direction in directions
        for distance, share in _SEEDS
    ]
    return np.array(shares), np.array(means)


def splits(
    parent: int,
    scores: Float[np.ndarray, "individuals directions"],
    members: Float[np.ndarray, " individuals"],
) -> list[TypeSplit]:
    """Returns the distinct ways to divide a type, with the best first.

    `members` is how much of each individual counts as this type.
    """
    weights = members / members.sum()
    scores = scores - weights @ scores
    shares, means = _seeds(scores, weights)
    for _ in range(_STEPS):
        logs = means @ scores.T + (np.log(shares) - (means**2).sum(axis=2) / 2)[..., None]
        rises = np.logaddexp(logs[:, :1], logs[:, 1:])
        chances = np.exp(logs - rises)
        shares = chances @ weights + 1e-12
        means = (chances * weights) @ scores / shares[..., None]
    gains, chances = rises[:, 0] @ members, chances[:, 1]

    centred = (chances - (chances @ weights)[:, None]) * np.sqrt(weights)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-30
    kept: list[int] = []
    for number in np.argsort(-gains):
        if not (abs(centred[kept] @ centred[number]) > _ALIKE).any():
            kept.append(number)
    return [TypeSplit(parent, float(gains[number]), chances[number]) for number in kept]


def _leaves_named(names: list[str], theta: PyTree) -> dict[int, np.ndarray]:
    """Returns the arrays in theta that the names cover, by their positions."""
    return {
        place: np.asarray(leaf)
        for place, (label, leaf) in enumerate(named_leaves(theta).items())
        if is_array(leaf) and any(is_named_by(label, name) for name in names)
    }


def own_coordinates(
    types: Types, count: int, layout: Layout, theta: PyTree
) -> Bool[np.ndarray, "types coordinates"]:
    """Returns which coordinates belong to each type. Those common to all belong to none."""
    varying = _leaves_named(list(types.varying), theta)
    owners = [
        block.entries[i] * count // math.prod(block.shape) if block.leaf in varying else -1
        for block in layout.blocks
        for i in block.coordinate_entries
    ]
    return np.arange(count)[:, None] == owners


def restrictions(types: Types, count: int, layout: Layout, theta: PyTree) -> Int[np.ndarray, " _"]:
    """Returns, for each type, the first type with the same bounds and fixed values.

    The share counts too. Types that are restricted alike can change places without changing the
    likelihood.
    """
    names = [*types.varying, *([] if callable(types.shares) else [types.shares])]
    blocks, rows = {block.leaf: block for block in layout.blocks}, [np.zeros((count, 0))]
    for place, leaf in _leaves_named(names, theta).items():
        ranges = np.repeat(leaf.astype(float).reshape(-1, 1), 2, axis=1)
        if place in blocks:
            ranges[list(blocks[place].entries)] = blocks[place].bounds
        rows.append(ranges.reshape(count, -1))
    table = np.hstack(rows)
    return (table[:, None] == table[None]).all(axis=2).argmax(axis=1)


def blended(types: Types, theta: PyTree, weights: Float[np.ndarray, "types types"]) -> PyTree:
    """Returns parameters in which each type is the average that its row of `weights` gives."""
    leaves = jax.tree.leaves(theta)
    changed = {
        place: np.tensordot(weights, leaf, 1).astype(leaf.dtype)
        for place, leaf in _leaves_named(list(types.varying), theta).items()
        if is_float_array(leaves[place])
    }
    return with_leaves(theta, changed)


def exchanges(kinds: Int[np.ndarray, " types"]) -> list[list[int]]:
    """Returns the orders in which two types that are restricted differently have changed places."""
    numbers = range(len(kinds))
    return [
        [{first: second, second: first}.get(number, number) for number in numbers]
        for first, second in itertools.combinations(numbers, 2)
        if kinds[first] != kinds[second]
    ]


def closest_order(overlaps: Float[np.ndarray, "earlier later"]) -> Int[np.ndarray, " types"]:
    """Returns the later type to put in each earlier one's place, so most people keep theirs."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(overlaps, maximize=True)[1]
