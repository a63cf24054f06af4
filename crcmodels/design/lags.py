"""What to say about a formula that uses lag, lead or diff."""

from __future__ import annotations

import re
from collections.abc import Mapping

from crcmodels._messages import Note, listed
from crcmodels.design.names import Expression
from crcmodels.exceptions import SpecificationWarning
from crcmodels.formula.terms import Factor, Specification, Term, factors_of, term_name

_CALENDAR_NAME = re.compile(r"t|yr|year|quarter|month|week|day|date|time|period|wave", re.I)


def swapped_axes(unit: Term, period: Term) -> list[Note]:
    """Warn if the unit is named as a period would be, as in ``| year + state``."""
    across, along = term_name(unit), term_name(period)
    if not _CALENDAR_NAME.fullmatch(across) or _CALENDAR_NAME.fullmatch(along):
        return []
    text = (
        f"lag, lead and diff move along {along!r} within each {across!r}, since the unit comes "
        "first. Swap the two, or pass unit= and time= to say that you mean this."
    )
    return [Note(text, SpecificationWarning)]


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
    return [Note(text, SpecificationWarning)]
