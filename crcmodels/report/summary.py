"""The summary of one fit."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crcmodels._options import public
from crcmodels._storage import stored
from crcmodels.exceptions import OptionError
from crcmodels.inference.hypotheses import HTML_CLASSES
from crcmodels.inference.tidy import confidence_level, tidy
from crcmodels.numerics.types import Floats
from crcmodels.report import escaping
from crcmodels.report.grid import Figure, Grid, Row, figure

_WIDTH = 78


@stored("Summary")
@dataclass(frozen=True, repr=False)
class Summary:
    """A fit at a glance. It displays itself, and calling it returns it."""

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Grid]
    notes: Sequence[str] = ()

    @public
    def __call__(self, *, alpha: float | None = None, title: str | None = None) -> Summary:
        """Return the summary, perhaps with intervals of level 1 − `alpha`, or another title."""
        if alpha is None:
            return self if title is None else replace(self, title=str(title))
        if not any(isinstance(table, CoefficientGrid) for table in self.tables):
            raise OptionError("This summary has no intervals to change. Leave out alpha=.")
        level = confidence_level(None, None, alpha)
        tables = [t.at(level) if isinstance(t, CoefficientGrid) else t for t in self.tables]
        return replace(self, tables=tables)(title=title)

    def as_text(self) -> str:
        """Return plain text."""
        width = max([_WIDTH, *(len(line) for table in self.tables for line in table.text())])
        indent = max(len(label) for label, _ in self.facts) + 2
        lines = [self.title, "=" * width]
        for label, value in self.facts:
            lines += _wrap(value, width, label.ljust(indent))
        for table in self.tables:
            lines += ["=" * width, *table.text(width)]
        lines.append("=" * width)
        for note in self.notes:
            lines += _wrap(note, width, "- ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        facts = "".join(
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(value, False))}</tr>"
            for label, value in self.facts
        )
        notes = "".join(f"<li>{html.escape(note, False)}</li>" for note in self.notes)
        parts = [
            f'<div class="{HTML_CLASSES}">',
            f"<p><strong>{html.escape(self.title, False)}</strong></p>",
            f"<table>{facts}</table>",
            *(table.html() for table in self.tables),
            f'<ul style="font-size:smaller">{notes}</ul>' if notes else "",
            "</div>",
        ]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """Return a LaTeX fragment. It needs the booktabs package."""
        facts = [rf"{escaping.latex(a)} & {escaping.latex(b)} \\" for a, b in self.facts]
        parts = [
            rf"\textbf{{{escaping.latex(self.title)}}}",
            "\n".join([r"\begin{tabular}{lp{0.7\linewidth}}", *facts, r"\end{tabular}"]),
            *(table.latex() for table in self.tables),
        ]
        lines = [r"\begin{center}\small", "\n\\par\\medskip\n".join(parts), r"\end{center}"]
        lines += [rf"{{\footnotesize\noindent {escaping.latex(n)}\par}}" for n in self.notes]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return comma-separated values, in which no label can run as a formula."""
        rows: list[Row] = [[self.title], *self.facts]
        for table in self.tables:
            rows += [[], table.header, *table.rows]
        rows += [[], *([note] for note in self.notes)]
        buffer = io.StringIO()
        # A spreadsheet reads a number in parentheses as negative.
        csv.writer(buffer, lineterminator="\n").writerows(
            [escaping.spreadsheet(c) if isinstance(c, str) else c.text.strip("()") for c in row]
            for row in rows
        )
        return buffer.getvalue()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Displayed(ABC):
    """Something that shows its summary, as text or in Jupyter."""

    @property
    @abstractmethod
    def summary(self) -> Summary:
        """The summary."""

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def names_in_brief(names: Sequence[str]) -> str:
    """List a few names, or the first two and the last of many."""
    if len(names) <= 6:
        return ", ".join(names) or "none"
    return f"{names[0]}, {names[1]}, ..., {names[-1]} ({len(names):,} in all)"


@stored("CoefficientGrid")
@dataclass(frozen=True, kw_only=True)
class CoefficientGrid(Grid):
    """One section of estimates, whose rows end in an interval, and the numbers behind it."""

    estimates: Floats
    std_errors: Floats
    df: int | None

    def at(self, level: float) -> CoefficientGrid:
        """Return the same table with intervals at another level."""
        table = tidy(
            pd.RangeIndex(len(self.estimates)), self.estimates, self.std_errors, self.df, level
        )
        limits = iter(table[["lower", "upper"]].to_numpy())
        rows = [[*r[:-2], *map(figure, next(limits))] if len(r) > 1 else r for r in self.rows]
        header = [*self.header[:-2], f"{100 * level:g}% lower", "upper"]
        return replace(self, header=header, sections=[rows])


def coefficient_grid(
    sections: Mapping[str, pd.DataFrame], df: int | None, extra: pd.Series | None = None
) -> Grid:
    """Lay out tidy tables under subheadings, with perhaps a second standard error."""
    letter = "z" if df is None else "t"
    header = ["", "Estimate", "Std. err.", letter, f"P>|{letter}|", "95% lower", "upper"]
    if extra is not None:
        header.insert(3, str(extra.name))
    rows: list[Row] = []
    for heading, table in sections.items():
        rows += [[heading]] if heading and len(table) else []
        for name, (b, se, t, p, lower, upper) in zip(table.index, table.to_numpy(), strict=True):
            errors = [se] if extra is None else [se, extra[name]]
            pvalue = Figure("NaN" if math.isnan(p) else f"{p:.4f}")
            label = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
            rows.append(
                [
                    f"  {label}" if heading else label,
                    figure(b),
                    *(Figure(f"({figure(error)})") for error in errors),
                    *(figure(t, 2), pvalue, figure(lower), figure(upper)),
                ]
            )
    numbers = np.concatenate([table.to_numpy(dtype=float) for table in sections.values()])
    return CoefficientGrid(header, [rows], estimates=numbers[:, 0], std_errors=numbers[:, 1], df=df)


def first_stage_grid(params: pd.DataFrame, std_errors: pd.DataFrame, df: int | None) -> Grid:
    """Lay out the instruments' coefficients under each endogenous regressor."""
    sections = {
        name: tidy(params.index, params[name].to_numpy(), std_errors[name].to_numpy(), df)
        for name in params
    }
    return coefficient_grid(sections, df)


def frame_grid(title: str, frame: pd.DataFrame, digits: int = 4) -> Grid:
    """Lay out a frame of numbers. Integer columns keep no decimals."""
    places = [0 if dtype.kind == "i" else digits for dtype in frame.dtypes]
    rows: list[Row] = [
        [f"  {name}", *map(figure, values, places)]
        for name, values in zip(frame.index, frame.to_numpy(dtype=float), strict=True)
    ]
    return Grid([title, *map(str, frame.columns)], [rows])


def _wrap(text: str, width: int, lead: str) -> list[str]:
    return textwrap.TextWrapper(width, lead, " " * len(lead), break_on_hyphens=False).wrap(text)
