"""Choosing the rows and columns of a comparison."""

from __future__ import annotations

import math
import string
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd

from crcmodels._messages import listed, suggestion
from crcmodels._options import flag, number, one_of, public, whole_number
from crcmodels.exceptions import OptionError
from crcmodels.formula.terms import as_spelt
from crcmodels.report.column import Column
from crcmodels.report.comparison import Comparison
from crcmodels.report.foot_rows import Foot
from crcmodels.report.foreign_results import column_of
from crcmodels.report.grid import Cell, Figure, Grid, Row, fixed

_PRECISION_NOTES = {
    "std_errors": "Standard errors in parentheses.",
    "tstats": "t statistics in parentheses.",
    "pvalues": "p-values in parentheses.",
    "conf_int": "{level:g}% confidence intervals in brackets.",
}


@public
def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    *,
    stars: bool | Sequence[float] = True,
    precision: str = "std_errors",
    level: float = 0.95,
    digits: int = 3,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    groups: Mapping[str, int] | None = None,
    stats: Sequence[str] | None = None,
    rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    cautions: bool = True,
) -> Comparison:
    """Put results of crcmodels, linearmodels, statsmodels and pyfixest side by side.

    Parameters
    ----------
    results
        A list of results, a dict of them by column title, or a dict of such dicts by column group.
    stars
        Whether to star p-values below 0.1, 0.05 and 0.01, or your own thresholds.
    precision
        What stands under each estimate: "std_errors", "tstats", "pvalues" or "conf_int".
    level
        The confidence level of intervals.
    digits
        Decimal places.
    keep, drop, order
        Terms to show (in this order), to hide, or to put first. ``*`` matches any text.
    rename
        Labels for terms, outcomes and effects. Terms given one label share a row.
    groups
        Column groups, as the number of columns under each label.
    stats
        The rows at the foot, from "outcome", "estimator", "nobs", "units", "effects",
        "first_stage_f", "hotelling", "covariance", "clusters", "rsquared", "spread" (of the unit
        slopes), "homogeneity", "hausman" and "weak_iv_interval".
    rows
        Further rows at the foot, as one value for each column.
    caption, label, notes
        The caption, LaTeX label and notes. All text comes out literally, unless it is a `Latex`.
    cautions
        Whether to mark each fit that gave a warning, with a short footnote.

    Returns
    -------
    Comparison
    """
    for name, option in {"rename": rename, "groups": groups, "rows": rows}.items():
        if not isinstance(option, Mapping | None):
            raise OptionError(f"{name} must be a dict, not {option!r}.")
    caption, label = (None if text is None else str(text) for text in (caption, label))
    one_of("precision", precision, _PRECISION_NOTES)
    level, digits = number("level", level, 0, 1, above=True), whole_number("digits", digits, 0)
    cuts = (0.1, 0.05, 0.01) if stars is True else _several(None if stars is False else stars)
    cuts = sorted((number("stars", cut, 0, 1, above=True) for cut in cuts), reverse=True)
    titles, fits, spans = _flatten(results, groups)
    columns = [column_of(fit, level) for fit in fits]
    titles = titles or [f"({j}) {column.estimator}" for j, column in enumerate(columns, 1)]
    labels = _labels(rename)

    terms = _terms(columns, keep, drop, order)
    tables = [c.table.loc[[term for term in terms if term in c.table.index]] for c in columns]
    tables = [table.rename(index=labels) for table in tables]
    if not all(table.index.is_unique for table in tables):
        raise OptionError("rename= gives two terms of one model the same label. Tell them apart.")
    shown = list(dict.fromkeys(map(labels, terms)))
    body: list[Row] = []
    for term in shown:
        pairs = [_cells(table, term, cuts, precision, digits) for table in tables]
        body += [[term, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]

    foot = Foot(fits, columns, labels, digits, level).rows(
        None if stats is None else _several(stats)
    )
    for name, values in (rows or {}).items():
        if len(_several(values)) != len(columns):
            raise OptionError(f"The row {name!r} needs a list of {len(columns)} values.")
        foot.append([str(name), *map(str, _several(values))])
    remarks = [_PRECISION_NOTES[precision].format(level=100 * level)]
    if cuts:
        remarks.append(", ".join(f"{'*' * j} p < {cut:g}" for j, cut in enumerate(cuts, 1)) + ".")
    warned = [column.cautions if flag("cautions", cautions) else () for column in columns]
    marks, footnotes = _footnotes(warned)
    grid = Grid(["", *titles], [part for part in (body, foot) if part], spans, ["", *marks])
    remarks += [*footnotes, *map(str, _several(notes))]
    return Comparison(grid, tables, shown, caption, label, remarks, [*map("; ".join, warned)])


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _flatten(
    results: Any, groups: Mapping[str, int] | None
) -> tuple[list[str], list[Any], list[tuple[str, int]]]:
    """Return the columns' titles (if given), their results, and the groups' spans."""
    titles: list[str] = []
    fits: list[Any] = []
    spans: list[tuple[str, int]] = []
    if isinstance(results, Mapping):
        for key, value in results.items():
            members = value if isinstance(value, Mapping) else {key: value}
            titles += map(str, members)
            fits += members.values()
            spans += [(str(key) if members is value else "", len(members))] if members else []
    else:
        fits = _several(results)
    if not fits:
        raise OptionError("compare needs at least one fitted model.")
    if groups is not None:
        spans = [(str(k), whole_number(f"groups[{k!r}]", n, 1)) for k, n in groups.items()]
        if sum(span for _, span in spans) != len(fits):
            raise OptionError(f"The groups must cover the {len(fits)} columns exactly.")
    return titles, fits, spans if any(name for name, _ in spans) else []


def _labels(rename: Mapping[str, str] | None) -> Callable[[str], str]:
    # One dict of labels serves many tables, so a name that this table lacks is no error.
    names = {str(name): label for name, label in (rename or {}).items()}
    return lambda name: str(names.get(as_spelt(name, names), name))


def _terms(columns: Sequence[Column], keep: Any, drop: Any, order: Any) -> list[str]:
    every = list(dict.fromkeys(term for column in columns for term in column.table.index))

    def matching(option: str, patterns: Any) -> list[str]:
        found = []
        for pattern in (as_spelt(str(given), every) for given in _several(patterns)):
            wild = pattern.replace("[", "[[]").replace("?", "[?]")
            matches = [pattern] if pattern in every else [t for t in every if fnmatchcase(t, wild)]
            if not matches:
                raise OptionError(
                    f"{option}= names {pattern!r}, which no model has.{suggestion(pattern, every)} "
                    f"The terms are {listed(every, most=12)}."
                )
            found += matches
        return found

    kept, dropped = every if keep is None else matching("keep", keep), matching("drop", drop)
    ordered = dict.fromkeys([*matching("order", order), *kept])
    return [term for term in ordered if term in kept and term not in dropped]


def _cells(
    table: pd.DataFrame, term: str, cuts: Sequence[float], precision: str, digits: int
) -> tuple[Cell, Cell]:
    if term not in table.index:
        return "", ""
    row = table.loc[term]

    def shown(name: str) -> str:
        return fixed(row[name], digits).text

    estimate = Figure(shown("estimate"), sum(bool(row["pvalue"] < cut) for cut in cuts))
    if math.isnan(row["std_error"]):
        return estimate, ""
    if precision == "conf_int":
        return estimate, Figure(f"[{shown('lower')}, {shown('upper')}]")
    source = {"std_errors": "std_error", "tstats": "statistic", "pvalues": "pvalue"}[precision]
    return estimate, Figure(f"({shown(source)})")


def _footnotes(warned: Sequence[Sequence[str]]) -> tuple[list[str], list[str]]:
    """Return the letters over each column, and the footnote of each letter."""
    distinct = dict.fromkeys(caution for cautions in warned for caution in cautions)
    letters = dict(zip(distinct, string.ascii_letters, strict=False))
    marks = [",".join(sorted(letters[caution] for caution in cautions)) for cautions in warned]
    return marks, [f"[{letter}] {text[0].upper()}{text[1:]}." for text, letter in letters.items()]
