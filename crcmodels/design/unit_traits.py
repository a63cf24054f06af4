"""Traits of the units, from further terms or columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.data.frames import Source
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula, prepare
from crcmodels.design.sample import build_design
from crcmodels.exceptions import DataError, MissingValueWarning, OptionError
from crcmodels.formula.parse import parse_terms
from crcmodels.formula.terms import INTERCEPT, Factor, Specification, Term
from crcmodels.numerics.groups import sum_by

_CODES = "(unit)"


def unit_traits(
    bound: BoundFormula, design: Design, traits: Any, data: Any, namespace: Mapping[str, Any]
) -> tuple[Block, list[Note]]:
    """Return a constant and each trait's mean in every unit of `design`, NaN where it has none."""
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
    source, terms = _terms(source, traits)
    if not (codes >= 0).any():
        raise DataError(f"data= has none of the units of the fit. Check its {unit.name!r} column.")

    # The traits are built as a design of their own, whose "outcome" is the unit's number.
    source = source.with_columns({_CODES: pd.Series(np.where(codes >= 0, codes, np.nan))})
    spec = Specification((Factor(_CODES),), exog=terms)
    own = build_design(
        prepare(spec, source, namespace, unit=None, time=None, weights=None, panel=False)
    )
    at = own.outcome.values[0].astype(np.intp)
    means = sum_by(at, own.exog.values, unit.size) / np.bincount(at, minlength=unit.size)

    notes = [note for note in own.notes if note.category is not MissingValueWarning]
    if lost := int((codes >= 0).sum()) - own.nobs:
        text = f"The traits are missing in {counted(lost, 'row')}, which their means leave out."
        notes.append(Note(text, MissingValueWarning))
    if (absent := np.isnan(means).any(axis=0)).any():
        text = (
            f"Left out for having no value of a trait: {unit.name} {listed(unit.levels[absent])}."
        )
        notes.append(Note(text, MissingValueWarning))
    return Block((INTERCEPT, *own.exog.names), np.vstack([np.ones(unit.size), means])), notes


def _terms(source: Source, traits: Any) -> tuple[Source, tuple[Term, ...]]:
    if isinstance(traits, pd.Series):
        traits = traits.to_frame("trait" if traits.name is None else traits.name)
    if isinstance(traits, pd.DataFrame):
        given = {str(name): source.aligned(traits[name], str(name)) for name in traits}
        return source.with_columns(given), tuple((Factor(name),) for name in given)
    texts = [traits] if isinstance(traits, str) else traits
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        raise OptionError(
            "traits must be terms such as 'size + C(region)', a list of them, or a Series or frame."
        )
    parsed = [((Factor(text),),) if text in source else parse_terms(text) for text in texts]
    return source, tuple(dict.fromkeys(term for terms in parsed for term in terms))
