"""Seeded families of ordinary models, each stated for jaxddc and, apart, for a fine grid.

A model has one state `x` that choices move, and up to two AR(1) states that shift payoffs. Every
number is in theta, so the default method can see nothing of a model but its form.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxddc as ddc

OTHERS = ("y", "z")
OTHER_BOUND = 4.5


class Wear:
    """A machine wears out and is replaced."""

    choices, bounds = ("keep", "replace"), (0.0, 100.0)

    def draw(self, random):
        return {
            "step": random.uniform(2, 6),
            "cost": random.uniform(0.04, 0.2),
            "price": random.uniform(3, 10),
            "edge": random.uniform(8, 25),
            "size": random.uniform(0.5, 2),
        }

    def payoffs(self, xp, x, shift, bend, t):
        return [shift - t["cost"] * x - t["size"] * bend, 0 * x - t["price"]]

    def start(self, xp, x, choice, t):
        return xp.where(choice == 1, 0.0, x)

    def first(self, t):
        return stats.uniform(0, 20)

    unit = 8.0


class Career:
    """Human capital or demand that reverts to a mean, which the choice shifts."""

    choices, bounds = ("out", "part", "full"), (-6.0, 6.0)

    def draw(self, random):
        rho = random.uniform(0.5, 0.93)
        return {
            "rho": rho,
            "step": random.uniform(0.6, 1.1) * np.sqrt(1 - rho**2),
            "push": random.uniform(0.1, 0.8) * (1 - rho),
            "slope": random.uniform(0.4, 1.5),
            "price": random.uniform(-0.5, 1),
            "edge": random.uniform(-1, 1),
            "size": random.uniform(0.5, 2),
        }

    def payoffs(self, xp, x, shift, bend, t):
        pay = t["slope"] * x + shift
        return [t["size"] * (1 - bend), 0.5 * pay + 0.3 * t["size"], pay - t["price"]]

    def start(self, xp, x, choice, t):
        return t["rho"] * x + t["push"] * (choice - 1)

    def first(self, t):
        return stats.norm(0, 0.8)

    unit = 1.0


class Saving:
    """Log utility from eating a share of wealth."""

    choices, bounds = ("little", "some", "most"), (0.02, 60.0)
    shares = np.array([0.15, 0.4, 0.85])

    def draw(self, random):
        return {
            "step": random.uniform(0.15, 0.45),
            "income": random.uniform(0.2, 1.5),
            "weight": random.uniform(1, 3),
            "edge": random.uniform(0.5, 3),
            "size": random.uniform(0.2, 1),
        }

    def payoffs(self, xp, x, shift, bend, t):
        return [t["weight"] * xp.log(s * x) + s * shift - t["size"] * bend for s in self.shares]

    def start(self, xp, x, choice, t):
        return 1.02 * (1 - xp.asarray(self.shares)[choice]) * x + t["income"]

    def first(self, t):
        return stats.lognorm(0.6, scale=2)

    unit = 1.0


# Name -> the law of the next x, from where it starts and a step: in jaxddc, and in SciPy.
LAWS = {
    "normal": (ddc.Normal, stats.norm),
    "gumbel": (lambda a, s: ddc.Gumbel(a, 0.7 * s), lambda a, s: stats.gumbel_r(a, 0.7 * s)),
    "exponential": (lambda a, s: ddc.Exponential(s, loc=a), stats.expon),
    "uniform": (lambda a, s: ddc.Uniform(a, a + 2 * s), lambda a, s: stats.uniform(a, 2 * s)),
    "beta": (
        lambda a, s: ddc.Beta(2.0, 5.0, a, 3.5 * s),
        lambda a, s: stats.beta(2, 5, a, 3.5 * s),
    ),
    "lognormal steps": (
        lambda a, s: ddc.Transformed(ddc.LogNormal(0.0, 0.8), lambda e: a + 0.7 * s * e),
        lambda a, s: stats.lognorm(0.8, a, 0.7 * s),
    ),
    "lognormal": (
        lambda a, s: ddc.LogNormal(jnp.log(a), s),
        lambda a, s: stats.lognorm(s, scale=a),
    ),
}


@dataclasses.dataclass(frozen=True)
class Form:
    """`bend` is the shape of a cost in x: "smooth", "kink" or "step". Its place moves with y."""

    story: Wear | Career | Saving
    law: str
    bend: str = "smooth"
    others: int = 0
    horizon: int | None = None
    hard_max: bool = False
    wide: bool = False

    def __str__(self):
        horizon = f"{self.horizon} periods" if self.horizon else "infinite"
        return f"{type(self.story).__name__}, {self.law}, {1 + self.others} states, {horizon}"

    def draw(self, random):
        """With `wide`, x is measured in units that leave most of its bounds unvisited."""
        return self.story.draw(random) | {
            "beta": random.choice([0.9, 0.95, 0.97] if self.others else [0.9, 0.95, 0.98, 0.99]),
            "taste": random.uniform(0.5, 1.5),
            "width": np.exp(random.uniform(np.log(2), np.log(30))) if self.wide else 1.0,
            "persistence": random.uniform(0.3, 0.85, 2),
            "loading": random.uniform(0.2, 0.7, 2),
            "tilt": random.uniform(0, 0.3),
        }

    def excess(self, x, others, t):
        """How far x is beyond the place of the bend."""
        return (x - t["edge"]) / self.story.unit + t["tilt"] * sum(others[:1])

    def payoffs(self, xp, x, others, above, t):
        excess = self.excess(x, others, t)
        bend = {
            "smooth": lambda: 0.5 + 0.5 * xp.tanh(excess / 2),
            "kink": lambda: xp.maximum(excess, 0),
            "step": lambda: 1.0 * above(excess),
        }[self.bend]()
        shift = sum(t["loading"][i] * other for i, other in enumerate(others))
        return self.story.payoffs(xp, x, shift, bend, t)

    @functools.cached_property
    def model(self):
        names = OTHERS[: self.others]

        def utility(s, t):
            x, others = s["x"] * t["width"], [s[name] for name in names]
            return jnp.stack(self.payoffs(jnp, x, others, lambda excess: excess > 0, t))

        def transition(s, choice, t):
            start = self.story.start(jnp, s["x"] * t["width"], choice, t)
            rho = t["persistence"]
            return {"x": LAWS[self.law][0](start / t["width"], t["step"] / t["width"])} | {
                name: ddc.Normal(rho[i] * s[name], jnp.sqrt(1 - rho[i] ** 2))
                for i, name in enumerate(names)
            }

        states = {"x": ddc.Continuous(*self.story.bounds)}
        states |= dict.fromkeys(names, ddc.Continuous(-OTHER_BOUND, OTHER_BOUND))
        taste = None if self.hard_max else ddc.Logit(lambda t: t["taste"])
        return ddc.Model(
            states,
            self.story.choices,
            utility,
            transition,
            lambda t: t["beta"],
            taste,
            horizon=self.horizon,
        )


WEAR, CAREER, SAVING = Wear(), Career(), Saving()


def _forms(**shared):
    return [
        Form(WEAR, "beta", **shared),
        Form(CAREER, "normal", **shared),
        Form(WEAR, "uniform", horizon=25, **shared),
        Form(CAREER, "normal", others=1, horizon=15, **shared),
        Form(WEAR, "beta", others=2, **shared),
    ]


def _others(**shared):
    return [
        Form(WEAR, "exponential", **shared),
        Form(CAREER, "normal", **shared),
        Form(CAREER, "normal", horizon=25, **shared),
        Form(WEAR, "beta", others=1, **shared),
        Form(CAREER, "normal", others=2, horizon=10, **shared),
    ]


FAMILIES = {
    "smooth": _forms(),
    "kinked": _others(bend="kink"),
    "thresholds": _forms(bend="step"),
    "wide bounds": _others(wide=True),
    "skewed shocks": [
        Form(SAVING, "lognormal"),
        Form(WEAR, "lognormal steps"),
        Form(SAVING, "lognormal", horizon=30),
        Form(CAREER, "gumbel", others=1),
        Form(WEAR, "exponential", others=2, horizon=12),
    ],
    "hard max": _forms(hard_max=True),
}
