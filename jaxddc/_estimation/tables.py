"""A table of estimates as text, LaTeX or HTML. Users' names always stay text."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

_HEADER = ("Parameter", "Estimate", "Std. error", "z", "p-value", "95% lower", "95% upper")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line break, these would be read as its arguments.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)


class Row(NamedTuple):
    parameter: str
    estimate: float
    standard_error: float
    z: float
    p_value: float
    lower: float
    upper: float
    fixed: bool


def make_row(label: str, estimate: float, error: float | None, critical: float) -> Row:
    if error is None:
        return Row(label, estimate, 0.0, math.nan, math.nan, estimate, estimate, True)
    z, margin = estimate / error if error else math.nan, critical * error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return Row(label, estimate, error, z, p_value, estimate - margin, estimate + margin, False)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cells(row: Row) -> list[str]:
    cells = [_printable(row.parameter), f"{row.estimate:.6g}"]
    if row.fixed or math.isnan(row.standard_error):
        return [*cells, "fixed" if row.fixed else "see note", "", "", "", ""]
    numbers = f"{row.standard_error:.6g}", f"{row.z:.2f}", f"{row.p_value:.3f}"
    return [*cells, *numbers, f"{row.lower:.5g}", f"{row.upper:.5g}"]


def _footer(facts: Mapping[str, str], notes: Sequence[str]) -> list[str]:
    return [
        _printable(line)
        for line in (*(f"{k}: {v}" for k, v in facts.items()), *(f"Note. {n}" for n in notes))
    ]


def as_text(rows: Sequence[Row], facts: Mapping[str, str], notes: Sequence[str]) -> str:
    table = [list(_HEADER), *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in table
    ]
    rule = "-" * len(lines[0])
    return "\n".join([lines[0], rule, *lines[1:], rule, *_footer(facts, notes)])


def as_latex(rows: Sequence[Row], facts: Mapping[str, str], notes: Sequence[str]) -> str:
    def line(cells: Sequence[str]) -> str:
        name, *numbers = (cell.translate(_LATEX) for cell in cells)
        return (
            " & ".join(
                [
                    name,
                    *(
                        number.replace("-", "$-$") if cells is not _HEADER else number
                        for number in numbers
                    ),
                ]
            )
            + r" \\"
        )

    footer = [
        r"\multicolumn{7}{p{0.9\linewidth}}{" + x.translate(_LATEX) + r"} \\"
        for x in _footer(facts, notes)
    ]
    body = [line(_HEADER), r"\hline", *(line(_cells(row)) for row in rows), r"\hline", *footer]
    return "\n".join([r"\begin{tabular}{lrrrrrr}", r"\hline", *body, r"\end{tabular}"])


def as_html(rows: Sequence[Row], facts: Mapping[str, str], notes: Sequence[str]) -> str:
    def escaped(text: str) -> str:
        # A notebook would typeset whatever stands between two bare dollar signs.
        return html.escape(text).replace("$", "<span>$</span>")

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", _cells(row)) for row in rows)
    footer = "<br>".join(map(escaped, _footer(facts, notes)))
    return (
        f"<table><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table><p>{footer}</p>"
    )
