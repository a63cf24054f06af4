"""Applying a fitted formula to new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design, Encoding
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.encode import encode_blocks
from crcmodels.design.evaluate import Evaluator, Value, check_finite
from crcmodels.exceptions import CRCError, DataError, PredictionWarning
from crcmodels.formula.terms import Term, factors_of, term_name
from crcmodels.numerics.orthogonal import Basis
from crcmodels.numerics.types import Bools, Floats, Ints

_ROLES = ("exog", "varying", "endog", "derived", "instruments")


@dataclass(frozen=True)
class NewData:
    """New rows, coded as the sample was. What is missing or unseen comes out as NaN or -1."""

    bound: BoundFormula
    encoding: Encoding
    evaluator: Evaluator
    notes: list[Note]

    @classmethod
    def of(cls, bound: BoundFormula, encoding: Encoding, source: Source) -> NewData:
        """Wrap new data."""
        return cls(bound, encoding, bound.evaluator(source, encoding), [])

    def variables(self, *, instruments: bool = False, rows: Ints | None = None) -> Block:
        """Return every regressor, on all rows or on `rows`."""
        spec = self.bound.spec if instruments else replace(self.bound.spec, instruments=())
        expressions = {
            factor: self.bound.expressions[factor]
            for factor in factors_of(*spec.regressors, *spec.instruments)
        }
        rows = np.arange(len(self.evaluator.source)) if rows is None else rows
        usable = np.ones(len(rows), dtype=bool)
        for expression in expressions.values():
            for flags in self.evaluator.missing(expression).values():
                usable &= ~flags[rows]
        if not usable.any():
            raise DataError("Every row of the new data misses a value that the formula needs.")
        values, known = {}, np.ones(usable.sum(), dtype=bool)
        for factor, expression in expressions.items():
            value = self.evaluator.value(expression, rows[usable])
            levels = self.encoding.levels.get(factor.text)
            if (levels is None) != (value.labels is None):
                was = "numbers" if levels is None else "labels"
                raise DataError(f"{factor.text!r} held {was} in the fit, but not in the new data.")
            for column in value.columns:
                check_finite(column, factor.text)
            if value.labels is not None:
                codes = self._positions(value.labels, levels)
                known &= codes >= 0
                value = value.with_labels(Labels(factor.text, codes.clip(min=0), levels))
            values[factor] = value
        blocks, _ = encode_blocks(spec, values, len(known))
        block = Block.stacked(*(blocks[role] for role in _ROLES))
        full = np.full((len(block), len(rows)), np.nan)
        full[:, np.flatnonzero(usable)[known]] = block.values[:, known]
        return Block(block.names, full)

    def inestimable(self, design: Design) -> Bools:
        """Flag, and warn of, rows that break a collinearity of `design`, as an empty level does."""
        sample = Block.stacked(design.exog, design.varying, design.endog, design.derived)
        basis = Basis.of(sample.values, design.intercept)
        new = self.variables().select(sample.names).values
        kept = np.vstack([np.ones((int(design.intercept), new.shape[1])), new[basis.kept]])
        left_out = sample.values[~basis.kept]
        implied = (left_out @ basis.variables.T / design.nobs) @ (basis.to_params.T @ kept)
        tolerance = 1e-5 * left_out.std(axis=1) + 1e-9 * np.abs(left_out).max(axis=1)
        flags = np.logical_or.reduce(np.abs(new[~basis.kept] - implied) > tolerance[:, None])
        if flags.any():
            text = (
                f"The prediction is NaN in {counted(int(flags.sum()), 'row')} that would need the "
                f"coefficient of {listed(sample.flagged(~basis.kept))}, which the fit dropped."
            )
            self.notes.append(Note(text, PredictionWarning))
        return flags

    def codes(self, term: Term, levels: pd.Index) -> Ints:
        """Return each row's position in the fitted `levels` of a unit, period or effect."""
        return self._positions(self.bound.labels(term, self.evaluator), levels)

    def effects(self, fitted: Sequence[Labels], values: Floats) -> Floats:
        """Sum each row's effects, whose `values` are those of all `fitted` levels in turn."""
        terms = {term_name(term): term for term in self.bound.spec.bar}
        total, start = np.zeros(len(self.evaluator.source)), 0
        for labels in fitted:
            codes = self.codes(terms[labels.name], labels.levels)
            total += np.where(codes >= 0, values[start + codes], np.nan)
            start += labels.size
        return total

    def _positions(self, labels: Labels, levels: pd.Index) -> Ints:
        positions = labels.positions_in(levels)
        unseen = (positions < 0) & (labels.codes >= 0)
        if unseen.any():
            text = (
                f"The fit has no estimate for {labels.name} {listed(labels.take(unseen).levels)}, "
                f"so the prediction is NaN in {counted(int(unseen.sum()), 'row')}."
            )
            self.notes.append(Note(text, PredictionWarning))
        return positions


def depends_on_sample(bound: BoundFormula, design: Design) -> list[str]:
    """Name the factors, such as ``I(x - x.mean())``, whose value in a row depends on others."""
    evaluator, rows = bound.evaluator(None, design.encoding), np.sort(design.rows)
    half, found = len(rows) // 2 + 1, []
    for factor in factors_of(*bound.spec.regressors):
        expression = bound.expressions[factor]
        if expression.code == "_0":
            continue
        try:
            whole, part = (_cells(evaluator.value(expression, at)) for at in (rows, rows[:half]))
            same = whole.shape[0] == part.shape[0] and np.allclose(whole[:, :half], part, 1e-12, 0)
        except CRCError:
            same = False
        found += [] if same else [expression.text]
    return found


def _cells(value: Value) -> Floats:
    if value.labels is None:
        return np.atleast_2d(value.columns)
    return (
        pd.util.hash_array(value.labels.levels.map(str).to_numpy(object))[None, value.labels.codes]
        / 1
    )


def linear_combination(variables: Block, names: Sequence[str], params: Floats) -> Floats:
    """Return the sum of `params` times the named variables. `params` may differ by row."""
    if absent := [name for name in names if name not in variables.names]:
        raise DataError(
            f"The new data do not make the column {absent[0]!r}. Write categories as C(name), "
            "which remembers the levels of the fit."
        )
    by_row = params if params.ndim == 2 else params[:, None]
    return (variables.select(names).values * by_row).sum(axis=0)
