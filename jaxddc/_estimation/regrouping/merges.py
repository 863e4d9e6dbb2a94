"""What a mixture's log likelihood would lose without each of its types."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

ByType = Float[np.ndarray, "types individuals"]
Counts = Float[np.ndarray, " individuals"]

_SHARE_STEPS = 4


class Grouping(NamedTuple):
    """The types' shares, and each type's log likelihood for each individual."""

    shares: Float[np.ndarray, "types #individuals"]
    logs: ByType
    counts: Counts

    def posterior(self) -> tuple[ByType, float]:
        """With the log likelihood. An individual whom no type can explain gets equal chances."""
        joint = np.where(self.counts > 0, np.log(self.shares) + self.logs, 0)
        joint = np.maximum(np.nan_to_num(joint, nan=-np.inf), np.finfo(joint.dtype).min / 1e12)
        top = joint.max(axis=0)
        chances = np.exp(joint - top)
        total = chances.sum(axis=0)
        return chances / total, float(self.counts @ (top + np.log(total)))

    def with_better_shares(self) -> "Grouping":
        """After a few steps of EM, which scale each type's share by one factor for everybody."""
        found = self
        for _ in range(_SHARE_STEPS):
            expected = (found.shares * self.counts).sum(axis=1)
            factors = found.posterior()[0] @ self.counts / np.where(expected > 0, expected, 1)
            shares = found.shares * factors[:, None]
            found = found._replace(shares=shares / shares.sum(axis=0))
        return found


class Merge(NamedTuple):
    """Doing without the type `spare`: the loss, and everybody's chances of the other types."""

    spare: int
    loss: float
    chances: ByType


def _without(grouping: Grouping, spare: int) -> Grouping:
    # Any other type may take over, even one whose own share is zero.
    shares = grouping.shares + 1e-9
    shares[spare] = 0
    return grouping._replace(shares=shares / shares.sum(axis=0))


def _joined(grouping: Grouping, spare: int, partner: int, logs: Counts) -> Grouping:
    shares, all_logs = grouping.shares.copy(), grouping.logs.copy()
    shares[partner], shares[spare], all_logs[partner] = shares[partner] + shares[spare], 0, logs
    return grouping._replace(shares=shares, logs=all_logs)


def merges(grouping: Grouping, logs_of_blends: Callable[[np.ndarray], ByType]) -> list[Merge]:
    """For each type, the better of dropping it and averaging it with the type that is most like it.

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

    def merge(spare: int) -> Merge:
        options = [dropped[spare]]
        if partners[spare] != spare:
            options.append(_joined(grouping, spare, partners[spare], blended[spare]))
        found = (option.with_better_shares().posterior() for option in options)
        rest, lower = max(found, key=lambda pair: pair[1])
        return Merge(spare, value - lower, rest)

    return [merge(spare) for spare in range(count)]
