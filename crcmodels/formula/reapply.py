"""Applying a fitted formula again: to new data, to a nudged column, or to further terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed, suggestion
from crcmodels.exceptions import CRCError, DataError, OptionError, PredictionWarning
from crcmodels.formula import columns
from crcmodels.formula.code import compares
from crcmodels.formula.design import Block, Design, Encoding
from crcmodels.formula.encode import encode_blocks
from crcmodels.formula.evaluate import Evaluator, check_finite
from crcmodels.formula.labels import Labels
from crcmodels.formula.recipe import Recipe
from crcmodels.formula.source import Source
from crcmodels.formula.terms import Term, factors_of, term_name
from crcmodels.numerics.types import Floats, Ints

_ROLES = ("exog", "varying", "endog", "derived", "instruments")


@dataclass(frozen=True)
class NewData:
    """New rows, coded as the sample was. What is missing or unseen comes out as NaN or -1."""

    recipe: Recipe
    encoding: Encoding
    evaluator: Evaluator
    notes: list[Note]

    @classmethod
    def of(cls, recipe: Recipe, encoding: Encoding, source: Source) -> NewData:
        """Wrap new data."""
        return cls(recipe, encoding, recipe.evaluator(source, encoding), [])

    def variables(self, *, instruments: bool = False, rows: Ints | None = None) -> Block:
        """Return every regressor, on all rows or on `rows`."""
        spec = self.recipe.spec if instruments else replace(self.recipe.spec, instruments=())
        expressions = {
            factor: self.recipe.expressions[factor]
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

    def codes(self, term: Term, levels: pd.Index) -> Ints:
        """Return each row's position in the fitted `levels` of a unit, period or effect."""
        return self._positions(self.recipe.labels(term, self.evaluator), levels)

    def effects(self, fitted: Sequence[Labels], values: Floats) -> Floats:
        """Sum each row's effects, whose `values` are those of all `fitted` levels in turn."""
        terms = {term_name(term): term for term in self.recipe.spec.bar}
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


def derivative(recipe: Recipe, design: Design, column: str) -> Block:
    """Differentiate every regressor with respect to a data column, by central differences.

    The column moves in every period at once, so its lags and leads move too.
    """
    expressions = [recipe.expressions[f] for f in factors_of(*recipe.spec.regressors)]
    used = sorted({name for expression in expressions for name in expression.columns()})
    if column not in used:
        raise OptionError(
            f"No regressor uses a column {column!r}.{suggestion(column, used)} "
            f"They use {listed(used)}."
        )
    users = [expression for expression in expressions if column in expression.columns()]
    for expression in users:
        if expression.text in design.encoding.levels or compares(expression.code):
            raise OptionError(
                f"{expression.text!r} moves in steps, so it has no derivative with respect to "
                f"{column!r}. Read the effect of each step from its coefficient."
            )
    values = columns.numbers(recipe.source.column(column), column)
    spread = float(values[design.rows].std()) or 1.0
    shifted = any(expression.shifts for expression in users)
    # A step in proportion to each value suits logs; a shift needs the same step in every row.
    step = 1e-6 * (spread if shifted else np.clip(np.abs(values), 1e-3 * spread, spread))

    def slopes(low: Floats, high: Floats) -> Block:
        below, above = (_at(recipe, design, {column: pd.Series(v)}) for v in (low, high))
        return Block(above.names, (above.values - below.values) / (high - low)[design.rows])

    try:
        result = slopes(values - step, values + step)
        if np.isfinite(result.values).all():
            return result
    except CRCError:  # Splines refuse values beyond their outer knots.
        pass
    limits = np.nanmin(values[design.rows]), np.nanmax(values[design.rows])
    result = slopes(np.clip(values - step, *limits), np.clip(values + step, *limits))
    if not np.isfinite(result.values).all():
        raise DataError(f"The regressors have no finite derivative in {column!r} in some rows.")
    return result


def _at(recipe: Recipe, design: Design, changed: Mapping[str, Any]) -> Block:
    source = recipe.source.with_columns(changed)
    return NewData.of(recipe, design.encoding, source).variables(rows=design.rows)


def linear_combination(variables: Block, names: Sequence[str], params: Floats) -> Floats:
    """Return the sum of `params` times the named variables. `params` may differ by row."""
    by_row = params if params.ndim == 2 else params[:, None]
    return (variables.select(names).values * by_row).sum(axis=0)
