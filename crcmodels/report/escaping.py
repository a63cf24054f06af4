"""Keeping names and labels literal in each output format."""

from __future__ import annotations

import re
import unicodedata
from typing import Self

from crcmodels._storage import stored

_LATEX = {character: f"\\{character}" for character in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
    "×": r"$\times$",
    "²": "$^2$",
    "\n": " ",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
for _letter in _GREEK:
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = f"$\\{_name.lower() if _letter.islower() else _name.title()}$"


@stored("Latex")
class Latex(str):
    r"""A label, title or note for `compare` that goes into LaTeX as it is written.

    Parameters
    ----------
    source
        The LaTeX, such as ``r"$\log p_{it}$"``.
    text
        What every other format shows. By default, `source`.
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> Self:
        label = super().__new__(cls, source if text is None else text)
        label.source = source
        return label

    def __str__(self) -> str:
        return self

    def __getstate__(self) -> dict[str, str]:
        return {"source": self.source, "text": str.__str__(self)}


def joined(*parts: str) -> str:
    """Join pieces of text, keeping any that are LaTeX as such."""
    marked = any(isinstance(part, Latex) for part in parts)
    return Latex("".join(map(latex, parts)), "".join(parts)) if marked else "".join(parts)


def latex(text: str) -> str:
    """Escape text for pdflatex, with no package needed."""
    if isinstance(text, Latex):
        return text.source
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in text))
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def markdown(text: str) -> str:
    """Escape text for a Markdown table, also where dollars start mathematics."""
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_{}\[\]#|~^$])", r"\\\1", text).replace("\n", " ")


def spreadsheet(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def plot_label(label: object) -> str:
    """Keep matplotlib from reading dollars as mathematics, or hiding a legend's entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
