"""A table of cells, and its rendering in each format."""

from __future__ import annotations

import html
import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeAlias

from crcmodels._storage import stored
from crcmodels.inference.hypotheses import HTML_CLASSES
from crcmodels.report import escaping

_GAP = "  "


@stored("Figure")
@dataclass(frozen=True)
class Figure:
    """A formatted number, which needs no escaping, and its significance stars."""

    text: str
    stars: int = 0

    def __str__(self) -> str:
        return self.text + "*" * self.stars


Cell: TypeAlias = str | Figure
Row: TypeAlias = Sequence[Cell]


def figure(value: float, digits: int = 4) -> Figure:
    """Format a number, in scientific notation where `digits` decimals would hide it."""
    if not math.isfinite(value):
        return Figure("NaN" if math.isnan(value) else str(value))
    if value and not 10.0 ** -(digits - 1) <= abs(value) < 1e7 and digits >= 4:
        return Figure(f"{value:.2e}")
    return Figure(f"{value:z.{digits}f}")


def fixed(value: float, digits: int) -> Figure:
    """Format a number with exactly `digits` decimals."""
    return Figure("NaN" if math.isnan(value) else f"{value:z.{digits}f}")


@stored("Grid")
@dataclass(frozen=True)
class Grid:
    """Sections of rows under a header. A row of one cell is a subheading.

    `groups` are labels over runs of columns, after the first column. `marks` are footnote
    letters, one string for each heading.
    """

    header: Sequence[str]
    sections: Sequence[Sequence[Row]]
    groups: Sequence[tuple[str, int]] = ()
    marks: Sequence[str] = ()

    @property
    def rows(self) -> list[Row]:
        """The rows of all sections."""
        return [row for section in self.sections for row in section]

    def text(self, least_width: int = 0) -> list[str]:
        """Return the lines of a plain-text table, without its outer rules."""
        header, full = (
            _marked(self.header, self.marks, str, " [{}]"),
            [row for row in self.rows if len(row) > 1],
        )
        starred = [max(map(_stars, column)) for column in zip(header, *full, strict=True)]

        def padded(row: Row) -> list[str]:
            pairs = zip(row, starred, strict=True)
            return [str(cell) + " " * max(most - _stars(cell), 0) for cell, most in pairs]

        columns = zip(*map(padded, (header, *full)), strict=True)
        widths = [max(map(_width, column)) for column in columns]
        spans = self._spans()
        for label, start, stop in spans:
            room = sum(widths[start:stop]) + len(_GAP) * (stop - start - 1)
            widths[start] += max(_width(label) - room, 0)
        total = sum(widths) + len(_GAP) * (len(widths) - 1)
        widths[0] += max(least_width - total, 0)

        def line(row: Row) -> str:
            if len(row) == 1:
                return str(row[0])
            first, *rest = padded(row)
            cells = [
                " " * (w - _width(cell)) + cell for cell, w in zip(rest, widths[1:], strict=True)
            ]
            return _GAP.join([first + " " * (widths[0] - _width(first)), *cells]).rstrip()

        lines = []
        if spans:
            rooms = [sum(widths[a:b]) + len(_GAP) * (b - a - 1) for _, a, b in spans]
            pairs = list(zip((label for label, _, _ in spans), rooms, strict=True))
            lines.append(_GAP.join([" " * widths[0], *(s.center(n) for s, n in pairs)]).rstrip())
            rules = (("-" if label else " ") * room for label, room in pairs)
            lines.append(_GAP.join([" " * widths[0], *rules]).rstrip())
        lines.append(line(header))
        for section in self.sections:
            lines += ["-" * max(total, least_width), *map(line, section)]
        return lines

    def html(self, caption: str | None = None, notes: Iterable[str] = ()) -> str:
        """Return an HTML table."""
        width, rule = len(self.header), "border-top:1px solid;"
        header = [Figure(text) for text in _marked(self.header, self.marks, _html, "<sup>{}</sup>")]

        def line(row: Row, tag: str = "td", style: str = "") -> str:
            if len(row) == 1:
                left = f'colspan="{width}" style="{style}text-align:left"'
                return f"<tr><td {left}><em>{_html(row[0])}</em></td></tr>"
            cells = (
                f'<{tag} style="{style}text-align:{"right" if j else "left"}">{_html(cell)}</{tag}>'
                for j, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = [f'<table class="{HTML_CLASSES}" style="border-collapse:collapse">']
        lines += [f"<caption>{_html(caption)}</caption>"] if caption else []
        lines.append("<thead>")
        if self.groups:
            centred = '<th colspan="{}" style="text-align:center">{}</th>'
            cells = "".join(centred.format(span, _html(label)) for label, span in self.groups)
            lines.append(f"<tr><th></th>{cells}</tr>")
        lines += [line(header, "th"), "</thead>", "<tbody>"]
        for section in self.sections:
            lines += [line(row, style="" if j else rule) for j, row in enumerate(section)]
        lines.append("</tbody>")
        if footer := " ".join(map(_html, notes)):
            left = f'colspan="{width}" style="{rule}text-align:left;font-size:smaller"'
            lines.append(f"<tfoot><tr><td {left}>{footer}</td></tr></tfoot>")
        return "\n".join([*lines, "</table>"])

    def latex(self, align: str = "r") -> str:
        """Return a tabular environment that needs the booktabs package."""
        width = len(self.header)

        def line(row: Row) -> str:
            if len(row) == 1:
                return rf"\multicolumn{{{width}}}{{l}}{{\emph{{{_latex(row[0])}}}}} \\"
            return " & ".join(map(_latex, row)) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{align * (width - 1)}}}", r"\toprule"]
        if spans := self._spans():
            cells = (rf"\multicolumn{{{b - a}}}{{c}}{{{_latex(label)}}}" for label, a, b in spans)
            lines.append(" & " + " & ".join(cells) + r" \\")
            lines.append(" ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for s, a, b in spans if s))
        lines.append(
            " & ".join(_marked(self.header, self.marks, _latex, r"\textsuperscript{{{}}}")) + r" \\"
        )
        for section in self.sections:
            lines += [r"\midrule", *map(line, section)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def markdown(self) -> str:
        """Return a pipe table. Markdown has no spanning cells, so groups join the headings."""
        header = list(self.header)
        for label, start, stop in self._spans():
            header[start:stop] = [f"{label}: {h}" if label else h for h in header[start:stop]]
        lines = [" | ".join(_marked(header, self.marks, _markdown, "<sup>{}</sup>"))]
        lines += [" | ".join(map(_markdown, row)) for row in self.rows]
        lines.insert(1, " | ".join([":--"] + ["--:"] * (len(header) - 1)))
        return "\n".join(f"| {line} |" for line in lines)

    def _spans(self) -> list[tuple[str, int, int]]:
        spans, start = [], 1
        for label, span in self.groups:
            spans.append((label, start, start + span))
            start += span
        return spans


def _marked(
    header: Sequence[str], marks: Sequence[str], escape: Callable[[str], str], style: str
) -> list[str]:
    pairs = zip_longest(header, marks, fillvalue="")
    return [escape(text) + (style.format(mark) if mark else "") for text, mark in pairs]


def _stars(cell: Cell) -> int:
    """Count the characters after the last digit, so that numbers line up."""
    return cell.stars + cell.text.endswith((")", "]")) if isinstance(cell, Figure) else 0


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _html(cell: Cell) -> str:
    if isinstance(cell, str):
        return html.escape(cell, quote=False)
    return cell.text + (f"<sup>{'*' * cell.stars}</sup>" if cell.stars else "")


def _latex(cell: Cell) -> str:
    if isinstance(cell, str):
        return escaping.latex(cell)
    stars = rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else ""
    return cell.text.replace("-", "$-$").replace("∞", r"$\infty$") + stars


def _markdown(cell: Cell) -> str:
    return escaping.markdown(cell) if isinstance(cell, str) else cell.text + r"\*" * cell.stars
