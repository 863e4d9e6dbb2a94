"""The rows of a table of estimates, and any table as text, LaTeX or HTML.

Users' names are always escaped, so that they print as they were written.
"""

import html
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxddc._accuracy.uncertainty import critical_value
from jaxddc._errors import require_option
from jaxddc._estimation.inference.latex import as_latex, printable
from jaxddc._estimation.optimisation.parameters import entry_labels, numeric_leaves
from jaxddc._jax.trees import as_parameters, is_pandas

Format = Literal["text", "latex", "html"]
Line = Sequence[str]


class NumericCell(str):
    """A cell whose hyphens are minus signs."""


class PrintedTable(NamedTuple):
    """Sections of lines under a header, with rules between them, and sentences beneath."""

    header: Line
    sections: Sequence[Sequence[Line]]
    footer: Sequence[str]


def _as_text(table: PrintedTable) -> str:
    """Returns the table in aligned columns."""
    sections = [
        [list(map(printable, line)) for line in s] for s in ([table.header], *table.sections)
    ]
    columns = zip(*(line for section in sections for line in section), strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for section in sections:
        lines += [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for first, *rest in section
        ]
        lines.append("-" * (sum(widths) + 2 * len(widths) - 2))
    return "\n".join([*lines, *map(printable, table.footer)])


def _as_latex(table: PrintedTable) -> str:
    """Returns the table as a `tabular` that needs no package."""

    def escaped(cell: str) -> str:
        return (
            as_latex(cell).replace("-", "$-$") if isinstance(cell, NumericCell) else as_latex(cell)
        )

    width = len(table.header)
    lines = [r"\begin{tabular}{l" + "r" * (width - 1) + "}", r"\hline"]
    for section in ([table.header], *table.sections):
        lines += [*(" & ".join(map(escaped, line)) + r" \\" for line in section), r"\hline"]
    across = rf"\multicolumn{{{width}}}{{p{{0.9\linewidth}}}}"
    lines += [across + "{" + escaped(sentence) + r"} \\" for sentence in table.footer]
    return "\n".join([*lines, r"\end{tabular}"])


def _as_html(table: PrintedTable) -> str:
    """Returns the table as HTML, with the footer in a paragraph beneath."""

    def escaped(text: str) -> str:
        # A notebook would typeset whatever stands between two bare dollar signs.
        return html.escape(printable(text)).replace("$", "<span>$</span>")

    def row(tag: str, line: Line) -> str:
        return "<tr>" + "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in line) + "</tr>"

    bodies = "".join(
        "<tbody>" + "".join(row("td", line) for line in section) + "</tbody>"
        for section in table.sections
    )
    footer = "<br>".join(map(escaped, table.footer))
    return f"<table><thead>{row('th', table.header)}</thead>{bodies}</table><p>{footer}</p>"


def write(table: PrintedTable, format: Format) -> str:
    """Returns the table in one of the formats."""
    writers = {"text": _as_text, "latex": _as_latex, "html": _as_html}
    require_option(format, "format", writers)
    return writers[format](table)


T = TypeVar("T")

HEADER = ("Parameter", "Estimate", "Std. error", "z", "p-value", "95% lower", "95% upper")
# A table lists an array's fixed entries only if there are no more than this.
_MOST_FIXED_SHOWN = 10


class EstimateRow(NamedTuple):
    """One parameter's row in a table of estimates. `lower` and `upper` bound its interval."""

    parameter: str
    estimate: float
    standard_error: float
    z: float
    p_value: float
    lower: float
    upper: float
    fixed: bool


def _row(label: str, estimate: float, error: float | None, critical: float) -> EstimateRow:
    """Returns a row with its normal test and interval.

    An `error` of None marks a fixed parameter.
    """
    if error is None:
        return EstimateRow(label, estimate, 0.0, math.nan, math.nan, estimate, estimate, True)
    z, margin = estimate / error if error else math.nan, critical * error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return EstimateRow(
        label, estimate, error, z, p_value, estimate - margin, estimate + margin, False
    )


def shown_estimate(row: EstimateRow) -> str:
    """Returns the cell for an estimate, which is empty in a row that stands for many entries."""
    return NumericCell("" if row.fixed and math.isnan(row.estimate) else f"{row.estimate:.6g}")


def missing_error(row: EstimateRow) -> str | None:
    """Returns what a table says in place of a standard error, or None if there is one."""
    return "fixed" if row.fixed else "see note" if math.isnan(row.standard_error) else None


def cells(row: EstimateRow) -> list[str]:
    """Returns a row's cells, in the order of `HEADER`."""
    if instead := missing_error(row):
        return [row.parameter, shown_estimate(row), instead, "", "", "", ""]
    formats = ".6g", ".2f", ".3f", ".5g", ".5g"
    return [row.parameter, shown_estimate(row), *map(NumericCell, map(format, row[2:7], formats))]


def in_users_order(items: Iterable[T], theta: PyTree, label: Callable[[T], str]) -> list[T]:
    """Returns the items in the order of a dict's or a Series' keys, which JAX would sort."""
    keys = theta.keys() if isinstance(theta, dict) or is_pandas(theta, "Series") else ()
    places = {str(key): place for place, key in enumerate(keys)}

    def place(item: T) -> int:
        name = label(item)
        heads = [name, *(name[: mark.start()] for mark in re.finditer(r"[.\[]", name))]
        return next((places[head] for head in sorted(heads, reverse=True) if head in places), 0)

    return sorted(items, key=place)


def rows_of(
    theta: PyTree,
    free: Mapping[int, Sequence[int]],
    estimates: Mapping[str, float],
    errors: Mapping[str, float],
    level: float,
    brief: bool,
) -> list[EstimateRow]:
    """Returns a row for each entry of theta, in the user's order.

    If `brief`, the many fixed entries of a large array are one row, with no value.
    """
    critical, rows = critical_value(level), []
    for leaf, (name, array) in numeric_leaves(as_parameters(theta)).items():
        fixed = array.size - len(free.get(leaf, ()))
        if brief and fixed > _MOST_FIXED_SHOWN:
            own = [label for label in estimates if label.startswith(name + "[")]
            rows += [_row(label, estimates[label], errors[label], critical) for label in own]
            label = f"{name}[{fixed:,} {'other ' if own else ''}entries]"
            rows.append(_row(label, math.nan, None, critical))
        else:
            entries = zip(entry_labels(name, array.shape), np.ravel(array), strict=True)
            rows += [_row(label, float(x), errors.get(label), critical) for label, x in entries]
    return in_users_order(rows, theta, lambda row: row.parameter)
