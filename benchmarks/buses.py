"""Rust's bus data without bins, and the Monte Carlo of Iskhakov, Lee, Rust, Schjerning and Seo."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxddc as ddc
from benchmarks import measure

# Miles are in thousands. theta11 keeps the units of the 90-bin model: cost per 5,000 miles.
CONTINUOUS = ddc.Model(
    states={"thousands": ddc.Continuous(0, 450)},
    choices=("keep", "replace"),
    utility=lambda s, t: jnp.array([-0.001 * t["theta11"] * s["thousands"] / 5, -t["rc"]]),
    transition=lambda s, d, t: {
        "thousands": ddc.Beta(t["a"], t["b"], s["thousands"] * (1 - d), 15.0)
    },
    discount=0.9999,
)


def _month_driven(row, theta):
    """Months after a replacement, and months off the road, say nothing about the Beta shapes."""
    usable = row["driven"] > 0
    return jnp.where(
        usable, ddc.Beta(theta["a"], theta["b"], 0.0, 15.0).log_density(row["driven"]), 0
    )


def continuous_fit(data):
    data = data.assign(thousands=data["miles"] / 1000)
    data["driven"] = data.groupby("bus")["thousands"].diff()
    return ddc.estimate(
        CONTINUOUS,
        ddc.Panel(data, id="bus", time="month", choice="replace"),
        {"rc": 2.0, "theta11": 10.0, "a": 2.0, "b": 5.0},
        method=ddc.Sieve(ddc.Chebyshev(24), ddc.Quadrature(8)),
        transitions=_month_driven,
        first_step=["a", "b"],
    )


def continuous():
    for groups in ((4,), (1, 2, 3, 4)):
        fit = continuous_fit(ddc.datasets.rust_buses(measure.data_folder() / "rust1987", groups))
        print(f"Groups {groups}, miles as a continuous state\n{fit.summary()}\n")


def monte_carlo(data_sets=250, batch=10, betas=(0.975, 0.9999)):
    """Every run maximises the joint likelihood of choices and moves; p starts at its shares."""
    truth = {
        "rc": 11.7257,
        "theta11": 2.4569,
        "p": np.array([0.0937, 0.4475, 0.4459, 0.0127, 0.0002]),
    }
    starts = np.column_stack([np.arange(4.0, 9.0), np.arange(1.0, 6.0)])
    for beta in betas:
        model = ddc.examples.rust(175, beta)
        solution = ddc.solve(model, truth)

        def replication(key, model=model, solution=solution):
            data = ddc.simulate_arrays(solution, key, {"mileage": np.zeros(50, int)}, 120)
            moved = data["mileage"][:, 1:] - (data["mileage"] * (1 - data["choice"]))[:, :-1]
            shares = jnp.bincount(moved.ravel(), length=5) / moved.size

            def from_start(start):
                first = {"rc": start[0], "theta11": start[1], "p": shares}
                return ddc.estimate_arrays(
                    model, data, first, constraints={"p": "simplex"}, transitions=True
                )

            return jax.lax.map(from_start, starts)

        run, began = jax.jit(lambda keys, f=replication: jax.lax.map(f, keys)), time.perf_counter()
        keys = jax.random.split(jax.random.key(0), data_sets).reshape(-1, batch)
        parts = [jax.device_get(run(each)) for each in tqdm(keys, f"beta {beta}")]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        print(
            f"beta {beta}: {found.converged.sum()} of {found.converged.size} runs converged, in "
            f"{found.steps.mean():.1f} steps on average and "
            f"{time.perf_counter() - began:.0f} s in all"
        )
        for name in ("rc", "theta11"):
            estimates, errors = found.theta[name], found.standard_errors[name][:, 0]
            covered = np.abs(estimates[:, 0] - truth[name]) < 1.96 * errors
            print(
                f"  {name}: mean {estimates.mean():.3f}, SD {estimates[:, 0].std(ddof=1):.3f}, "
                f"coverage {covered.mean():.1%}, starts differ by at most "
                f"{np.ptp(estimates, axis=1).max():.1e}"
            )
