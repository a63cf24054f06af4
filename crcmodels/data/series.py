"""One column of any library, as a pandas Series with a default index."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from crcmodels.exceptions import DataError


def as_series(value: Any, role: str) -> pd.Series:
    """Copy one column of any kind into a Series."""
    if type(value).__module__.partition(".")[0] in ("polars", "pyarrow"):
        import narwhals as nw

        native = nw.from_native(value, series_only=True, pass_through=True)
        if isinstance(native, nw.Series):
            return from_narwhals(native)
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame()
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return by_position(pd.Series(value, copy=True))
    if isinstance(value, np.ma.MaskedArray):
        value = pd.DataFrame(value)
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        found = (
            f"It has the shape {array.shape}"
            if array.ndim
            else f"Its type is {type(value).__name__}"
        )
        raise DataError(
            f"{role} must be one column: a column's name, an array or a Series. {found}."
        )
    return pd.Series(array, copy=True).infer_objects()


def take_or_missing(series: pd.Series, positions: Any) -> pd.Series:
    """Take by position, with a missing value for -1, and without rounding large integers."""
    if series.dtype.kind in "iub" and isinstance(series.dtype, np.dtype) and (positions < 0).any():
        series = series.convert_dtypes()
    return pd.Series(series.array.take(positions, allow_fill=True))


def by_position(series: pd.Series) -> pd.Series:
    """Drop the index. Arrow's categories, which pandas can hardly work on, become its own."""
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered"):
        return series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, np.dtype) and not series.dtype.isnative:  # pandas cannot hash it.
        series = series.astype(series.dtype.newbyteorder("="))
    return series.set_axis(pd.RangeIndex(len(series)))


def from_narwhals(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars does not require."""
    import narwhals as nw

    dtype = column.dtype
    if dtype == nw.Categorical and column.implementation.is_pyarrow():
        return column.to_native().to_pandas()
    present = column.drop_nulls()
    native = dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean
    if native and dtype not in (nw.Int128, nw.UInt128):
        series = pd.Series(present.to_numpy(), copy=True)
    else:
        series = pd.Series(present.to_list())
    if dtype == nw.Date:
        series = pd.to_datetime(series)
    elif dtype == nw.Enum:
        # Only the dtype has the declared order: cat.get_categories() follows the rows.
        series = series.astype(pd.CategoricalDtype(list(dtype.categories), ordered=True))
    elif dtype == nw.Categorical:
        series = series.astype("category")
    if len(present) == len(column):
        return series
    null = column.is_null().to_numpy()
    return take_or_missing(series, np.where(null, -1, np.cumsum(~null) - 1))
