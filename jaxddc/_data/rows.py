"""Reads a panel against a model. This is the only view of it that the estimators have."""

import functools
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._data.choices import MISSING
from jaxddc._data.column import Column
from jaxddc._data.column_names import known
from jaxddc._data.groups import group
from jaxddc._data.panel import Panel
from jaxddc._data.table import Selection
from jaxddc._data.time.timeline import Timeline
from jaxddc._errors import DataError, warn
from jaxddc._jax import programs
from jaxddc._jax.trees import compiled, float_dtype
from jaxddc._model import calls
from jaxddc._model.conditioning import as_covariate
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.states import (
    PERIOD,
    Discrete,
    Domain,
    State,
    describe_domain,
    describe_point,
    misfits,
    without_rounding_error,
)
from jaxddc._numerics.padding import capacity, pad

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]
Kinds = tuple[tuple[str, bool], ...]
"""Numeric columns, and whether each holds only integers."""


class Individuals(NamedTuple):
    """The column that identifies individuals, and its distinct values in order."""

    column: str
    ids: list[object]


def _read_state(column: Column, domain: Domain, allow_missing: bool = False) -> np.ndarray:
    """Returns a column as the values of a state, and refuses any outside its domain."""
    count = domain.n if isinstance(domain, Discrete) else None
    values = without_rounding_error(domain, column.numbers(allow_missing, count=count))
    if (wrong := misfits(domain, values) & ~np.isnan(values)).any():
        rule = f"the state must be {describe_domain(domain)}. Recode the data or change the state"
        raise column.error(wrong, rule)
    return values.astype(int if count and not allow_missing else float)


class Rows:
    """A panel's columns, checked against a model, in the order of individuals and time.

    A column is checked when it is first read. A choice that was not seen is `MISSING`. The states
    that are named in `hidden` need no column.
    """

    def __init__(self, panel: Panel, model: Model, hidden: Collection[str] = ()) -> None:
        if not isinstance(panel, Panel):
            raise DataError(
                f"Expected a jaxddc.Panel(data, id, time, choice), not a {type(panel).__name__}."
            )
        self._panel, self.model, self.hidden = panel, model, hidden
        self.choices: Int[np.ndarray, " rows"] = panel._choice_indices(model)
        self.weights: Float[np.ndarray, " rows"] = panel._weights
        self.individual: Int[np.ndarray, " rows"] = panel._individuals

    def __len__(self) -> int:
        return len(self.choices)

    @property
    def lacks_choices(self) -> bool:
        return bool((self.choices == MISSING).any())

    def has(self, name: str) -> bool:
        return name in self._panel._table

    @functools.cached_property
    def states(self) -> Columns:
        """The period, if the model has a horizon, and the states that are not hidden."""
        table = self._panel._table
        if self.model.horizon is not None and PERIOD not in table:
            raise DataError("A model with a horizon needs a column 'period' that counts from 0.")
        seen = {name: kind for name, kind in domains(self.model).items() if name not in self.hidden}
        return {name: _read_state(table[name], kind) for name, kind in seen.items()}

    def known_states(self, staying: Collection[str] = ()) -> Columns:
        """Returns the hidden states that some rows have, with NaN in the others.

        A state that is `staying` never moves, so its value in one row is known in all of that
        individual's rows.
        """
        found = {}
        for name in filter(self.has, self.hidden):
            values = _read_state(self._panel._table[name], self.model.states[name], True)
            if name in staying:
                own = np.fmax.reduceat(values, self.firsts)[self.individual]
                values = np.where(np.isnan(values), own, values)
            if not np.isnan(values).all():
                found[known(name)] = values
        return found

    def shock(self, label: str, is_integer: bool) -> Float[np.ndarray, " rows"]:
        """Returns the column of a shock, with NaN where it was not seen."""
        column = self._panel._table[label]
        values = column.numbers(allow_missing=True).astype(float)
        if (wrong := np.isinf(values)).any():
            raise column.error(wrong, "a shock is finite, or NaN where it was not seen")
        if is_integer and (wrong := values % 1 > 0).any():
            raise column.error(wrong, "the law of this shock gives only whole numbers")
        return values

    @functools.cached_property
    def covariates(self) -> Columns:
        """The model's covariates, each of which must be the same in all of an individual's rows."""
        found, own_first = {}, self.firsts[self.individual]
        for name in self.model.covariates:
            column = self._panel._table[name]
            if (wrong := ~np.isfinite(values := column.numbers())).any():
                raise column.error(wrong, "a covariate must be finite")
            if (wrong := values != values[own_first]).any():
                first = int(own_first[wrong.argmax()])
                raise column.error(
                    wrong,
                    f"the same individual has {column.at(first)!r} in {column.row(first)}, but a "
                    "covariate never changes. Make it a state, or use its first value",
                )
            found[name] = as_covariate(values)
        return found

    def measured(self, name: str) -> Float[np.ndarray, " rows"]:
        """Returns the column of a measurement, with NaN where nothing was seen."""
        column = self._panel._table[name]
        values = column.numbers(allow_missing=True).astype(float)
        if (wrong := np.isinf(values)).any():
            raise column.error(wrong, "a measurement is finite, or NaN where nothing was seen")
        applies = np.array(seen_with(self.model, name))[self.choices] | (self.choices == MISSING)
        if (wrong := ~np.isnan(values) & ~applies).any():
            raise column.error(
                wrong,
                f"the choice there is {self.model.choices[self.choices[wrong.argmax()]]!r}, but it "
                f"is seen only with {self.model.measurements[name].choices}. Make such values NaN",
            )
        return values

    def possible_choices(self) -> Bool[np.ndarray, "rows choices"]:
        """Returns each row's choice as a mask or, if it is missing, all that measurements allow."""
        made = self.choices[:, None]
        possible = (made == np.arange(len(self.model.choices))) | (made == MISSING)
        for name in self.model.measurements:
            possible &= np.isnan(self.measured(name))[:, None] | seen_with(self.model, name)
        if (wrong := ~possible.any(axis=1)).any():
            raise self.error(wrong, "no one choice goes with all the measurements that are seen.")
        return possible

    @functools.cached_property
    def _timeline(self) -> Timeline:
        """The steps between the rows, with a warning if their reading is in doubt.

        The warning waits until here, since the likelihood of the choices does not depend on time.
        """
        timeline, is_finite = self._panel._timeline, self.model.horizon is not None
        if doubt := timeline.doubt_given(self.states[PERIOD]) if is_finite else timeline.doubt():
            warn(doubt)
        return timeline

    def _consecutive(self, timeline: Timeline) -> Bool[np.ndarray, " rows"]:
        if self.model.horizon is None:
            return timeline.steps == 1
        return (timeline.steps == 1) & (np.diff(self.states[PERIOD], append=0) == 1)

    @functools.cached_property
    def has_next(self) -> Bool[np.ndarray, " rows"]:
        """Whether the next row is the same individual's, one step later."""
        return self._consecutive(self._timeline)

    @functools.cached_property
    def periods(self) -> Int[np.ndarray, " rows"]:
        """The model's period or, with no horizon, the steps since the individual's first row."""
        timeline = self._timeline
        return timeline.elapsed() if self.model.horizon is None else self.states[PERIOD]

    def before_gaps(self) -> Bool[np.ndarray, " rows"]:
        """Returns the rows after which the individual's next row is over one period later."""
        steps = self._panel._timeline.steps
        if self.model.horizon is not None:
            steps = np.diff(self.states[PERIOD], append=0)
        return (steps > 1.5) & (np.diff(self.individual, append=-1) == 0)

    def steps(self) -> Int[np.ndarray, " rows"]:
        """Returns the periods from each row to the individual's next, and 1 from the last."""
        steps, is_last = self._timeline.steps, np.diff(self.individual, append=-1) != 0
        if self.model.horizon is not None:
            steps = np.diff(self.states[PERIOD], append=0)
        steps = np.where(is_last, 1, steps)
        if (wrong := (steps < 0.5) | (np.abs(steps - np.rint(steps)) > 1e-6)).any():
            raise self.error(
                wrong,
                f"the next row is {steps[wrong.argmax()]:g} periods later, but states move by "
                "whole periods. Check how time was read (print the panel), and state `step`.",
            )
        return np.rint(steps).astype(int)

    @property
    def firsts(self) -> Int[np.ndarray, " individuals"]:
        """Each individual's first row."""
        return np.flatnonzero(np.diff(self.individual, prepend=-1))

    def individuals(self) -> Individuals:
        return Individuals(
            ", ".join(column.name for column in self._panel._ids), self._panel._groups.names()
        )

    def individual_weights(self, because: str) -> Float[np.ndarray, " individuals"]:
        """Returns each individual's weight. `because` begins the error if its rows differ."""
        weights = self.weights[self.firsts]
        if (self.weights != weights[self.individual]).any():
            raise DataError(
                f"{because}, weights belong to individuals: each needs one for all its rows."
            )
        return weights

    def kinds(self) -> Kinds:
        """Returns the names of the numeric columns, and whether each holds only integers."""
        found = []
        for name, column in self._panel._table.named_columns():
            if name not in self.hidden and (values := column.numbers_if_any()) is not None:
                whole = (values == np.floor(values)) & (np.abs(values) < 2**31)
                found.append((name, bool(whole.all())))
        return tuple(found)

    def columns(self, wanted: Iterable[str] = ()) -> Columns:
        """Returns the states, covariates, "choice", and the other numeric columns `wanted`."""
        columns, wanted = {**self.states, **self.covariates, "choice": self.choices}, set(wanted)
        columns |= {name: self.measured(name) for name in self.model.measurements if name in wanted}
        if extra := wanted - set(columns):
            for name, whole in self.kinds():
                if name in extra:
                    values = self._panel._table[name].numbers(allow_missing=True)
                    columns[name] = values.astype(int if whole else float)
        return columns

    def clusters(self, column: Selection) -> Int[np.ndarray, " rows"]:
        """Returns each row's cluster, numbered from 0. By default that is its individual."""
        import pandas as pd

        found = self.individual
        if column is not None:
            found = pd.factorize(group(self._panel._table.select(column, "cluster")).codes)[0]
        if found.max() < 1:
            raise DataError("Clustering or resampling needs at least two clusters.")
        return found

    def name(self, row: int) -> str:
        """Returns a row's name, as the user's own table labels it."""
        return self._panel._table.row(row)

    def as_given(self, values: np.ndarray, columns: "pd.Index") -> "pd.DataFrame":
        """Returns a table of results, under the labels and in the order of the user's rows."""
        import pandas as pd

        labels = self._panel._choices[0].values.index
        return pd.DataFrame(values, labels, columns).iloc[np.argsort(self._panel._order)]

    def error(self, wrong: Bool[np.ndarray, " rows"], cause: str) -> DataError:
        """Returns an error that names the first `wrong` row, with its states and its choice."""
        row = int(wrong.argmax())
        seen = {name: values[row] for name, values in (self.states | self.covariates).items()}
        made = self.choices[row]
        choice = "missing" if made == MISSING else repr(self.model.choices[made])
        facts = [describe_point(seen), f"choice {choice}"]
        place = f"{self.name(row)} ({', '.join(filter(None, facts))}; {wrong.sum():,} such rows)"
        return DataError(f"In {place}, {cause}")

    def require_moves(self) -> None:
        """Refuses a panel in which no transition is observed."""
        timeline = self._panel._timeline
        if not self._consecutive(timeline).any():
            rule = " Under a horizon, 'period' must rise by 1 too." * bool(self.model.horizon)
            raise DataError(
                "No individual has two consecutive rows, so no transition is observed: the panel "
                f"has {timeline}.{rule}"
            )

    def require_open_choices(self) -> None:
        """Refuses a choice that `available` closes. It also checks the states and covariates."""
        states = self.states | self.covariates
        if self.model.available is None or self.hidden:
            return
        size = capacity(self.model, "rows", len(self))
        with jax.core.eval_context():
            is_open = _is_available(self.model, *pad((states, self.choices), size))
        counted = (self.weights > 0) & (self.choices != MISSING)
        if (closed := ~np.asarray(is_open)[: len(self)] & counted).any():
            raise self.error(closed, "that choice was closed: `available` is false there.")


@compiled
def _is_available(model: Model, states: State, choices: Array) -> Array:
    return jax.vmap(lambda state, choice: calls.available(model, None, state)[choice])(
        states, choices
    )


def columns_read(
    function: Callable[[State], PyTree], model: Model, kinds: Kinds, hidden: Collection[str] = ()
) -> set[str]:
    """Returns the columns that a function of a row reads, which are found by tracing it."""
    row = {name: np.zeros((), int if whole else float_dtype()) for name, whole in kinds}
    row |= {name: np.zeros((), float_dtype()) for name in model.measurements}
    states = {name: x for name, x in calls.example_state(model).items() if name not in hidden}
    return programs.keys_read(function, row | states | {"choice": np.zeros((), int)})
