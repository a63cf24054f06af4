"""Computing the values of expressions on chosen rows."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import counted, listed
from crcmodels.data import columns
from crcmodels.data.calendar import Calendar
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.data.series import as_series, take_or_missing
from crcmodels.design import arithmetic
from crcmodels.design.names import Captured, Expression, Shift
from crcmodels.exceptions import CRCError, DataError, FormulaError
from crcmodels.formula import formulaic_backend as backend
from crcmodels.formula.formulaic_backend import Categories
from crcmodels.numerics.types import Bools, Floats, Ints

# What a transform learns inside a shift is kept under this prefix, as it comes from all rows.
SHIFTED = "shifted "
_ROW_BY_ROW = (
    " 'and', 'or', 'not', 'in', 'if', max and min do not work row by row. Write (a > 0) & (b > 0), "
    "|, ~, x.isin([a, b]), np.where, np.maximum or np.minimum."
)


@dataclass(frozen=True)
class Value:
    """A factor on some rows: numeric `columns`, or `labels`, or neither if it codes itself.

    `native` is what formulaic needs to encode it.
    """

    native: Any
    columns: tuple[Floats, ...] = ()
    labels: Labels | None = None

    @property
    def width(self) -> int:
        """The most columns that it can make."""
        return max(len(self.columns), 1) if self.labels is None else self.labels.size

    def undefined(self) -> Bools | bool:
        """Flag the rows where it has no value."""
        if self.labels is not None:
            return self.labels.codes < 0
        return np.logical_or.reduce(np.isnan(self.columns)) if self.columns else False

    def with_labels(self, labels: Labels) -> Value:
        """Return the same factor with other codes and levels."""
        values = pd.Categorical.from_codes(labels.codes, labels.levels.rename(None))
        return Value(replace(self.native, values=values), labels=labels)


class Evaluator:
    """Evaluates expressions on a source.

    Shifts are taken on all rows. Everything else sees only the rows asked for, so a transform
    such as ``center`` learns from the estimation sample. What it learns goes into `states`; pass
    those back as `learnt` to apply the same transforms to other data. `calendar` is set once a
    shift has needed it. `scales`, `inputs` and `labels` are what `again` hands on.
    """

    def __init__(
        self,
        source: Source,
        captured: Captured,
        calendar: Callable[[Evaluator], Calendar],
        learnt: Mapping[str, dict[str, Any]] | None = None,
        scales: Mapping[Any, Floats] | None = None,
        inputs: Mapping[str | Shift, pd.Series] | None = None,
        labels: Mapping[str | Shift, Labels] | None = None,
    ) -> None:
        self.source, self._captured, self._learnt = source, captured, learnt
        self._make_calendar = calendar
        self.calendar: Calendar | None = None
        self._inputs: dict[str | Shift, pd.Series] = dict(inputs or {})
        self._missing: dict[str | Shift, Bools] = {}
        self._labels: dict[str | Shift, Labels] = dict(labels or {})
        self._scales: Mapping[str | Shift, Floats] = dict(scales or {})
        self.states: dict[str, dict[str, Any]] = {}

    def again(self, scales: Mapping[str, Floats]) -> Evaluator:
        """Return an evaluator with this one's calendar and states, and some columns rescaled.

        Each of `scales` is a cycle of factors, repeated down the rows of its column.
        """
        inputs = {
            item: series
            for item, series in self._inputs.items()
            if isinstance(item, str) or item.inner.columns().isdisjoint(scales)
        }
        known = self.states, scales, inputs, self._labels
        other = Evaluator(self.source, self._captured, self._make_calendar, *known)
        other.calendar = self.calendar
        return other

    def input(self, item: str | Shift) -> pd.Series:
        """Return a column or a shift on all rows."""
        if item not in self._inputs:
            series = self.source.column(item) if isinstance(item, str) else self._shifted(item)
            self._inputs[item] = series
        return self._inputs[item]

    def _read(self, item: str | Shift, rows: Ints | slice) -> pd.Series:
        series = self.input(item)
        if not isinstance(rows, slice):
            series = pd.Series(series.array.take(rows), dtype=series.dtype, copy=False)
        if (cycle := self._scales.get(item)) is None:
            return series
        at = np.arange(len(series)) if isinstance(rows, slice) else rows
        return pd.Series(columns.to_floats(series) * cycle[at % len(cycle)], copy=False)

    def _coded(self, item: str | Shift) -> Labels:
        if item not in self._labels:
            self._labels[item] = Labels.of(self.input(item), _text(item))
        return self._labels[item]

    def missing(self, expression: Expression) -> dict[str, Bools]:
        """Flag the rows where each input is missing, as blank text is in Stata."""
        for item in expression.inputs:
            if item not in self._missing:
                series = self.input(item)
                text = columns.kind_of(series) == "label"
                flags = self._coded(item).codes < 0 if text else columns.missing(series)
                self._missing[item] = flags
        return {_text(item): self._missing[item] for item in expression.inputs}

    def series(self, expression: Expression, key: str = "") -> pd.Series:
        """Return a one-column expression on all rows, missing where one of its inputs is."""
        if expression.code == "_0":
            return self._read(expression.inputs[0], slice(None))
        present = ~np.any(list(self.missing(expression).values()), axis=0)
        result = self.run(expression, np.flatnonzero(present), key + expression.text)
        parts = backend.columns_of(result.values if isinstance(result, Categories) else result)
        if len(parts) != 1:
            raise FormulaError(
                f"{expression.text!r} makes several columns where one is needed. "
                "Put the shift inside it, as in bs(lag(x), df=4)."
            )
        series = _column(parts[0], expression.text, int(present.sum()))
        return take_or_missing(series, np.where(present, np.cumsum(present) - 1, -1))

    def _shifted(self, shift: Shift) -> pd.Series:
        if self.calendar is None:
            self.calendar = self._make_calendar(self)
        now = self.series(shift.inner, key=SHIFTED)
        earlier = self.calendar.earlier(shift.steps)
        if not shift.difference:
            return take_or_missing(now, earlier)
        values = columns.numbers(now, shift.inner.text)
        check_finite(values, shift.inner.text)
        return pd.Series(values - np.append(values, np.nan)[earlier])

    def value(self, expression: Expression, rows: Ints | slice) -> Value:
        """Evaluate a factor on `rows`, where none of its inputs is missing."""
        text, count = expression.text, _count(rows, len(self.source))
        if expression.code == "_0":
            return self._stored(expression, rows)
        result = self.run(expression, rows, text)
        if backend.codes_itself(result):
            return Value(result)
        if isinstance(result, Categories):
            return _categorical(result, Labels.of(_column(result.values, text, count), text))
        parts = [_column(part, text, count) for part in backend.columns_of(result)]
        if len(parts) == 1 and columns.kind_of(parts[0]) != "number":
            self._check_text_inputs(expression, arithmetic_only=True)
            return self._dummies(expression, parts[0], Labels.of(parts[0], text))
        numbers = tuple(columns.numbers(part, text) for part in parts)
        plain = len(parts) == 1 and not backend.is_prepared(result)
        return Value(numbers[0] if plain else result, numbers)

    def _stored(self, expression: Expression, rows: Ints | slice) -> Value:
        """Evaluate a factor that is a column or a shift, with no code around it."""
        (item,) = expression.inputs
        # Objects may be all numbers, or all dates, once the rows with blank text are gone.
        series = self._read(item, rows) if self.input(item).dtype == object else self.input(item)
        if columns.kind_of(series) != "number":
            labels = replace(self._coded(item).take(rows), name=expression.text)
            return self._dummies(expression, series, labels)
        values = columns.to_floats(self._read(item, rows))
        return Value(values, (values,))

    def _dummies(self, expression: Expression, series: pd.Series, labels: Labels) -> Value:
        try:
            columns.check_not_disguised(series, expression.text, (labels.codes, labels.levels))
        except DataError:
            # The value that made the column text may be in a row outside the sample.
            self._check_text_inputs(expression, arithmetic_only=False)
            raise
        return _categorical(Categories(None), labels)

    def run(self, expression: Expression, rows: Ints | slice, key: str) -> Any:
        """Return whatever the code gives on `rows`. Its transforms remember under `key`."""
        names = {**backend.FUNCTIONS, **self._captured.objects()}
        for j, item in enumerate(expression.inputs):
            names[f"_{j}"] = _plain(self._read(item, rows)).rename(_text(item))
        state = {} if self._learnt is None else copy.deepcopy(self._learnt.get(key, {}))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("ignore", SyntaxWarning)
                result = arithmetic.run(expression.code, names, state)
        except CRCError:
            raise
        except arithmetic.MisreadError as error:
            raise FormulaError(f"In {expression.text!r}, {error}") from None
        except Exception as error:  # The term is the user's code.
            self._check_text_inputs(expression, arithmetic_only=False)
            cause = (
                _ROW_BY_ROW if "truth value" in str(error) else f" {type(error).__name__}: {error}"
            )
            cause = cause.replace("Categories.__init__", "C")
            raise FormulaError(
                f"The term {expression.text!r} cannot be evaluated.{cause}"
            ) from error
        if state:
            self.states[key] = state
        return result

    def _check_text_inputs(self, expression: Expression, *, arithmetic_only: bool) -> None:
        """Blame numbers stored as text, which ``+`` and ``*`` join instead of failing."""
        if not arithmetic_only or any(symbol in expression.code for symbol in "+*"):
            for item in expression.inputs:
                # A date is a fair input to a term that uses its attributes, such as .dt.year.
                any_kind = not arithmetic_only and "." not in expression.text
                if any_kind or columns.kind_of(self.input(item)) == "label":
                    columns.check_not_disguised(self.input(item), _text(item))


def check_finite(values: Floats, name: str) -> None:
    """Refuse infinite values."""
    if count := int(np.isinf(values).sum()):
        raise DataError(
            f"{name!r} is infinite in {counted(count, 'row')}, as the log of zero or a "
            "division by zero would be. Drop those rows, or use a transform that is finite there."
        )


def _text(item: str | Shift) -> str:
    return item if isinstance(item, str) else item.text


def _count(rows: Ints | slice, length: int) -> int:
    return length if isinstance(rows, slice) else len(rows)


def _plain(series: pd.Series) -> pd.Series:
    """Copy a column without missing values into a dtype on which NumPy's functions work."""
    if columns.kind_of(series) != "number":
        return series.copy()
    inferred = pd.api.types.infer_dtype(series)
    if inferred == "boolean":
        return series.astype(bool)
    if inferred == "integer":
        fits = series.dtype.kind == "i" or (series.dtype.kind == "u" and series.dtype.itemsize < 8)
        return pd.Series(series.to_numpy(dtype=np.int64) if fits else series.tolist(), copy=True)
    return pd.Series(columns.to_floats(series), copy=True)


def _column(value: Any, text: str, count: int) -> pd.Series:
    """Check that a term gave one value for each row."""
    if isinstance(value, pd.Series):
        if not value.index.is_monotonic_increasing and value.index.dtype.kind == "i":
            value = value.sort_index()
        series = value.reset_index(drop=True)
    else:
        series = as_series(value, repr(text)) if np.ndim(value) == 1 else None
    if series is None or len(series) != count or series.dtype.kind == "c":
        raise FormulaError(
            f"The term {text!r} must give one real number or label for each of the {count:,} rows."
        )
    return series


def _categorical(request: Categories, labels: Labels) -> Value:
    text, used = labels.name, labels.take(labels.codes >= 0)
    levels = used.levels
    if request.levels is not None:
        if not pd.api.types.is_list_like(request.levels) or not pd.Index(request.levels).is_unique:
            raise FormulaError(f"levels= in {text!r} must be a list of distinct levels.")
        levels = pd.Index(request.levels)
        if len(unlisted := used.levels[levels.get_indexer(used.levels) < 0]):
            raise DataError(
                f"{text!r} meets {listed(unlisted)}, which its levels= does not list. "
                "Add them to the list, or drop those rows."
            )
    return Value(request).with_labels(Labels(text, labels.positions_in(levels), levels))
