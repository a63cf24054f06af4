"""What kind of values a column holds, and its conversion to plain numbers."""

from __future__ import annotations

import re
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from crcmodels.exceptions import DataError
from crcmodels.numerics.types import Bools, Floats

Kind = Literal["number", "date", "label"]

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta", "time")
# The relative spacing of single precision: about five times the typical error of one rounding.
_SINGLE = float(np.finfo(np.float32).eps)
# A column's precision is judged on about this many rows, spread over all of them.
_PROBES = 997
_NUMBER_TEXT = re.compile(
    r"\s*[(+\-−]?\s*[$€£¥]?\s*[+\-−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s*[%$€£¥)\-]?\s*"
)
# A decimal with a unit, a currency or a mark of a footnote: "2.5 kg", "USD 3.10", "<0.1", "4.2*".
_MEASURE_TEXT = re.compile(r"(?:[A-Z]{3} |[^\w]{0,3})-?\d[\d,]*[.,]\d+\s?\D{0,5}")
# A few such values may well be the arms of an experiment.
_FEW_MEASURES = 20
_DATE_TEXT = re.compile(r"\s*\d{1,4}([-/.])\w{1,3}\1\d{1,4}([ T]\d\d?:\d\d.*)?\s*")


def kind_of(series: pd.Series) -> Kind:
    """Classify a column by its values, whatever dtype holds them."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "label"
    if dtype.kind in "biuf":
        return "number"
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return "date"
    if isinstance(dtype, pd.StringDtype):
        return "label"
    values = series.dropna().to_numpy(dtype=object)
    inferred = infer_dtype(values)
    # Joining a frame of truth values to one of numbers gives objects of both kinds.
    if inferred.startswith("mixed") and all(isinstance(v, Real | np.bool_) for v in values):
        return "number"
    return "number" if inferred in _NUMBERS else "date" if inferred in _DATES else "label"


def to_floats(series: pd.Series) -> Floats:
    """Convert a column of numbers, with NaN where one is missing. May share its memory."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy(dtype=float)
    if series.dtype.kind == "O":
        series = series.astype(object).where(series.notna(), np.nan)
        return series.to_numpy().astype(float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def numbers(series: pd.Series, name: str) -> Floats:
    """Convert a column that has to hold numbers."""
    if kind_of(series) == "number":
        return to_floats(series)
    check_not_disguised(series, name)
    raise DataError(
        f"{name!r} must hold numbers, but it holds labels such as {_example(series)!r}. Convert "
        "it to numbers; for a Stata file, read it with convert_categoricals=False."
    )


def last_digit(series: pd.Series) -> float:
    """Return the relative size of a column's last digit if rounding has cut it short, else zero.

    It knows single precision, in whatever dtype it now is, and the 7 to 9 digits with which that
    is written to a text file. Years, dummies and quarters are exact.
    """
    if series.dtype.kind != "f":
        return 0.0
    values = to_floats(series.iloc[:: len(series) // _PROBES + 1])
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    with np.errstate(all="ignore"):
        if np.allclose(values.astype(np.float32), values, rtol=1e-14, atol=0):
            exact = ((4 * values) % 1 == 0) & (values <= 2**24)
            return 0.0 if exact.all() else max(_SINGLE, _coarser_grid(values))
        # Beside a large constant, a few digits say nothing of how many there could have been.
        if not (values % 1).any() or values.std() < 1e-2 * values.mean():
            return 0.0
        leading = values / 10 ** np.floor(np.log10(values))
    for digits in (6, 7, 8, 9):
        if np.allclose(leading.round(digits - 1), leading, rtol=1e-14, atol=0):
            return 0.0 if digits == 6 else max(10.0 ** (1 - digits), _SINGLE)
    return 0.0


def _coarser_grid(values: Floats) -> float:
    """Return the relative spacing of single-precision values that a subtraction has thinned out.

    A growth rate taken from two logs has their rounding, which is far above its own last digit.
    """
    fractions, exponents = np.frexp(values.astype(np.float32))
    bits = (fractions * 2**24).astype(np.int64)
    spacing = float(np.ldexp((bits & -bits).astype(float), exponents - 24).min())
    relative = spacing / float(np.sqrt(np.mean(values**2)))
    # Wider steps, such as prices in 256ths, are exact. The finest step is that of the smallest
    # of the two or more numbers whose errors add up, hence the margin.
    return 4 * relative if spacing <= 2**-16 and relative < 1e-4 else 0.0


def missing(series: pd.Series) -> Bools:
    """Flag missing values in a column of numbers or dates. NaN counts in any dtype."""
    if series.dtype.kind == "f":
        return np.isnan(series.to_numpy() if series.dtype == np.float32 else to_floats(series))
    return series.isna().to_numpy()


def factorize(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct values in order of appearance, with -1 for a missing one."""
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"A column holds values such as {_example(series)!r}, which are neither numbers nor "
            "labels. Give each row a single number or label."
        ) from None
    return codes, levels


def check_not_disguised(
    series: pd.Series, name: str, coded: tuple[np.ndarray, pd.Index] | None = None
) -> None:
    """Refuse dates, and numbers stored as text, which would otherwise become dummies.

    `coded` spares the work of `factorize`.
    """
    if kind_of(series) == "date":
        raise _date_error(name, _example(series))
    if kind_of(series) == "number":
        return
    if series.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Take their .real part, or their size.")
    codes, levels = coded or factorize(series)
    values = levels.tolist()
    text = np.array([isinstance(value, str) for value in values], dtype=bool)
    if isinstance(series.dtype, pd.CategoricalDtype) and (text.all() or not text.any()):
        return  # The dtype asks for dummies. A mix is a partly labelled Stata variable.
    shown = [str(value) for value in values]
    counts = np.bincount(codes[codes >= 0], minlength=len(values))

    def mostly(pattern: re.Pattern[str]) -> bool:
        matches = np.array([bool(pattern.fullmatch(value)) for value in shown], dtype=bool)
        return bool(matches.mean() > 0.5 or counts[matches].sum() > 0.5 * counts.sum())

    if shown and mostly(_DATE_TEXT):
        raise _date_error(name, next(filter(_DATE_TEXT.fullmatch, shown)))
    if shown and (mostly(_NUMBER_TEXT) or (len(shown) > _FEW_MEASURES and mostly(_MEASURE_TEXT))):
        unreadable = pd.to_numeric(pd.Series(shown, dtype=object), errors="coerce").isna()
        options = "the right decimal=, thousands= and na_values="
        if isinstance(series.dtype, pd.CategoricalDtype):
            options = "convert_categoricals=False, if it is Stata's"
        raise DataError(
            f"{name!r} holds numbers stored as text, such as {shown[unreadable.argmax()]!r}. "
            f"Convert it with pd.to_numeric, or read the file again with {options}. To get one "
            f"dummy for each value, write C({name})."
        )


def _date_error(name: str, example: object) -> DataError:
    return DataError(
        f"{name!r} holds dates or durations, such as {example!s}, and cannot be a regressor. "
        f"Make a number of it, such as its .dt.year, or write C({name}) for dummies."
    )


def _example(series: pd.Series) -> object:
    return next(iter(series.dropna().head(1).tolist()), None)
