"""Seeded finite mixtures, each with its model and with EM in plain NumPy.

Every type has an intercept `a` and a slope `b` in a binary choice. NumPy's arrays have a leading
axis, so that EM runs from many starts at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_expit, logsumexp

import jaxddc as ddc

STATES, DISCOUNT = 6, 0.9
LEVELS = np.linspace(-1, 1, STATES)
# By choice, state and next state. An engine wears by a step or none, from zero if it is replaced.
_WEAR = 0.4 * np.eye(STATES) + 0.6 * np.eye(STATES)[np.minimum(np.arange(STATES) + 1, STATES - 1)]
ENGINE_MOVES = np.array([_WEAR, _WEAR[[0] * STATES]])
CYCLE_MOVES = np.array([np.roll(np.eye(STATES), 1, axis=1)] * 2)


def _utility(state, theta):
    return jnp.array([0.0, theta["a"] + theta["b"] * jnp.asarray(LEVELS)[state["x"]]])


def _model(moves, **more):
    def transition(state, choice, theta):
        return {"x": ddc.Categorical(jnp.asarray(moves)[choice, state["x"]])}

    return ddc.Model(
        {"x": ddc.Discrete(STATES)}, ("no", "yes"), _utility, transition, DISCOUNT, **more
    )


def _wage(state, choice, theta):
    return ddc.Normal(theta["mean"], theta["sd"])


def _shares_by_group(row, theta):
    return jax.nn.softmax(jnp.append(0.0, theta["logit"] @ jnp.array([1.0, row["group"]])))


def static_odds(a, b):
    """The log odds of "yes" in each state, and their slopes in `a` and `b`."""
    odds = a[..., None] + b[..., None] * LEVELS
    return odds, np.broadcast_to(np.c_[np.ones(STATES), LEVELS], (*odds.shape, 2))


def engine_odds(a, b):
    """The same for agents who look ahead, by Newton's steps on the value function."""
    payoff, direct = static_odds(a, b)
    kept, change = DISCOUNT * ENGINE_MOVES[0], DISCOUNT * (ENGINE_MOVES[1] - ENGINE_MOVES[0])
    value, step = np.zeros_like(payoff), np.inf
    while np.abs(step).max() > 1e-7:
        odds = payoff + value @ change.T
        system = np.eye(STATES) - kept - expit(odds)[..., None] * change
        residual = value @ kept.T + np.logaddexp(0, odds) - value
        sides = np.concatenate([residual[..., None], expit(odds)[..., None] * direct], axis=-1)
        step, slopes = np.split(np.linalg.solve(system, sides), [1], axis=-1)
        value = value + step[..., 0]
    return payoff + value @ change.T, direct + change @ slopes


class Family(NamedTuple):
    """With `wages`, types also differ in a mean wage. With `groups`, shares differ by group."""

    model: ddc.Model
    moves: np.ndarray
    odds: Callable
    wages: bool = False
    groups: bool = False

    @property
    def types(self):
        varying = ["a", "b", "mean"] if self.wages else ["a", "b"]
        return ddc.Types(varying, _shares_by_group if self.groups else "shares")


_STATIC, _ENGINES = _model(CYCLE_MOVES), _model(ENGINE_MOVES)
_PAID = _model(CYCLE_MOVES, measurements={"wage": ddc.Measurement(_wage)})
FAMILIES = {
    "static": Family(_STATIC, CYCLE_MOVES, static_odds),
    "dynamic": Family(_ENGINES, ENGINE_MOVES, engine_odds),
    "wages": Family(_PAID, CYCLE_MOVES, static_odds, wages=True),
    "logit shares": Family(_ENGINES, ENGINE_MOVES, engine_odds, groups=True),
}


class Guess(NamedTuple):
    """Parameters for NumPy. `shares` is (groups, types), and `sd` has one entry."""

    a: np.ndarray
    b: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    shares: np.ndarray

    def theta(self, family):
        theta = {"a": self.a, "b": self.b}
        if family.wages:
            theta |= {"mean": self.mean, "sd": self.sd[0]}
        if not family.groups:
            return {**theta, "shares": self.shares[0]}
        first, second = np.log(self.shares[:, 1:] / self.shares[:, :1])
        return {**theta, "logit": np.c_[first, second - first]}


def plain_start(count):
    """Intercepts and mean wages are spread evenly, slopes are zero, and shares are equal."""
    spread = np.linspace(-1, 1, count)
    return Guess(spread, np.zeros(count), spread / 2, np.ones(1), np.full((2, count), 1 / count))


def random_guess(family, count, random):
    shares = random.dirichlet(np.full(count, 4.0), 2)
    a, b, mean = (random.uniform(-size, size, count) for size in (2.5, 3, 1))
    return Guess(a, b, mean, np.ones(1), shares if family.groups else shares[[0, 0]])


class Sample(NamedTuple):
    """Arrays of (individuals, periods), but for `group`."""

    family: Family
    x: np.ndarray
    choice: np.ndarray
    wage: np.ndarray
    group: np.ndarray

    def arrays(self):
        group = np.broadcast_to(self.group[:, None], self.x.shape)
        return {"x": self.x, "choice": self.choice, "wage": self.wage, "group": group}

    def panel(self, **options):
        columns = dict(zip(("id", "time"), np.indices(self.x.shape), strict=True)) | self.arrays()
        return ddc.Panel({name: x.ravel() for name, x in columns.items()}, **options)


def simulate(family, truth, random, individuals=500, periods=18):
    def drawn(chances):
        return (random.random((individuals, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)

    group = random.integers(2 if family.groups else 1, size=individuals)
    kind, chances = drawn(truth.shares[group]), expit(family.odds(truth.a, truth.b)[0])
    states, choices = [random.integers(STATES, size=individuals)], []
    for _ in range(periods):
        choices.append(1 * (random.random(individuals) < chances[kind, states[-1]]))
        states.append(drawn(family.moves[choices[-1], states[-1]]))
    wage = random.normal(truth.mean[kind, None], truth.sd, (individuals, periods))
    return Sample(family, np.transpose(states[:-1]), np.transpose(choices), wage, group)


def em(sample, starts, most=2000):
    """The log likelihood that EM reaches from each start.

    The step for `a` and `b` is one of Fisher's scoring, of limited length (Lange, 1995).
    """
    family, periods = sample.family, sample.x.shape[1]
    at = sample.x[..., None] == np.arange(STATES)
    visits, yes = 1.0 * at.sum(axis=1), 1.0 * (at * sample.choice[..., None]).sum(axis=1)
    wage, within = sample.wage.mean(axis=1), sample.wage.var(axis=1)
    members = np.eye(sample.group.max() + 1)[sample.group]
    a, b, mean, sd, shares = map(np.array, zip(*starts, strict=True))
    values, going = np.full(len(a), -np.inf), np.arange(len(a))
    for _ in range(most):
        odds, slopes = family.odds(a, b)
        logs = log_expit(odds) @ yes.T + log_expit(-odds) @ (visits - yes).T
        logs += np.log(shares + 1e-300)[:, sample.group].transpose(0, 2, 1)
        if family.wages:
            squares = (within + (wage - mean[..., None]) ** 2) / sd[..., None] ** 2
            logs -= periods * (squares / 2 + np.log(np.sqrt(2 * np.pi) * sd[..., None]))
        each = logsumexp(logs, axis=1, keepdims=True)
        rising = abs(each.sum(axis=(1, 2)) - values[going]) > 1e-6
        values[going], posterior = each.sum(axis=(1, 2)), np.exp(logs - each)

        shares = (posterior @ members / members.sum(axis=0)).transpose(0, 2, 1)
        mean = posterior @ wage / (posterior.sum(axis=2) + 1e-300)
        squares = (posterior * (within + (wage - mean[..., None]) ** 2)).sum(axis=1)
        sd = np.sqrt(squares.mean(axis=1, keepdims=True))
        rows, chances = posterior @ visits, expit(odds)
        gradient = slopes.swapaxes(-1, -2) @ (posterior @ yes - rows * chances)[..., None]
        information = slopes.swapaxes(-1, -2) @ (
            slopes * (rows * chances * expit(-odds))[..., None]
        )
        step = np.linalg.solve(information + 1e-9 * np.eye(2), gradient)[..., 0]
        step /= np.maximum(abs(step).max(axis=-1, keepdims=True), 1)
        moved = a + step[..., 0], b + step[..., 1], mean, sd, shares, going
        a, b, mean, sd, shares, going = (x[rising] for x in moved)
        if not len(going):
            break
    return values
