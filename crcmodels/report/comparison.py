"""Several fits side by side."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from crcmodels._options import public
from crcmodels._storage import stored
from crcmodels.report import escaping, plots
from crcmodels.report.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("Comparison")
@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The table that `compare` returns. It displays itself as text or HTML."""

    _grid: Grid
    _estimates: Sequence[pd.DataFrame]
    _terms: Sequence[str]
    _caption: str | None
    _label: str | None
    _notes: Sequence[str]
    # Each column's cautions in words, for the formats that have no footnotes.
    _cautions: Sequence[str] = ()

    def __str__(self) -> str:
        lines = self._grid.text()
        width = max(map(len, lines))
        notes = textwrap.wrap(" ".join(self._notes), max(width, 60))
        caption = [self._caption] if self._caption else []
        return "\n".join([*caption, "=" * width, *lines, "=" * width, *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self, path: str | Path | None = None) -> str:
        """Return an HTML table, and write it to `path` if given."""
        return _written(self._grid.html(self._caption, self._notes), path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        """Return a Markdown table, and write it to `path` if given."""
        caption, notes = map(escaping.markdown, (self._caption or "", " ".join(self._notes)))
        return _written("\n\n".join(filter(None, [caption, self._grid.markdown(), notes])), path)

    def to_latex(self, path: str | Path | None = None) -> str:
        """Return LaTeX that needs only the booktabs package, and write it to `path` if given.

        With a caption or a label it is a floating table, otherwise a box to put in your own.
        """
        lines = [
            r"\begingroup\setlength{\tabcolsep}{9pt}%",
            r"\sbox0{%",
            self._grid.latex("c") + "}%",
        ]
        # The notes are set to the width of the table, which is measured in box 0.
        lines += [r"\begin{minipage}{\wd0}", r"\usebox0"]
        if self._notes:
            notes = " ".join(map(escaping.latex, self._notes))
            lines.append(rf"\par\smallskip\footnotesize\raggedright {notes}")
        lines.append(r"\end{minipage}\endgroup")
        if self._caption or self._label:
            head = [r"\begin{table}[htbp]", r"\centering"]
            head.append(rf"\caption{{{escaping.latex(self._caption or '')}}}")
            head += [rf"\label{{{self._label}}}"] if self._label else []
            lines = [*head, r"\smallskip", *lines, r"\end{table}"]
        return _written("\n".join(lines) + "\n", path)

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text, as they are displayed. `tidy` has the numbers.

        A frame has no footnotes, so any cautions end its foot, if it has one.
        """
        rows = [[str(cell) for cell in row] for row in self._grid.rows]
        if any(self._cautions) and len(self._grid.sections) > 1:
            rows.append(["Cautions", *self._cautions])
        index = [row[0] for row in rows]
        return pd.DataFrame([row[1:] for row in rows], index=index, columns=self._columns())

    def tidy(self) -> pd.DataFrame:
        """Return the unrounded estimates as a tidy table, indexed by (model, term)."""
        return pd.concat(self._estimates, keys=self._models(), names=["model", "term"])

    @public
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimate with its interval, and return the axes."""
        ax = plots.coefficients(ax, self._terms, self._models(), self._estimates)
        pairs = zip(self._models(), self._cautions, strict=False)
        if lines := [f"{model}: {caution}" for model, caution in pairs if caution]:
            plots.footnote(ax, "\n".join(lines))
        return ax

    def _columns(self) -> pd.Index:
        titles = list(self._grid.header[1:])
        groups = [label for label, span in self._grid.groups for _ in range(span)]
        return pd.MultiIndex.from_arrays([groups, titles]) if groups else pd.Index(titles)

    def _models(self) -> list[str]:
        return [c if isinstance(c, str) else ": ".join(filter(None, c)) for c in self._columns()]


def _written(text: str, path: str | Path | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
