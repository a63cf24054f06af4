"""How the regressors change with a column of the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev

from crcmodels._messages import Note, listed, suggestion
from crcmodels.data import columns
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.new_data import NewData, depends_on_sample
from crcmodels.exceptions import CRCError, DataError, NotEstimableWarning, OptionError
from crcmodels.formula.python_terms import has_steps
from crcmodels.formula.terms import factors_of
from crcmodels.numerics.types import Floats

# A regressor is called a function of a column if a polynomial leaves this share of its variance.
_UNEXPLAINED, _DEGREE, _ROWS = 1e-4, 8, 2000


def derivative(bound: BoundFormula, design: Design, column: str) -> Block:
    """Differentiate every regressor with respect to a data column, by central differences.

    The column moves in every period at once, so its lags and leads move too.
    """
    expressions = [bound.expressions[f] for f in factors_of(*bound.spec.regressors)]
    used = sorted({name for expression in expressions for name in expression.columns()})
    if not isinstance(column, str) or column not in used:
        raise OptionError(
            f"No regressor uses a column {column!r}.{suggestion(column, used)} "
            f"They use {listed(used)}."
        )
    users = [expression for expression in expressions if column in expression.columns()]
    for expression in users:
        if expression.text in design.encoding.levels or has_steps(expression.code):
            raise OptionError(
                f"{expression.text!r} moves in steps, so it has no derivative with respect to "
                f"{column!r}. Read the effect of each step from its coefficient."
            )
    if sample_terms := [
        text for text in depends_on_sample(bound, design) if any(e.text == text for e in users)
    ]:
        raise OptionError(
            f"{sample_terms[0]!r} depends on other rows, so its derivative cannot be taken row by "
            "row. Write it with center() or scale(), which remember the sample's mean and spread."
        )
    values = columns.numbers(bound.source.column(column), column)
    spread = float(values[design.rows].std()) or 1.0
    shifted = any(expression.shifts for expression in users)
    # A step in proportion to each value suits logs; a shift needs the same step in every row.
    step = 1e-6 * (spread if shifted else np.clip(np.abs(values), 1e-3 * spread, spread))

    def slopes(low: Floats, high: Floats) -> Block:
        below, above = (_at(bound, design, {column: pd.Series(v)}) for v in (low, high))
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


def _at(bound: BoundFormula, design: Design, changed: Mapping[str, Any]) -> Block:
    """Return the regressors on the sample, with some columns changed."""
    rows, positions = np.unique(design.rows, return_inverse=True)
    source = bound.source.with_columns(changed)
    block = NewData.of(bound, design.encoding, source).variables(rows=rows)
    return Block(block.names, block.values[:, positions])


def held_fixed(bound: BoundFormula, design: Design, column: str) -> list[Note]:
    """Warn of regressors that were computed from `column` outside the formula, as a square is."""
    rows = slice(None, None, design.nobs // _ROWS + 1)
    x = columns.numbers(bound.source.column(column), column)[design.rows[rows]]
    regressors = Block.stacked(design.exog, design.varying, design.endog, design.derived)
    opaque = [
        name
        for name, values in zip(regressors.names, regressors.values[:, rows], strict=True)
        if name != column
        and name in bound.source
        and (name in design.derived.names or _is_function(values, x))
    ]
    if not opaque:
        return []
    text = (
        f"The effect of {column!r} holds {listed(opaque)} fixed, as the formula does not "
        "say how to compute them. Write them in the formula, as in I(x**2), to follow them."
    )
    return [Note(text, NotEstimableWarning)]


def _is_function(values: Floats, x: Floats) -> bool:
    known = np.isfinite(x)
    values, x = values[known], x[known]
    degree = min(_DEGREE, len(np.unique(x)) - 1, len(x) // 3)
    if degree < 2 or not np.ptp(values):
        return False
    # With full=True, NumPy reports a poor rank in the result and not by a warning.
    polynomial = Chebyshev.fit(x, values, degree, full=True)[0]
    return bool(np.var(values - polynomial(x)) < _UNEXPLAINED * np.var(values))
