"""Ways to divide one type in two, judged by its members' scores.

Let u be an individual's score in the type's parameters, in units in which one member's information
is the identity. A move of d in those parameters then adds about d'u - d'd / 2 to that individual's
log likelihood. So a type that hides two shows as a mixture of two unit normal laws in u, which a
few steps of EM fit without evaluating the model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_DIRECTIONS = 2
_STEPS = 6
# The second type begins so far out, in the scores' standard deviations, and with this share.
_SEEDS = ((0.7, 0.5), (2.0, 0.05), (-2.0, 0.05))
# Two splits are the same if their members' chances are correlated by more than this.
_ALIKE = 0.95


class Split(NamedTuple):
    """Dividing the type `parent`: the likely gain, and each member's chance of the new part."""

    parent: int
    gain: float
    chances: Float[np.ndarray, " individuals"]


def _seeds(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares and means of two parts, along the directions in which the scores vary most."""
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
) -> list[Split]:
    """The best come first. `members` is how much of each individual counts as this type."""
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
    return [Split(parent, float(gains[number]), chances[number]) for number in kept]
