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
from crcmodels.design.evaluate import SHIFTED, Evaluator, check_finite
from crcmodels.design.names import Expression
from crcmodels.design.sample import build_design
from crcmodels.exceptions import CRCError, DataError, PredictionWarning
from crcmodels.formula import formulaic_backend as backend
from crcmodels.formula.terms import Term, factors_of, term_name
from crcmodels.numerics.orthogonal import Basis, norms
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
        return cls(bound, encoding, bound.evaluator(source, encoding), list(source.notes))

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
        if (calendar := self.evaluator.calendar) is not None and calendar.extended:
            self.notes.extend(Note(text, PredictionWarning) for text in calendar.doubts())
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
        blocks, *_ = encode_blocks(spec, values, len(known))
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

    def unrepeatable(self, design: Design) -> list[Note]:
        """Warn of terms that do not mean on new rows what they meant in the sample, `design`."""
        bound, texts = self.bound, []
        if terms := depends_on_sample(bound, design):
            texts.append(
                f"{listed(terms)} depends on other rows, and is computed afresh from the new data. "
                "Write it with center(), scale(), bs() or C(), which remember the sample."
            )
        elif terms := _changed_since(bound, design):
            texts.append(
                f"{listed(terms)} no longer gives the values that it gave in the fit, so the "
                "predictions do not belong to it. Something that it uses has changed, or it is "
                "random. Compute it as a column of the data, and fit again."
            )
        return [Note(text, PredictionWarning) for text in texts]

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
            if (positions < 0).all() and len(levels) and labels.levels.dtype != levels.dtype:
                text += f" Its labels have another type ({levels.dtype}), so convert these to it."
            self.notes.append(Note(text, PredictionWarning))
        return positions


def depends_on_sample(bound: BoundFormula, design: Design) -> list[str]:
    """Name the factors, such as ``I(x - x.mean())``, whose value in a row depends on others."""
    evaluator, rows = bound.evaluator(None, design.encoding), np.sort(design.rows)
    found = []
    for factor in factors_of(*bound.spec.regressors, *bound.spec.bar):
        outer, *shifted = bound.expressions[factor].parts()
        parts = [(outer, outer.text), *((part, SHIFTED + part.text) for part in shifted)]
        if not all(_row_by_row(evaluator, part, key, rows) for part, key in parts):
            found.append(outer.text)
    return found


def _row_by_row(evaluator: Evaluator, expression: Expression, key: str, rows: Ints) -> bool:
    """Whether some rows alone get the values that they get among all `rows`."""
    if expression.code == "_0":
        return True
    rows = rows[~np.any(list(evaluator.missing(expression).values()), axis=0)[rows]]

    def cells(at: slice) -> list[np.ndarray]:
        result = evaluator.run(expression, rows[at], key)
        result = result.values if isinstance(result, backend.Categories) else result
        return [np.asarray(column) for column in backend.columns_of(result)]

    def same(first: np.ndarray, second: np.ndarray) -> bool:
        if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= set("biuf"):
            return bool(np.array_equal(first.astype(str), second.astype(str)))
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))

    try:
        whole = cells(slice(None))
        # Every other row changes the means of groups, and a few rows change the extremes.
        for at in (slice(1, None, 2), slice(0, 2), slice(-2, None)):
            part = cells(at) if len(rows[at]) else [column[at] for column in whole]
            if len(part) != len(whole) or not all(map(same, (c[at] for c in whole), part)):
                return False
    except CRCError:
        return False
    return True


def _changed_since(bound: BoundFormula, design: Design) -> list[str]:
    """Name the regressors of `design` that come out differently when it is built again."""
    expressions = [bound.expressions[factor] for factor in factors_of(*bound.spec.regressors)]
    coded = [e.text for e in expressions if any(part.code != "_0" for part in e.parts())]
    if not coded:
        return []
    try:
        again = build_design(bound)
    except CRCError:
        return coded
    if not np.array_equal(again.rows, design.rows):
        return coded
    then, now = (Block.stacked(d.exog, d.varying, d.endog, d.derived) for d in (design, again))
    names = [name for name in then.names if name in now.names and any(t in name for t in coded)]
    then, now = then.select(names), now.select(names)
    return then.flagged(norms(then.values - now.values) > 1e-6 * norms(then.values))


def linear_combination(variables: Block, names: Sequence[str], params: Floats) -> Floats:
    """Return the sum of `params` times the named variables. `params` may differ by row."""
    if absent := [name for name in names if name not in variables.names]:
        raise DataError(
            f"The new data do not make the column {absent[0]!r}. Write categories as C(name), "
            "which remembers the levels of the fit."
        )
    by_row = params if params.ndim == 2 else params[:, None]
    return (variables.select(names).values * by_row).sum(axis=0)
