"""Consumption and retirement: error against time beside dcegm, and the coverage of a fit."""

import contextlib
import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxddc as ddc
from benchmarks import measure
from benchmarks.people import report_recovery

MODEL, THETA = ddc.examples.retirement(), ddc.examples.RETIREMENT_THETA
# A worker's period and cash; the value, the chance of working, and consumption under each choice.
# From an independent global search in NumPy, with 8,000 knots and 801 income nodes.
REFERENCE = np.array(
    [
        [0, 2, 7.71462174, 1.00000000, 2.00000000, 0.13514754],
        [0, 10, 8.33480376, 1.00000000, 4.38910941, 0.67573769],
        [0, 30, 9.56386386, 0.99994080, 3.98783636, 2.02721307],
        [0, 45, 10.63621088, 0.90671760, 3.93597850, 3.04081960],
        [10, 5, 6.55527543, 1.00000000, 4.48176989, 0.45877280],
        [10, 20, 7.33794838, 0.99999036, 4.46966522, 1.83509119],
        [10, 30, 7.89119794, 0.98196726, 4.41954865, 2.75263679],
        [15, 15, 5.61984232, 0.99990022, 4.65538164, 1.85006536],
        [15, 25, 6.12720519, 0.92603322, 4.82357221, 3.08344226],
        [20, 5, 3.07434522, 0.99999833, 4.69196220, 1.09987999],
        [20, 12, 3.41045901, 0.92870152, 5.14950995, 2.63971198],
        [23, 6, 1.51578609, 0.56828304, 6.00000000, 3.07317073],
        [23, 10, 1.70096729, 0.33375073, 8.83555386, 5.12195122],
    ]
)
WORKERS = {"period": REFERENCE[:, 0].astype(int), "cash": REFERENCE[:, 1], "retired": 0}


def _errors(value, working, consumption):
    found = np.abs(np.column_stack([value, working, consumption]) - REFERENCE[:, 2:]).max(axis=0)
    return np.array([*found[:2], found[2:].max()])


def _errors_of(solution):
    working = solution.choice_probabilities(WORKERS)[:, 0]
    return _errors(solution.value(WORKERS), working, solution.controls(WORKERS)["c"])


def _dcegm(points, nodes):
    """Its own statement of this model, on savings up to 120."""
    import dcegm
    from dcegm import toy_models

    name = "dcegm_paper_retirement_with_shocks"
    parameters, specs, config = toy_models.load_example_params_model_specs_and_config(name)
    config["continuous_states"]["assets_end_of_period"] = jnp.linspace(0, 120, points)
    functions = toy_models.load_example_model_functions("dcegm_paper")
    solve = dcegm.setup_model(
        {**config, "n_quad_points": nodes}, specs, **functions
    ).get_solve_func()
    solved, period = solve(parameters), WORKERS["period"]
    states = {
        "period": period,
        "lagged_choice": 0 * period,
        "assets_begin_of_period": WORKERS["cash"],
    }
    values = np.asarray(solved.choice_values_for_states(states)) / THETA["lambda"]
    total = logsumexp(values, axis=1)
    return lambda: solve(parameters).value, _errors(
        THETA["lambda"] * total,
        np.exp(values[:, 0] - total),
        solved.choice_policies_for_states(states),
    )


def _sieve(points, nodes):
    basis = ddc.BSpline(points, 3, focus={"cash": (0.001, 0.1)})
    return ddc.Sieve(basis, ddc.Stratified(nodes), search=8)


def _named(name, errors):
    return f"{name} (errors {errors[0]:.1e} in V, {errors[1]:.1e} in P, {errors[2]:.1e} in c)"


@measure.in_new_process
def speed():
    peers = [(500, 40), (2000, 100)] if importlib.util.find_spec("dcegm") else []
    if not peers:
        print("    (dcegm is not installed, so it is left out)")
    methods = {"64 points": _sieve(64, 16), "112 points": _sieve(112, 32), "The default": None}
    solves = [
        functools.partial(jax.jit(functools.partial(ddc.solve, MODEL, method=method)), THETA)
        for method in methods.values()
    ]
    with contextlib.redirect_stdout(None):
        theirs = [_dcegm(*peer) for peer in peers]
    times = measure.side_by_side(*solves, *(run for run, _ in theirs), seconds=30)
    for name, timing in zip(methods, times, strict=False):
        errors = _errors_of(timing.result)
        # The peer's runs that are no more accurate in any respect.
        others = {
            _named(f"dcegm with {points:,} points and {nodes} nodes", own): time
            for (points, nodes), (_, own), time in zip(
                peers, theirs, times[len(methods) :], strict=True
            )
            if (errors <= own).all()
        }
        measure.report(_named(f"Retirement, {name.lower()}", errors), timing, others)

    def total(theta):
        return ddc.solve(MODEL, theta).value(WORKERS).sum()

    value, both = measure.side_by_side(
        *(functools.partial(jax.jit(f), THETA) for f in (total, jax.value_and_grad(total)))
    )
    measure.report("The default, with its gradient in all parameters", both, {"the solve": value})


def recovery(replications=50):
    solution, method = ddc.solve(MODEL, THETA), _sieve(112, 32)
    free = ("gamma", "delta", "noise")
    start = {**THETA, "gamma": 1.5, "delta": 0.5, "noise": 0.2}
    options = {"constraints": {"noise": "positive"}, "progress": False, "check": False}

    def fit(seed):
        first = {"cash": np.random.default_rng(seed).uniform(5, 40, 200), "retired": 0}
        data = ddc.simulate(solution, jax.random.key(seed), first).drop(columns="c")
        fixed = [name for name in THETA if name not in free]
        return ddc.estimate(MODEL, ddc.Panel(data), start, fixed, method, **options)

    print("200 people for 25 periods, with log consumption seen through noise")
    report_recovery([fit(seed) for seed in range(replications)], {n: THETA[n] for n in free})


def picture(path="docs/consumption.png"):
    """The manual's: a worker's consumption five years before the end."""
    import matplotlib.pyplot as plt

    plain = {
        "gamma": 1.0,
        "delta": 1.0,
        "beta": 0.98,
        "interest": 0.0,
        "income": (np.log(20), 0.0, 0.0),
    }
    cases = {
        "No shocks": (False, plain),
        "Small taste and income shocks": (True, {**plain, "sigma": 0.1, "lambda": 0.03}),
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for ax, (title, (shocks, changes)) in zip(axes, cases.items(), strict=True):
        solution = ddc.solve(ddc.examples.retirement(5, shocks), THETA | changes, check=False)
        ddc.plots.controls(solution, at={"period": 0, "retired": 0}, ax=ax)
        ax.set(title=title, xlim=(0, 110), ylim=(10, 27), ylabel="" if shocks else "consumption")
    figure.savefig(path, dpi=100)
