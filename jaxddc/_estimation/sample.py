"""Binding data to a model: the likelihood of a panel, and naming the row that makes it fail."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.methods import Method, Scheme, resolve
from jaxddc._estimation.likelihood import (
    Cells,
    Likelihood,
    Observation,
    Transitions,
    Types,
    split_types,
)
from jaxddc._estimation.panel import Panel
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model import calls
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import describe_point
from jaxddc._solution.solve import check_arguments, solve
from jaxddc._support.errors import DataError, ModelError
from jaxddc._support.trees import Packed, as_parameters, compiled, float_dtype, is_traced


class Sample(NamedTuple):
    """A panel's likelihood, with each row's cell and term."""

    likelihood: Likelihood
    panel: Panel
    cell_of_row: np.ndarray
    term_of_row: np.ndarray
    # Each row's part of its term's count: its weight or, with types, a share of its individual's.
    row_counts: np.ndarray


class _Recorder(dict[str, Any]):
    """A row that notes which of its columns are read."""

    def __init__(self, columns: dict[str, Any], seen: set[str]) -> None:
        super().__init__(columns)
        self.seen = seen

    def __getitem__(self, name: str) -> Any:
        self.seen.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def columns_read(
    call: Callable[[Any], Any], model: Model, kinds: Iterable[tuple[str, bool]]
) -> set[str]:
    """The columns that a function of a row reads, found by tracing it."""
    seen: set[str] = set()
    row = {name: jnp.zeros((), int if whole else float) for name, whole in kinds}
    row |= {**calls.example_state(model), "choice": jnp.zeros((), int)}
    jax.eval_shape(lambda traced: call(_Recorder(traced, seen)) is None, row)
    return seen


@functools.lru_cache(maxsize=64)
def _columns_of_users_terms(
    static: Any, shapes: tuple[Any, ...], kinds: tuple[tuple[str, bool], ...]
) -> set[str]:
    seen: set[str] = set()

    def probe(arrays: list[Array]) -> None:
        model, theta, scheme, transitions, observation = Packed(arrays, static).unpack()
        if callable(transitions):
            seen.update(
                columns_read(
                    lambda row: calls.call_user("transitions", transitions, row, theta),
                    model,
                    kinds,
                )
            )
        if observation is not None:
            solution = solve(model, theta, scheme)
            seen.update(
                columns_read(
                    lambda row: calls.call_user("observation", observation, solution, row, theta),
                    model,
                    kinds,
                )
            )

    jax.eval_shape(probe, list(shapes))
    return seen


def read_columns(panel: Panel, model: Model, wanted: Iterable[str]) -> dict[str, np.ndarray]:
    """The states, "choice", and any other numeric columns that are wanted."""
    columns = {**panel._states(model), "choice": panel._choices(model)}
    if extra := set(wanted) - set(columns):
        for name, whole in panel._numeric_columns():
            if name in extra:
                columns[name] = panel._numbers(name, allow_missing=True).astype(
                    int if whole else float
                )
    return columns


def _distinct(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct kind, and each row's kind."""
    kinds = np.zeros((), np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        if (int(kinds.max()) + 1) * len(values) >= 2**62:
            kinds = np.unique(kinds, return_inverse=True)[1]
        kinds = kinds * len(values) + codes
    return np.unique(kinds, return_index=True, return_inverse=True)[1:]


def require_panel(panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise DataError(
            f"Expected a jaxddc.Panel(data, id, time, choice), not a {type(panel).__name__}."
        )


def smooth_scheme(
    model: Model, method: Method | None, observation: Observation | None = None
) -> Scheme:
    scheme = resolve(model, method)
    if model.taste is None and not scheme.smoothing and observation is None:
        raise ModelError(
            "With no taste shocks and no smoothing, choice probabilities jump between values and "
            "a likelihood or moment has no gradient. Use taste=Logit(), or give the method "
            "smoothing > 0."
        )
    if "choice" in model.states:
        raise ModelError("A state named 'choice' would clash with the observed choices: rename it.")
    return scheme


@compiled
def _is_available(model: Model, columns: dict[str, Array]) -> Array:
    states = {name: columns[name] for name in calls.example_state(model)}
    return jax.vmap(lambda state, choice: calls.available(model, state)[choice])(
        states, columns["choice"]
    )


def _row_error(sample: Sample, wrong_cells: np.ndarray, cause: str) -> DataError:
    model, cells = sample.likelihood.model, sample.likelihood.cells
    wrong = wrong_cells[sample.cell_of_row] & (sample.row_counts > 0)
    row = int(wrong.argmax())
    cell = sample.cell_of_row[row]
    state = describe_point({name: cells.columns[name][cell] for name in calls.example_state(model)})
    choice = model.choices[int(cells.columns["choice"][cell])]
    return DataError(
        f"In {sample.panel._row(row)} ({state}, choice {choice!r}; "
        f"{wrong.sum():,} such rows), {cause}"
    )


def bind(
    model: Model,
    panel: Panel,
    theta: PyTree | None,
    method: Method | None,
    solver: Solver | None,
    transitions: Transitions,
    observation: Observation | None,
    types: Types | None,
) -> Sample:
    """`theta` is needed only to find out which columns the user's own terms read."""
    solver = check_arguments(model, solver)
    require_panel(panel)
    scheme, wanted = smooth_scheme(model, method, observation), set()
    if callable(transitions) or observation is not None:
        kinds = panel._numeric_columns()
        wanted = {name for name, _ in kinds}
        if theta is not None:
            one = theta if types is None else split_types(types, theta)[1](0)
            packed = Packed.of((model, one, scheme, transitions, observation))
            shapes = tuple(
                jax.ShapeDtypeStruct(array.shape, array.dtype) for array in packed.arrays
            )
            wanted = _columns_of_users_terms(packed.static, shapes, kinds)
    columns = read_columns(panel, model, wanted)

    following = has_next = None
    if transitions and not callable(transitions):
        has_next = panel._has_next
        if not has_next.any():
            raise DataError("No individual has two consecutive rows, so no transition is observed.")
        after = np.arange(len(panel)) + has_next
        following = {name: columns[name][after] for name in calls.example_state(model)}
    cells = Cells(columns, following, has_next)  # type: ignore[arg-type]
    cell_of_row = np.arange(len(panel))
    if not continuous_states(model):
        examples, cell_of_row = _distinct(jax.tree.leaves(cells))
        cells = jax.tree.map(lambda column: column[examples], cells)

    weights, individuals, term_of_row, rows = panel._weights, panel._individuals, cell_of_row, None
    if types is not None:
        if (np.diff(weights)[np.diff(individuals) == 0] != 0).any():
            raise DataError(
                "With types, weights belong to individuals: each needs one for all its rows."
            )
        term_of_row, rows = individuals, (cell_of_row, individuals)
        weights = weights / np.bincount(individuals)[individuals]
    counts = np.bincount(term_of_row, weights).astype(float_dtype())
    unit = float_dtype().type(panel._weights.mean())
    numbers: Any = counts, unit, transitions, observation, types, rows
    sample = Sample(
        Likelihood(model, scheme, solver, cells, *numbers), panel, cell_of_row, term_of_row, weights
    )
    if model.available is not None:
        with jax.core.eval_context():
            closed = ~np.asarray(_is_available(model, cells.columns))
        if (weights[closed[cell_of_row]] > 0).any():
            raise _row_error(sample, closed, "that choice was closed: `available` is false there.")
    return sample


@compiled
def _parts(likelihood: Likelihood, theta: PyTree) -> tuple[Array, Array | None]:
    moves = likelihood.transition_terms(theta) if likelihood.transitions else None
    return likelihood.choice_terms(theta, None)[0], moves


def thetas_by_type(types: Types | None, theta: PyTree) -> list[PyTree]:
    if types is None:
        return [theta]
    shares, of_type = split_types(types, theta)
    return [of_type(number) for number in range(len(shares))]


def explain_failure(sample: Sample, theta: PyTree) -> Exception:
    """Why the likelihood is not finite at `theta`. A fault of the model is raised by `solve`."""
    likelihood = sample.likelihood
    counted = np.bincount(sample.cell_of_row, sample.row_counts) > 0
    for one in thetas_by_type(likelihood.types, theta):
        solve(likelihood.model, one, likelihood.scheme, likelihood.solver)  # type: ignore[arg-type]
        choices, moves = jax.device_get(_parts(likelihood, one))
        if (wrong := counted & ~np.isfinite(choices)).any():
            if likelihood.observation is not None:
                return _row_error(sample, wrong, "`observation` is not finite. Is a value missing?")
            return _row_error(
                sample,
                wrong,
                "that choice was closed (its utility is -inf), or the model is NaN there.",
            )
        if moves is not None and (wrong := counted & ~np.isfinite(moves)).any():
            return _row_error(
                sample,
                wrong,
                "the observed transition has probability zero, or none is defined. Check the "
                "data, or widen the law's support.",
            )
    return ModelError(
        "The log likelihood or its derivatives are not finite at these parameters. Check that any "
        "type shares sum to 1, and start away from points such as sqrt(0) that have no derivative."
    )


@compiled
def _total(likelihood: Likelihood, theta: PyTree) -> Array:
    return likelihood.total(likelihood.terms(theta, None)[0])


def log_likelihood(
    model: Model,
    panel: Panel,
    method: Method | None = None,
    *,
    solver: Solver | None = None,
    transitions: Transitions = False,
    observation: Observation | None = None,
    types: Types | None = None,
) -> Callable[[PyTree], Float[Array, ""]]:
    """The log likelihood as a pure function of theta, for any optimiser or sampler.

    The arguments are those of `estimate`. Where the solve fails or an observation is impossible,
    a plain call raises an error that names the cause, and a transformed one gives NaN or -inf.
    """
    options = method, solver, transitions, observation, types
    sample = bind(model, panel, None, *options)
    settled = not callable(transitions) and observation is None

    def function(theta: PyTree) -> Array:
        nonlocal sample, settled
        theta = as_parameters(theta)
        if not settled:  # Only with a theta can the user's functions be asked what they read.
            sample, settled = bind(model, panel, theta, *options), True
        total = _total(sample.likelihood, theta)
        if not is_traced((theta, total)) and not np.isfinite(total):
            raise explain_failure(sample, theta)
        return total

    return function
