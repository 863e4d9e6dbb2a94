"""A table as text, LaTeX or HTML. Users' names always stay text."""

import html
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxddc._errors import require_option
from jaxddc._estimation.inference.latex import as_latex, printable

Format = Literal["text", "latex", "html"]
Line = Sequence[str]


class Number(str):
    """A cell whose hyphens are minus signs."""


class Table(NamedTuple):
    """Sections of lines under a header, with rules between them, and sentences beneath."""

    header: Line
    sections: Sequence[Sequence[Line]]
    footer: Sequence[str]


def _as_text(table: Table) -> str:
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


def _as_latex(table: Table) -> str:
    def escaped(cell: str) -> str:
        return as_latex(cell).replace("-", "$-$") if isinstance(cell, Number) else as_latex(cell)

    width = len(table.header)
    lines = [r"\begin{tabular}{l" + "r" * (width - 1) + "}", r"\hline"]
    for section in ([table.header], *table.sections):
        lines += [*(" & ".join(map(escaped, line)) + r" \\" for line in section), r"\hline"]
    across = rf"\multicolumn{{{width}}}{{p{{0.9\linewidth}}}}"
    lines += [across + "{" + escaped(sentence) + r"} \\" for sentence in table.footer]
    return "\n".join([*lines, r"\end{tabular}"])


def _as_html(table: Table) -> str:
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


def write(table: Table, format: Format) -> str:
    writers = {"text": _as_text, "latex": _as_latex, "html": _as_html}
    require_option(format, "format", writers)
    return writers[format](table)
