"""From the values of factors to blocks of named columns."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Block
from crcmodels.design.evaluate import Value
from crcmodels.exceptions import CollinearityWarning, FormulaError
from crcmodels.formula import formulaic_backend as backend
from crcmodels.formula import limits
from crcmodels.formula.terms import INTERCEPT, Factor, Specification, Term, factors_of, term_name

_Columns = dict[Term, list[tuple[str, Any]]]


def encode_blocks(
    spec: Specification, values: Mapping[Factor, Value], rows: int
) -> tuple[dict[str, Block], list[Note], dict[str, Term]]:
    """Encode the right-hand side. Also return the term that each column comes from.

    The endogenous terms and the instruments are each coded as one formula with the exogenous
    terms, so that a categorical gets the right number of dummies on both sides.
    """
    widths = {
        term_name(term): math.prod(values[factor].width for factor in factors_of(term))
        for term in (*spec.regressors, *spec.instruments)
    }
    limits.require_room(rows, widths)
    exogenous = sorted((*spec.varying, *spec.exog), key=lambda term: len(factors_of(term)))
    columns = _encode([], exogenous, values, rows, spec.intercept)
    for terms in ((*spec.endog, *spec.derived), spec.instruments):
        columns |= _encode(exogenous, terms, values, rows, spec.intercept)

    names = Counter([name for named in columns.values() for name, _ in named])
    names[INTERCEPT] += spec.intercept
    if repeated := [name for name, count in names.items() if count > 1]:
        raise FormulaError(
            f"Two columns of the model are both called {repeated[0]!r}. Rename the column of "
            "that name in the data, or remove it if it is the constant."
        )
    notes = []
    if empty := [term_name(term) for term, named in columns.items() if not named]:
        text = f"Dropped for having one level, or being spanned by other terms: {listed(empty)}."
        notes.append(Note(text, CollinearityWarning))
    roles = ("exog", "varying", "endog", "instruments", "derived")
    blocks = {role: _block(getattr(spec, role), columns, rows) for role in roles}
    return blocks, notes, {name: term for term, named in columns.items() for name, _ in named}


def _encode(
    earlier: Sequence[Term],
    terms: Sequence[Term],
    values: Mapping[Factor, Value],
    rows: int,
    intercept: bool,
) -> _Columns:
    def plain(factor: Factor) -> Any:
        if factor.kind == "literal":
            return float(factor.text) if factor.text.replace(".", "", 1).isdecimal() else None
        native = values[factor].native
        bare = isinstance(native, np.ndarray) and not backend.is_prepared(native)
        return native if bare and native.ndim == 1 else None

    # Products of plain numbers need no coding, and skipping formulaic saves it copying them.
    if all(plain(factor) is not None for term in terms for factor in term):
        return {term: [(term_name(term), reduce(np.multiply, map(plain, term)))] for term in terms}
    natives = {factor: values[factor].native for factor in factors_of(*earlier, *terms)}
    encoded = backend.encode([*earlier, *terms], natives, rows, intercept)
    return dict(zip(terms, encoded[len(earlier) :], strict=True))


def _block(terms: Sequence[Term], columns: _Columns, rows: int) -> Block:
    named = [pair for term in terms for pair in columns[term]]
    values = np.empty((len(named), rows))
    for row, (_, column) in zip(values, named, strict=True):
        row[:] = column
    return Block(tuple(name for name, _ in named), values)
