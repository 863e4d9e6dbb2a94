"""Estimation at the sizes of applied work, beside the estimator that one would write by hand."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

import jaxddc as ddc
from benchmarks import careers, measure, speed

_WALK = (0.3, 0.4, 0.3)


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Three discrete states and three choices, whose payoffs are linear in `count` cosines.

    State a wanders, b goes up under the second choice and down otherwise, and c counts the periods
    since the third. The cosines' frequencies are normal with SD `frequency`.
    """

    count: int
    shape: tuple[int, int, int] = (20, 15, 10)
    discount: float = 0.95
    frequency: float = 2.0
    individuals: int = 3000

    def features(self, xp, *state):
        """By state, choice and parameter. Even parameters pay the second choice, odd the third."""
        waves = self.frequency * np.random.default_rng(0).normal(size=(4, self.count))
        place = xp.stack(
            [*(x / n for x, n in zip(state, self.shape, strict=True)), 1 + 0.0 * state[0]], -1
        )
        pays = np.arange(3)[:, None] == 1 + np.arange(self.count) % 2
        return xp.cos(place @ waves)[..., None, :] * pays

    def successors(self, xp, state, choice):
        """Each state's possible next values, along a first axis."""
        (a, b, c), way = state, xp.where(choice == 1, 1, -1)
        moved = (
            xp.stack([a - 1, a, a + 1]),
            xp.stack([b, b + way]),
            xp.stack([(c + 1) * (choice != 2)]),
        )
        return [xp.clip(x, 0, n - 1) for x, n in zip(moved, self.shape, strict=True)]

    @functools.cached_property
    def model(self):
        def transition(state, choice, theta):
            a, b, c = self.successors(jnp, [state[name] for name in "abc"], choice)
            return {"a": ddc.Categorical(_WALK, a), "b": ddc.Categorical([0.5, 0.5], b), "c": c[0]}

        return ddc.Model(
            dict(zip("abc", map(ddc.Discrete, self.shape), strict=True)),
            ("x", "y", "z"),
            lambda s, theta: self.features(jnp, s["a"], s["b"], s["c"]) @ theta["w"],
            transition,
            self.discount,
        )

    @functools.cached_property
    def data(self):
        random = np.random.default_rng(1)
        first = {
            name: random.integers(0, d.n, self.individuals) for name, d in self.model.states.items()
        }
        solution = ddc.solve(self.model, {"w": 0.3 * random.normal(size=self.count)})
        return ddc.simulate(solution, jax.random.key(0), first, 20)

    def fit(self, **options):
        start = {"w": np.zeros(self.count)}
        return ddc.estimate(self.model, ddc.Panel(self.data), start, progress=False, **options)

    def ours(self):
        fit = self.fit()
        if not fit.converged:
            raise AssertionError(f"{self} did not converge.")
        return fit.log_likelihood, fit.theta["w"], fit.standard_errors["w"]

    def _matrices(self, states):
        size, matrices = states.shape[1], []
        for choice in range(3):
            a, b, c = self.successors(np, states, choice)
            to = np.ravel_multi_index(np.broadcast_arrays(a[:, None], b[None], c), self.shape)
            chances = np.repeat(_WALK, 2 * size) / 2
            matrices.append(
                sparse.csr_array((chances, (np.tile(np.arange(size), 6), to.ravel())), (size, size))
            )
        return matrices

    def by_hand(self, gain=1e-8):
        """Sparse Newton from the last solution moved along its derivative, and BHHH steps."""
        states = np.indices(self.shape).reshape(3, -1)
        x, moves = self.features(np, *states), self._matrices(states)
        visited = np.ravel_multi_index([self.data[name] for name in "abc"], self.shape)
        counts = np.bincount(3 * visited + self.data["choice"], minlength=3 * len(x))
        w, values = np.zeros(self.count), np.zeros(len(x))

        def ahead(values):
            return self.discount * np.stack([move @ values for move in moves], 1)

        for _ in range(100):
            residual = np.ones(1)
            while np.abs(residual).max() > 1e-9:
                q = x @ w + ahead(values)
                policy, residual = special.softmax(q, 1), special.logsumexp(q, 1) - values
                chain = sum(policy[:, [d]] * moves[d] for d in range(3))
                factors = splu(sparse.csc_array(sparse.eye_array(len(x)) - self.discount * chain))
                values = values + factors.solve(residual)
            slopes = factors.solve(np.einsum("sd,sdk->sk", policy, x))
            scores = (x + ahead(slopes) - slopes[:, None]).reshape(-1, self.count)
            covariance, gradient = np.linalg.inv(scores.T * counts @ scores), counts @ scores
            step = covariance @ gradient
            if step @ gradient < gain:
                return counts @ special.log_softmax(q, 1).ravel(), w, np.sqrt(np.diag(covariance))
            w, values = w + step, values + slopes @ step
        raise AssertionError(f"{self} did not converge by hand.")


def _agree(ours, theirs):
    (value, estimates, errors), (other_value, others, other_errors) = ours, theirs
    measure.agree(value, other_value, 1e-5)
    measure.agree(estimates / errors, others / errors, 1e-3)
    measure.agree(errors / other_errors, 1, 1e-4)


@measure.in_new_process
def many_parameters():
    designs = [
        ((20, 15, 10), 0.95),
        ((20, 15, 10), 0.999),
        ((10, 10, 10), 0.9),
        ((30, 20, 12), 0.99),
        ((100, 6, 5), 0.99),
        ((30, 30, 3), 0.999),
        ((200, 4, 3), 0.99),
        ((8, 8, 8), 0.95),
    ]
    for shape, discount in designs:
        for count in (6, 40):
            lattice = Lattice(count, shape, discount)
            lattice.data  # noqa: B018
            ours, theirs = measure.side_by_side(lattice.ours, lattice.by_hand)
            _agree(ours.result, theirs.result)
            work = f"{count} parameters, states {shape}, discount {discount}"
            measure.report(work, ours, {"SciPy by hand": theirs})


@measure.in_new_process
def four_hundred_parameters():
    """At the usual frequencies 400 cosines are collinear: the fit then needs a second search."""
    warnings.simplefilter("ignore", ddc.AccuracyWarning)
    for frequency in (8.0, 2.0):
        small, large = (Lattice(count, frequency=frequency) for count in (40, 400))
        large.data, small.data  # noqa: B018
        few, many = measure.side_by_side(small.ours, large.fit)
        assert many.result.converged
        measure.report(f"400 parameters, frequency {frequency:g}", many, {"40 parameters": few})
        _agree(few.result, small.by_hand())


@measure.in_new_process
def large_fit():
    lattice = Lattice(40, (50, 50, 40))
    lattice.data  # noqa: B018
    (ours,) = measure.side_by_side(lattice.ours, rounds=1)
    measure.report("40 parameters, 100,000 states", ours, {})
    # Sparse LU is out of reach here, so the check is the adjoint gradient at the estimates.
    likelihood = ddc.log_likelihood(lattice.model, ddc.Panel(lattice.data))
    value, gradient = jax.value_and_grad(likelihood)({"w": ours.result[1]})
    measure.agree([value, *gradient["w"] * ours.result[2]], [ours.result[0], *[0] * 40], 1e-3)


def _pantry_utility(state, theta):
    bought = jnp.arange(3)
    have, spent = state["stock"] + bought, jnp.exp(state["log_price"]) * bought
    return -theta["money"] * spent - theta["storage"] * have - theta["running_out"] * (have == 0)


# The model of the manual's first page.
PANTRY = ddc.Model(
    {"log_price": ddc.Continuous(-1.5, 1.5), "stock": ddc.Discrete(5)},
    ("none", "one", "two"),
    _pantry_utility,
    lambda state, choice, theta: {
        "log_price": ddc.Normal(theta["rho"] * state["log_price"], theta["sd"]),
        "stock": jnp.maximum(state["stock"] + choice - 1, 0),
    },
    0.98,
    available=lambda state: state["stock"] + jnp.arange(3) <= 5,
)
PANTRY_THETA = {"money": 2.0, "storage": 0.15, "running_out": 4.0, "rho": 0.6, "sd": 0.25}


def _pantry_fit(data, start=PANTRY_THETA, **options):
    start = {**start, "money": 1.0, "storage": 0.0, "running_out": 1.0}
    return ddc.estimate(PANTRY, ddc.Panel(data), start, progress=False, **options)


def _shoppers():
    first = {"log_price": np.zeros(200), "stock": 0}
    return ddc.simulate(ddc.solve(PANTRY, PANTRY_THETA), jax.random.key(0), first, 30)


@measure.in_new_process
def two_steps():
    data, moves = _shoppers(), ["rho", "sd"]
    (once,) = measure.side_by_side(lambda: _pantry_fit(data, first_step=moves).theta, rounds=1)
    ours, fixed = measure.side_by_side(
        lambda: _pantry_fit(data, first_step=moves).theta,
        lambda: _pantry_fit(data, once.result, fixed=moves).theta,
    )
    measure.agree(list(ours.result.values()), list(fixed.result.values()), 1e-7)
    measure.report(
        "Two steps", ours._replace(first_call=once.first_call), {"the moves fixed": fixed}
    )


@measure.in_new_process
def resamples():
    data, moves = _shoppers(), ["rho", "sd"]
    _pantry_fit(data, fixed=moves)
    drawn = np.random.default_rng(0).integers(200, size=200)
    again = data.set_index("id").loc[drawn].assign(id=np.repeat(np.arange(200), 30))
    with measure.compilations() as compiled:
        for rows in (data[:-7], again):
            _pantry_fit(rows, fixed=moves)
        one, bootstrap = measure.side_by_side(
            lambda: _pantry_fit(data, fixed=moves).standard_errors["money"],
            lambda: _pantry_fit(data, fixed=moves, covariance="bootstrap").standard_errors["money"],
        )
    measure.agree(bootstrap.result / one.result, 1, 0.2)
    measure.report("A bootstrap of 200, per replication", bootstrap, {}, per=200)
    print(measure.comparison("a fit of its own", bootstrap.seconds / 200, one.seconds))
    print(f"    fewer rows, a resample and the bootstrap compiled {len(compiled)} programs")


@measure.in_new_process
def million_rows():
    model, truth = ddc.examples.engine(), ddc.examples.ENGINE_THETA
    solution = ddc.solve(model, truth, speed.SIEVE)
    data = ddc.simulate(solution, jax.random.key(0), {"mileage": np.zeros(10_000)}, 100)
    start, fixed = {**truth, "rc": 5.0, "cost": 1.0}, ["scale", "a", "b", "beta"]

    def fit():
        found = ddc.estimate(model, ddc.Panel(data), start, fixed, speed.SIEVE, progress=False)
        return found.theta, found.standard_errors, found.log_likelihood, found.steps

    (ours,) = measure.side_by_side(fit)
    theta, errors, value, steps = ours.result
    measure.report(f"A million rows with a continuous state, {steps} steps", ours, {})
    likelihood = jax.jit(
        jax.value_and_grad(ddc.log_likelihood(model, ddc.Panel(data), speed.SIEVE))
    )
    other, gradient = likelihood(theta)
    measure.agree([other, *(gradient[n] * errors[n] for n in ("rc", "cost"))], [value, 0, 0], 1e-4)


@measure.in_new_process
def own_likelihood():
    """Working memory, as the compiled programs state it."""
    model, theta = ddc.examples.keane_wolpin(), ddc.examples.keane_wolpin_theta(1)
    panel = ddc.Panel(careers.simulated_careers(model, theta, 1000))
    method = ddc.Exact(ddc.Sobol(64, jax.random.key(0)), smoothing=500.0)
    sizes, gradients = [], []
    for own in (
        None,
        lambda solution, row, _: solution.log_choice_probabilities(row)[row["choice"]],
    ):
        gradient = jax.grad(ddc.log_likelihood(model, panel, method, observation=own))
        program = jax.jit(gradient).lower(theta).compile()
        sizes.append(program.memory_analysis().temp_size_in_bytes / 2**20)
        gradients.append(np.hstack(jax.tree.leaves(program(theta))))
    measure.agree(gradients[1] / gradients[0], 1, 1e-8)
    print(
        f"Keane-Wolpin gradient through observation=: {sizes[1]:.0f} MiB, "
        f"{sizes[1] / sizes[0]:.2g} x the built-in likelihood's"
    )
