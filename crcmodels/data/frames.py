"""The user's data, as a snapshot from which columns are read by position."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import listed, suggestion
from crcmodels._storage import stored
from crcmodels.exceptions import DataError, FormulaError

_PANEL_KEYWORDS = ("EntityEffects", "TimeEffects", "FixedEffects")
_STATA_PREFIXES = {"i": "C({})", "c": "{}", "l": "lag({})", "f": "lead({})", "d": "diff({})"}


@stored("Source")
class Source:
    """Columns and named index levels of a pandas or polars frame.

    Every column comes out as a pandas Series with a default index. Later changes to the user's
    frame do not reach it.
    """

    def __init__(self, frame: Any, index: pd.Index | int, columns: Mapping[str, pd.Series]) -> None:
        self._frame, self._columns = frame, dict(columns)
        # Data without an index of their own give their number of rows.
        self._rows, self.index = index, pd.RangeIndex(index) if isinstance(index, int) else index
        self._labels = {} if frame is None else {str(label): label for label in frame.columns}

    @classmethod
    def of(cls, data: Any) -> Source:
        """Take a snapshot of `data`."""
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(dict(data))
            except ValueError as error:
                raise DataError(f"The data do not form a table: {error}.") from None
        if isinstance(data, pd.DataFrame):
            copies_on_write = int(pd.__version__.split(".")[0]) >= 3
            return cls(data.copy(deep=not copies_on_write), data.index.copy(), {})
        import narwhals as nw

        frame = nw.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            raise DataError(
                f"data must be a pandas or polars DataFrame, not {type(data).__name__}. "
                "Collect a lazy frame first, and put arrays in a frame under the model's names."
            )
        return cls(frame.clone(), len(frame), {})

    def __len__(self) -> int:
        return len(self.index)

    @property
    def column_names(self) -> list[str]:
        """The names of the columns proper."""
        return list(self._labels)

    @property
    def names(self) -> list[str]:
        """Every name that `column` accepts."""
        levels = [str(name) for name in self.index.names if name is not None]
        return list(dict.fromkeys([*self._labels, *self._columns, *levels]))

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._columns or name in self.index.names

    def column(self, name: str) -> pd.Series:
        """Return one column, or an error that suggests the nearest name."""
        if name in self._columns:
            return self._columns[name]
        if name not in self:
            raise self.unknown(name)
        if name not in self._labels:
            return self.level(self.index.names.index(name))
        column = self._frame[self._labels[name]]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
        return _by_position(column) if isinstance(column, pd.Series) else _from_narwhals(column)

    def level(self, position: int) -> pd.Series:
        """Return one level of the index."""
        return pd.Series(self.index.get_level_values(position).array)

    def unknown(self, name: str) -> FormulaError:
        """Return the error for a name that is not in the data."""
        names = self.names
        message = f"{name!r} is not a column of the data."
        if name in _PANEL_KEYWORDS:
            return FormulaError(f"{message} Name the effects after a bar: 'y ~ x | unit + year'.")
        prefix, _, column = name.partition(".")
        if prefix.lower() in _STATA_PREFIXES and column in names:
            ours = _STATA_PREFIXES[prefix.lower()].format(column)
            return FormulaError(f"{message} That is Stata's spelling; write {ours}.")
        for other in names:
            if other.strip() == name:
                return FormulaError(
                    f"{message} The column {other!r} has stray spaces. Remove them with "
                    "data.columns = data.columns.str.strip()."
                )
            if other.strip('"').lstrip('\ufeffï»¿"') == name:
                return FormulaError(
                    f"{message} The column {other!r} begins with a byte-order mark. Read the file "
                    "with encoding='utf-8-sig'."
                )
        for separator in ";\t,":
            if any(name in other.split(separator) for other in names):
                return FormulaError(
                    f"{message} Its name is part of one long column name, so the file seems to "
                    f"be separated by {separator!r}. Read it with sep={separator!r}."
                )
        hint = suggestion(name, names) or f" The columns are {listed(names, most=12)}."
        if self._frame is None:
            hint += (
                " A model made from arrays, or read from a pickle, has only the columns it used."
            )
        elif any(other.startswith("Unnamed: ") for other in names[1:]):
            hint += " If the file has a title above its header, read it with skiprows=."
        return FormulaError(message + hint)

    def with_columns(self, columns: Mapping[str, pd.Series]) -> Source:
        """Return a source with these columns added or replaced."""
        return Source(self._frame, self._rows, {**self._columns, **columns})

    def only(self, names: Iterable[str]) -> Source:
        """Return a source that holds nothing but these columns."""
        return Source(None, self._rows, {name: self.column(name).copy() for name in names})

    def aligned(self, value: Any, role: str) -> pd.Series:
        """Match a column's name, an array or a Series to the rows.

        An array is matched by position and a Series by label: by a column, such as the unit, if
        its index is named after one. The result is named, after `role` if need be.
        """
        if isinstance(value, str):
            return self.column(value).rename(value)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        name = getattr(value, "name", None)
        if isinstance(value, pd.Series):
            series = self._by_label(value, role)
        else:
            series = as_series(value, role)
        if len(series) != len(self):
            raise DataError(
                f"{role} has {len(series):,} values, but the data have {len(self):,} rows. "
                "Pass one value for each row, or the name of a column."
            )
        return series.rename(name if isinstance(name, str) and name else role)

    def _by_label(self, series: pd.Series, role: str) -> pd.Series:
        labels = series.index
        if isinstance(labels.name, str) and labels.name in self and labels.is_unique:
            positions = labels.get_indexer(pd.Index(self.column(labels.name)))
        elif labels.equals(self.index):
            return _by_position(series).copy()
        elif isinstance(self._rows, int):
            if labels.nlevels == 1 and len(labels) == len(self) and self.index.isin(labels).all():
                raise DataError(
                    f"{role} is a Series in another order than its index, and the data have no "
                    "index to match it by. Pass its .to_numpy() to match by position, or its "
                    ".sort_index() to match by label."
                )
            return _by_position(series).copy()
        elif labels.is_unique and self.index.is_unique and labels.nlevels == self.index.nlevels:
            positions = labels.get_indexer(self.index)
        else:
            positions = np.array([-1])
        if (positions < 0).all():
            raise DataError(
                f"{role} is a Series, which is matched to the rows by its index, but the two "
                "indexes do not match one to one. Put it in the data as a column, or pass "
                "its .to_numpy() to match by position."
            )
        return take_or_missing(series, positions)


def as_series(value: Any, role: str) -> pd.Series:
    """Copy one column of any kind into a Series."""
    if type(value).__module__.partition(".")[0] in ("polars", "pyarrow"):
        import narwhals as nw

        native = nw.from_native(value, series_only=True, pass_through=True)
        if isinstance(native, nw.Series):
            return _from_narwhals(native)
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame()
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value, copy=True)
    if isinstance(value, np.ma.MaskedArray):
        value = pd.DataFrame(value)
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(
            f"{role} must be one column: a column's name, an array or a Series. "
            f"It has the shape {array.shape}."
        )
    return pd.Series(array, copy=True).infer_objects()


def take_or_missing(series: pd.Series, positions: Any) -> pd.Series:
    """Take by position, with a missing value for -1, and without rounding large integers."""
    if series.dtype.kind in "iub" and isinstance(series.dtype, np.dtype) and (positions < 0).any():
        series = series.convert_dtypes()
    return pd.Series(series.array.take(positions, allow_fill=True))


def _by_position(series: pd.Series) -> pd.Series:
    return series.set_axis(pd.RangeIndex(len(series)))


def _from_narwhals(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars does not require."""
    import narwhals as nw

    present = column.drop_nulls()
    native = column.dtype.is_integer() or column.dtype.is_float() or column.dtype == nw.Boolean
    series = pd.Series(present.to_numpy() if native else present.to_list(), copy=True)
    if column.dtype == nw.Date:
        series = pd.to_datetime(series)
    elif column.dtype == nw.Enum:
        series = series.astype(pd.CategoricalDtype(column.cat.get_categories().to_list(), True))
    elif column.dtype == nw.Categorical:
        series = series.astype("category")
    if len(present) == len(column):
        return series
    null = column.is_null().to_numpy()
    return take_or_missing(series, np.where(null, -1, np.cumsum(~null) - 1))
