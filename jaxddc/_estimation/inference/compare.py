"""Several fits in one table."""

from collections.abc import Iterable, Mapping, Sequence

from jaxddc._errors import ModelError
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.inference.tables import (
    EstimateRow,
    Format,
    NumericCell,
    PrintedTable,
    missing_error,
    shown_estimate,
    write,
)


def _merged(lists: Iterable[Iterable[str]]) -> list[str]:
    """Returns the names in all the lists.

    A new one goes before the next that is known, so that `p[2]` stays with `p`.
    """
    merged: list[str] = []
    for names in lists:
        place = len(merged)
        for name in reversed(list(names)):
            if name in merged:
                place = merged.index(name)
            else:
                merged.insert(place, name)
    return merged


def _pair(row: EstimateRow | None) -> tuple[str, str]:
    """Returns the cells for an estimate and its standard error, or empty ones for None."""
    if row is None:
        return "", ""
    return shown_estimate(row), NumericCell(
        f"({missing_error(row) or f'{row.standard_error:.6g}'})"
    )


def compare(fits: Mapping[str, Fit] | Sequence[Fit], format: Format = "text") -> str:
    """A table with a column for each fit, and each standard error beneath its estimate.

    Args:
        fits: Column heading -> fit. The fits of a list are numbered.
        format: `"text"`, `"latex"` (which needs no package) or `"html"`.
    """
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError('compare takes at least one fit, as in compare({"myopic": fit, ...}).')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(f"compare takes fits, but {name!r} is a {type(fit).__name__}.")

    rows = [{row.parameter: row for row in fit._rows(0.95, brief=True)} for fit in fits.values()]
    estimates = []
    for parameter in _merged(rows):
        values, errors = zip(*(_pair(own.get(parameter)) for own in rows), strict=True)
        estimates += [[parameter, *values], ["", *errors]]
    facts = [fit._facts() for fit in fits.values()]
    beneath = [[name, *(own.get(name, "") for own in facts)] for name in _merged(facts)]
    footer = ["Standard errors are in parentheses."]
    footer += [f"Note on {name}. {note}" for name, fit in fits.items() for note in fit.notes]
    return write(PrintedTable(["Parameter", *map(str, fits)], [estimates, beneath], footer), format)
