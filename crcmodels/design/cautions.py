"""When a formula runs as written but may not mean what it seems to, and the words."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.design.evaluate import Evaluator, Value
from crcmodels.design.names import Captured, Expression
from crcmodels.design.snapshots import names_in
from crcmodels.exceptions import FormulaError, SpecificationWarning
from crcmodels.formula.python_terms import words
from crcmodels.formula.terms import Factor, Specification, Term, factors_of, term_name

PAST_OUTCOME = "past outcome"
_CALENDAR_NAME = re.compile(r"t|yr|year|quarter|month|week|day|date|time|period|wave", re.I)
_FILLING = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"),
    *("isna", "isnull", "isnan", "notna", "notnull"),
}
_ALONG_ROWS = {
    *("shift", "pct_change", "roll", "rolling", "expanding", "ewm"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount"),
}


def swapped_axes(unit: Term, period: Term) -> list[Note]:
    """Warn if the unit is named as a period would be, as in ``| year + state``."""
    across, along = term_name(unit), term_name(period)
    if not _CALENDAR_NAME.fullmatch(across) or _CALENDAR_NAME.fullmatch(along):
        return []
    text = (
        f"lag, lead and diff move along {along!r} within each {across!r}, since the unit comes "
        "first. Swap the two, or pass unit= and time= to say that you mean this."
    )
    return [Note(text, SpecificationWarning, "lags across units")]


def swapped_index(index: pd.Index, first: str, second: str) -> list[Note]:
    """Warn if a two-level index, taken as (unit, period), looks like (period, unit)."""
    timely = [
        bool(_CALENDAR_NAME.fullmatch(name)) or isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
        for name, level in zip((first, second), index.levels, strict=True)
    ]
    if timely != [True, False]:
        return []
    text = (
        f"The first level of the index, {first!r}, is taken as the unit, but it looks like the "
        "period. Use data.swaplevel(), or pass unit= to say that you mean this."
    )
    return [Note(text, SpecificationWarning, "periods as units")]


def instruments_after_bar(spec: Specification) -> list[Note]:
    """Warn of ivreg's ``y ~ x + w | z + w``, which is known by its repeating the controls."""
    regressors = [term for term in spec.regressors if term not in spec.absorbed_slopes]
    repeated = [term_name(term) for term in regressors if term in spec.bar]
    if spec.endog or all(map(_CALENDAR_NAME.fullmatch, repeated)):
        return []
    if not 0 < len(regressors) - len(repeated) <= len(spec.bar) - len(repeated):
        return []
    text = (
        f"{listed(repeated)} stands on both sides of the bar, as in R's ivreg. Here all that "
        "follows the bar is absorbed, and nothing is instrumented. For instruments write "
        "'y ~ w + [x ~ z]'; otherwise keep each variable on one side."
    )
    return [Note(text, SpecificationWarning, "no instruments")]


def doubtful_spellings(
    spec: Specification, values: Mapping[Factor, Value], evaluator: Evaluator
) -> list[Note]:
    """Raise the parser's doubts about each factor that is a number with more than two values."""

    def is_quantity(factor: Factor) -> bool:
        if factor in values:
            return any(len(np.unique(column)) > 2 for column in values[factor].columns)
        if factor.kind != "lookup" or factor.text not in evaluator.source:
            return False
        column = evaluator.input(factor.text)
        return bool(column.dtype.kind in "iuf" and column.nunique() > 2)

    notes = []
    for factor, text, refuse in spec.doubts:
        if is_quantity(factor):
            if refuse:
                raise FormulaError(text)
            notes.append(Note(text, SpecificationWarning, "check the formula"))
    return notes


def doubtful_code(
    expression: Expression,
    evaluator: Evaluator,
    captured: Captured,
    *,
    units: bool,
    disturbed: Callable[[], str],
) -> list[Note]:
    """Warn of code that expects the missing values that it never sees, or that reads along rows.

    `disturbed` says why one row may not follow the last in time, if it may not, and `units`
    whether the rows belong to several.
    """
    notes = []
    for part in (part for part in expression.parts() if part.code != "_0"):
        used = words(part.code)
        used = used.union(*(names_in(captured.objects().get(name)) for name in used))
        flags = list(evaluator.missing(part).values())
        if used & _FILLING and (absent := np.any(flags, axis=0)).any():
            text = (
                f"{part.text!r} handles missing values, but never sees them: rows that lack one of "
                f"its variables ({counted(int(absent.sum()), 'row')}) are left out first. To keep "
                "them, compute it as a column of the data."
            )
            notes.append(Note(text, SpecificationWarning, "rows dropped first"))
        elif used & _ALONG_ROWS and ((cause := disturbed()) or (units and "groupby" not in used)):
            text = (
                f"{part.text!r} runs along the rows as they stand, but "
                f"{cause or 'those pass from one unit to the next'}. Use lag, lead or diff, "
                "or compute it as a column of the data."
            )
            notes.append(Note(text, SpecificationWarning, "depends on row order"))
    return notes


def lagged_outcome(spec: Specification, expressions: Mapping[Factor, Expression]) -> list[Note]:
    """Warn of past outcomes taken as exogenous, in a model that has an effect for each unit."""

    def columns(term: Term, least_lag: int) -> set[str]:
        reads = (read for factor in factors_of(term) for read in expressions[factor].reads())
        return {name for name, lag in reads if lag >= least_lag}

    outcome, exogenous = columns(spec.outcome, 0), (*spec.exog, *spec.varying, *spec.instruments)
    lagged = [term_name(term) for term in exogenous if outcome and outcome <= columns(term, 1)]
    if not lagged:
        return []
    text = (
        f"A past outcome ({listed(lagged)}) is not strictly exogenous. Beside unit effects, it "
        "biases the estimates by an amount that falls with the number of periods, not of units "
        "(Nickell's bias). Leave it out, unless the panel is very long."
    )
    return [Note(text, SpecificationWarning, PAST_OUTCOME)]
