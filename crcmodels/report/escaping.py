"""Keeping names and labels literal in each output format."""

from __future__ import annotations

import re
import unicodedata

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
    "×": r"$\times$",
    "²": "$^2$",
    "\n": " ",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
for _letter in _GREEK:
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = f"$\\{_name.lower() if _letter.islower() else _name.title()}$"


def latex(text: str) -> str:
    """Escape text for pdflatex, with no package needed."""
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
