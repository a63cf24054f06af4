"""Traits of the units, from further terms or columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.data.frames import UNIT_CODES, Source
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula, prepare
from crcmodels.design.sample import build_design
from crcmodels.exceptions import DataError, MissingValueWarning, OptionError, SpecificationWarning
from crcmodels.formula.parse import parse_sum
from crcmodels.formula.terms import Factor, Specification, Term
from crcmodels.numerics.groups import sum_by
from crcmodels.numerics.types import Bools, Ints

# A trait varies within a unit if it strays from its mean by this share of its size.
_ROUNDING = 1e-7


def unit_traits(
    bound: BoundFormula, design: Design, traits: Any, data: Any, namespace: Mapping[str, Any]
) -> tuple[Block, list[Note]]:
    """Return each trait's mean in every unit of `design`, NaN where it has none.

    A constant comes first, unless ``0 +`` or ``- 1`` removes it.
    """
    unit, source, codes = _rows(bound, design, data)
    source, terms, intercept = _terms(source, traits)
    if not terms and not intercept:
        raise OptionError("There are no traits. Name one, as in '0 + C(region)'.")
    # The traits are built as a design of their own, whose "outcome" is the unit's number.
    source = source.with_columns({UNIT_CODES: pd.Series(np.where(codes >= 0, codes, np.nan))})
    spec = Specification((Factor(UNIT_CODES),), intercept, exog=terms)
    own = build_design(
        prepare(spec, source, namespace, unit=None, time=None, weights=None, panel=False)
    )
    at, values = own.outcome.values[0].astype(np.intp), own.exog.values
    means = sum_by(at, values, unit.size) / np.bincount(at, minlength=unit.size)

    notes = [note for note in own.notes if note.category is not MissingValueWarning]
    if lost := int((codes >= 0).sum()) - own.nobs:
        text = f"The traits are missing in {counted(lost, 'row')}, which their means leave out."
        notes.append(Note(text, MissingValueWarning))
    strays = np.abs(values - means[:, at]).max(axis=1) > _ROUNDING * np.abs(values).max(axis=1)
    if varying := own.exog.flagged(strays):
        text = (
            f"{listed(varying)} varies within {unit.name}, so each unit's mean over its rows is "
            "used. For another summary, such as the first value, pass a Series indexed by "
            f"{unit.name}."
        )
        notes.append(Note(text, SpecificationWarning))
    notes += _left_out(unit, np.logical_or.reduce(np.isnan(means)))
    ones = np.ones((int(own.intercept), unit.size))
    return Block(tuple(own.names(own.exog)), np.vstack([ones, means])), notes


def unit_groups(
    bound: BoundFormula, design: Design, groups: Any, data: Any
) -> tuple[Labels, list[Note]]:
    """Return the group of every unit of `design`, with the code -1 where it has none."""
    unit, source, codes = _rows(bound, design, data)
    if isinstance(groups, pd.DataFrame) or (isinstance(groups, list | tuple) and len(groups) < 3):
        raise OptionError("groups must be one column: its name, an array or a Series.")
    series = source.aligned(groups, "group")
    labels = Labels.of(series, str(series.name))
    rows = np.flatnonzero((codes >= 0) & (labels.codes >= 0))
    if not len(rows):
        raise DataError(f"{labels.name!r} is missing for every unit of the fit.")
    labels, by_unit = labels.take(rows), np.full(unit.size, -1)
    by_unit[codes[rows]] = labels.codes
    if len(mixed := np.unique(codes[rows][by_unit[codes[rows]] != labels.codes])):
        raise DataError(
            f"{labels.name!r} varies within {unit.name} {listed(unit.levels[mixed], most=4)}, and "
            "each unit must be in one group. Choose a value for each, such as "
            f"data.groupby({unit.name!r})[{labels.name!r}].first(), and pass that Series."
        )
    return replace(labels, codes=by_unit), [*labels.lookalikes(), *_left_out(unit, by_unit < 0)]


def _rows(bound: BoundFormula, design: Design, data: Any) -> tuple[Labels, Source, Ints]:
    """Return the unit, the data that hold the traits, and each row's unit or -1."""
    if design.unit is None or bound.unit is None:
        raise LookupError("This design has no unit.")
    unit = design.unit
    if data is None:
        source, codes = bound.source, np.full(len(bound.source), -1)
        codes[design.rows] = unit.codes
    else:
        evaluator = bound.evaluator(Source.of(data), design.encoding)
        source = evaluator.source
        codes = bound.labels(bound.unit, evaluator).positions_in(unit.levels)
    if not (codes >= 0).any():
        raise DataError(f"data= has none of the units of the fit. Check its {unit.name!r} column.")
    return unit, source, codes


def _left_out(unit: Labels, absent: Bools) -> list[Note]:
    text = f"Left out for having no value of a trait: {unit.name} {listed(unit.levels[absent])}."
    return [Note(text, MissingValueWarning)] if absent.any() else []


def _terms(source: Source, traits: Any) -> tuple[Source, tuple[Term, ...], bool]:
    if isinstance(traits, pd.Series):
        traits = traits.to_frame("trait" if traits.name is None else traits.name)
    if isinstance(traits, pd.DataFrame):
        given = {str(name): source.aligned(traits[name], str(name)) for name in traits}
        return source.with_columns(given), tuple((Factor(name),) for name in given), True
    texts = [traits] if isinstance(traits, str) else traits
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        raise OptionError(
            "traits must be terms such as 'size + C(region)', a list of them, or a Series or frame."
        )
    parsed = [(((Factor(text),),), True) if text in source else parse_sum(text) for text in texts]
    terms = tuple(dict.fromkeys(term for some, _ in parsed for term in some))
    return source, terms, all(intercept for _, intercept in parsed)
