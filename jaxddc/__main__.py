"""`python -m jaxddc`: a tour of the library, or Rust's estimates on his own data."""

import argparse
import sys

import jax
import numpy as np

import jaxddc as ddc

# Rust (1987), Table IX, group 4, beta = 0.9999: estimates and standard errors.
_PUBLISHED = {"rc": (10.0750, 1.582), "theta11": (2.2930, 0.639)}


def _tour() -> None:
    """Prints the engine model's values and their derivatives, then simulates and estimates it."""
    model, theta = ddc.examples.engine(), ddc.examples.ENGINE_THETA
    method = ddc.Sieve(ddc.Chebyshev(32), ddc.Quadrature(12))
    state = {"mileage": np.array([0.0, 250.0, 500.0, 750.0])}

    def results(rc: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = ddc.solve(model, {**theta, "rc": rc}, method)
        return solution.value(state), solution.choice_probabilities(state)[:, 1]

    levels, slopes = jax.jit(lambda rc: jax.jvp(results, (rc,), (1.0,)))(theta["rc"])
    print("The engine model at " + ", ".join(f"{name} = {x:g}" for name, x in theta.items()))
    print(f"\n{'mileage':>8}{'value':>12}{'P(replace)':>12}{'d value/d rc':>14}{'d P/d rc':>12}")
    for row in zip(state["mileage"], *levels, *slopes, strict=True):
        print("{:8.0f}{:12.5f}{:12.6f}{:14.5f}{:12.6f}".format(*row))

    print("\nSimulating 200 buses for 120 months, and estimating from rc = 5, cost = 1 ...\n")
    solution = ddc.solve(model, theta, method)
    fleet = ddc.simulate(solution, jax.random.key(0), {"mileage": np.zeros(200)}, periods=120)
    start, known = {**theta, "rc": 5.0, "cost": 1.0}, ["scale", "a", "b", "beta"]
    print(ddc.estimate(model, ddc.Panel(fleet), start, known, method).summary())


def _rust(folder: str | None) -> None:
    """Prints the estimates on Rust's bus group 4 beside those that he published."""
    data = ddc.datasets.rust_buses(folder)
    panel = ddc.Panel(data, id="bus", time="month", choice="replace")
    start = {"rc": 2.0, "theta11": 10.0, "p": np.bincount(data["increment"]) / len(data)}
    fit = ddc.estimate(ddc.examples.rust(), panel, start, fixed=["p"])
    print(f"Rust's bus group 4, with 90 bins and beta = 0.9999\n\n{fit.summary()}\n")
    print(f"{'':8}{'jaxddc':>20}{'Rust (1987), Table IX':>26}")
    for name, (estimate, error) in _PUBLISHED.items():
        ours = f"{fit.theta[name]:.4f} ({fit.standard_errors[name]:.3f})"
        print(f"{name:8}{ours:>20}{f'{estimate:.4f} ({error:.3f})':>26}")
    print("\nRust estimates p jointly with these; holding it fixed moves the last digit.")


def main() -> None:
    """Runs the tour or, with --rust, the replication."""
    parser = argparse.ArgumentParser(
        prog="python -m jaxddc", description="Solves, simulates and re-estimates the engine model."
    )
    parser.add_argument(
        "--rust",
        nargs="?",
        const="",
        metavar="FOLDER",
        help="estimate on Rust's bus data instead, read from FOLDER or else downloaded",
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        _tour() if arguments.rust is None else _rust(arguments.rust or None)
    except ddc.DataError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
