"""Pictures of solutions and fits. Each takes an optional `ax` and returns it. Needs matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._api.solution import Solution, Uncertain
from jaxddc._api.solve import solve
from jaxddc._approximation.methods import Method
from jaxddc._data.choices import MISSING
from jaxddc._data.panel import Panel
from jaxddc._data.rows import Rows
from jaxddc._errors import ModelError, require_kind, suggestion
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.inference.latex import as_latex
from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD, Discrete
from jaxddc._numerics.fixed_point.solvers import Newton, SuccessiveApproximation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

__all__ = [
    "choice_probabilities",
    "controls",
    "convergence",
    "counterfactual",
    "fitted_choices",
    "heat_map",
    "life_cycle",
    "value",
]

_POINTS = 200


def _write(label: "Text", name: str) -> None:
    """Sets a label so that matplotlib and LaTeX never read it as mathematics or commands."""
    if label.get_usetex():
        name = "\n".join(map(as_latex, name.split("\n")))
    elif label.get_parse_math():
        name = name.replace("$", r"\$")
    label.set_text(name)


def _axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    """Returns the given axes, or those of a new figure, with their labels set."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from error
        ax = plt.subplots(figsize=(6, 3.7), layout="constrained")[1]
    _write(ax.set_xlabel(x), x)
    _write(ax.set_ylabel(y), y)
    return ax


def _legend(
    ax: "Axes", handles: Sequence[Any], names: Sequence[str], place: Any = "best"
) -> "Axes":
    for label in ax.legend(handles, names, frameon=False, loc=place).get_texts():
        _write(label, label.get_text())
    return ax


def _state(model: Model, name: str | None) -> str:
    """Returns the checked name of a state, which is by default the model's first."""
    name = next(iter(model.states)) if name is None else name
    if name not in domains(model):
        raise ModelError(f"{name!r} is no state; {suggestion(name, domains(model))}")
    return name


def _choice(model: Model, name: str) -> int:
    if name not in model.choices:
        raise ModelError(f"{name!r} is no choice; {suggestion(name, model.choices)}")
    return list(model.choices).index(name)


def _span(model: Model, name: str, count: int = _POINTS) -> np.ndarray:
    """Returns up to `count` values that cover a state's domain, evenly on its own scale."""
    domain = domains(model)[name]
    if isinstance(domain, Discrete):
        return np.unique(np.linspace(0, domain.n - 1, count).round())
    return (np.geomspace if domain.scale == "log" else np.linspace)(domain.low, domain.high, count)


def _require_one(solution: Solution) -> None:
    """Refuses anything but a single solution."""
    require_kind(solution, Solution, "solution")
    if shape := solution.status.shape:
        raise ModelError(
            f"This plot shows one solution, not a batch of shape {shape} such as covariates and "
            f"types give. Pick one, as in solution[{', '.join('0' * len(shape))}]."
        )


def _curves(
    solution: Solution,
    of: Uncertain,
    label: str,
    over: str | None,
    at: Mapping[str, Any] | None,
    level: float,
    ax: "Axes | None",
) -> tuple["Axes", list[Any]]:
    """Draws a quantity along one state, with any simulation band. Returns the axes and lines."""
    _require_one(solution)
    over = _state(solution.model, over)
    x = _span(solution.model, over)
    band = jax.device_get(solution.confidence_band({**(at or {}), over: x}, of, level))
    ax, lines = _axes(ax, over, label), []
    for y, error, low, high in zip(
        *(np.reshape(part, (len(x), -1)).T for part in band), strict=True
    ):
        lines += ax.plot(x, y, marker="o" if len(x) < 25 else None)
        if error.any():
            ax.fill_between(x, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
    return ax, lines


def value(
    solution: Solution,
    over: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The value along the state `over`, with the others held `at`, and any simulation band."""
    return _curves(solution, "value", "value", over, at, level, ax)[0]


def choice_probabilities(
    solution: Solution,
    over: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each choice's probability; arguments as for `value`."""
    ax, lines = _curves(solution, "choice_probabilities", "probability", over, at, level, ax)
    return _legend(ax, lines, solution.model.choices)


def controls(
    solution: Solution,
    name: str | None = None,
    over: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The control `name` (by default the first) under each choice; the rest as for `value`."""
    _require_one(solution)
    model, over = solution.model, _state(solution.model, over)
    x = _span(model, over, 5 * _POINTS)
    found = solution.controls({**(at or {}), over: x})
    name = next(iter(found)) if name is None else name
    if name not in found:
        raise ModelError(f"{name!r} is no control; {suggestion(name, found)}")
    ax = _axes(ax, over, name)
    lines = ax.plot(x, np.asarray(found[name]), marker="o" if len(x) < 25 else None)
    return _legend(ax, lines, model.choices)


def heat_map(
    solution: Solution,
    x: str,
    y: str,
    choice: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The value, or the probability of `choice`, over two states."""
    _require_one(solution)
    model = solution.model
    across, up = _span(model, _state(model, x)), _span(model, _state(model, y))
    states = {**(at or {}), x: across[None, :], y: up[:, None]}
    if choice is None:
        shown, label = solution.value(states), "value"
    else:
        shown = solution.choice_probabilities(states)[..., _choice(model, choice)]
        label = f"probability of {choice}"
    ax = _axes(ax, x, y)
    bar = ax.figure.colorbar(ax.pcolormesh(across, up, shown, rasterized=True), ax=ax)
    _write(bar.ax.set_ylabel(label), label)
    return ax


def convergence(
    model: Model,
    theta: PyTree,
    method: Method | None = None,
    steps: int = 300,
    ax: "Axes | None" = None,
) -> "Axes":
    """The residual after each step of successive approximation and of Newton's method."""
    require_kind(model, Model, "model")
    if model.horizon is not None:
        raise ModelError("A model with a horizon is solved in one pass: nothing converges.")
    ax, lines = _axes(ax, "step", "residual"), []
    solvers = {"successive approximation": SuccessiveApproximation, "Newton": Newton}
    for kind in solvers.values():
        solution, residuals = None, []
        for _ in range(steps):
            solution = solve(model, theta, method, kind(max_steps=1), solution, strict=False)
            residuals.append(float(solution.residual))
            if solution.converged:
                break
        lines += ax.loglog(np.arange(1, len(residuals) + 1), residuals, marker=".")
    return _legend(ax, lines, list(solvers))


def fitted_choices(
    solution: Solution,
    panel: Panel,
    over: str | None = None,
    choice: str | None = None,
    bins: int = 12,
    ax: "Axes | None" = None,
) -> "Axes":
    """Observed and fitted frequencies of `choice` (by default the last), in bins of `over`.

    The bars span two binomial standard errors either way, under the fitted probabilities.
    """
    require_kind(solution, Solution, "solution")
    model = solution.model
    over, choice = _state(model, over), model.choices[-1] if choice is None else choice
    rows, index = Rows(panel, model), _choice(model, choice)
    states, weights = rows.states, rows.weights * (rows.choices != MISSING)
    group = np.digitize(states[over], np.histogram_bin_edges(states[over], bins)[1:-1])
    totals = np.bincount(group, weights)

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, weights * values)[totals > 0] / totals[totals > 0]

    fitted = np.asarray(solution.choice_probabilities(states | rows.covariates))
    if fitted.ndim > 2:
        raise ModelError(
            "Fitted choices are those of one solution, or of a batch of covariates. With types, "
            "set `forecast` beside the data instead."
        )
    fitted = fitted[:, index]
    margins = 2 * np.sqrt(by_bin(weights * fitted * (1 - fitted)) / totals[totals > 0])
    x, observed = by_bin(states[over]), by_bin(rows.choices == index)
    ax = _axes(ax, over, f"frequency of {choice}")
    bars = [np.minimum(margins, observed), np.minimum(margins, 1 - observed)]
    handles = [
        *ax.plot(x, by_bin(fitted)),
        ax.errorbar(x, observed, bars, fmt="o", color="black", linewidth=1),
    ]
    return _legend(ax, handles, ["fitted", "observed"], "upper center")


def counterfactual(
    fit: Fit,
    outcome: Callable[[PyTree, Any], Any],
    settings: Any,
    xlabel: str = "setting",
    ylabel: str = "outcome",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """`outcome(theta, setting)` over a vector of settings, with a band by the delta method."""
    require_kind(fit, Fit, "fit")
    x = np.asarray(settings, float)
    band = fit.delta_method(jax.jit(lambda theta: jax.vmap(outcome, (None, 0))(theta, x)), level)
    ax = _axes(ax, xlabel, ylabel)
    (line,) = ax.plot(x, band.estimate)
    shade = ax.fill_between(
        x, band.lower, band.upper, color=line.get_color(), alpha=0.25, linewidth=0
    )
    return _legend(ax, [line, shade], ["estimate", f"{100 * level:g}% band"])


def life_cycle(model: Model, panel: Panel, ax: "Axes | None" = None) -> "Axes":
    """Each choice's share by period, in an observed or simulated panel."""
    require_kind(model, Model, "model")
    rows = Rows(panel, model)
    counts = np.zeros((rows.periods.max() + 1, len(model.choices)))
    np.add.at(counts, (rows.periods, rows.choices), rows.weights * (rows.choices != MISSING))
    seen = np.flatnonzero(counts.sum(axis=1))
    ax = _axes(ax, PERIOD, "share")
    return _legend(
        ax, ax.plot(seen, counts[seen] / counts[seen].sum(axis=1, keepdims=True)), model.choices
    )
