"""The user's data, as a snapshot from which columns are read by position."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce, listed, suggestion
from crcmodels._storage import stored
from crcmodels.data.labels import positions_of
from crcmodels.data.series import as_series, by_position, from_narwhals, take_or_missing
from crcmodels.exceptions import DataError, FormulaError, LabelWarning

# A column of our own, which no message lists.
UNIT_CODES = "(unit)"


@stored("Source")
class Source:
    """Columns and named index levels of a pandas or polars frame.

    Every column comes out as a pandas Series with a default index. Later changes to the user's
    frame do not reach it. `notes` are the doubts from putting it together; a source derived from
    this one starts without any.
    """

    notes: tuple[Note, ...] = ()

    def __init__(self, frame: Any, index: pd.Index | int, columns: Mapping[str, pd.Series]) -> None:
        self._frame, self._columns = frame, dict(columns)
        # Data without an index of their own give their number of rows.
        self._rows, self.index = index, pd.RangeIndex(index) if isinstance(index, int) else index
        self._labels = {} if frame is None else {str(label): label for label in frame.columns}

    @classmethod
    def of(cls, data: Any) -> Source:
        """Take a snapshot of `data`."""
        if isinstance(data, Mapping):
            return cls._of_mapping(dict(data))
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

    @classmethod
    def _of_mapping(cls, data: dict[Any, Any]) -> Source:
        try:
            source = cls.of(pd.DataFrame(data))
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from None
        indexes = {name: v.index for name, v in data.items() if isinstance(v, pd.Series)}
        first = next(iter(indexes.values()), None)
        source.notes = tuple(
            _scrambled(repr(name))
            for name, index in indexes.items()
            if first is not None
            and len(index) == len(first)
            and _may_be_meant_by_position(index, first)
        )[:1]
        return source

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

    def __contains__(self, name: object) -> bool:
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
        if len(self._labels) < len(self._frame.columns) and (
            (count := list(map(str, self._frame.columns)).count(name)) > 1
        ):
            raise DataError(f"The data have {count} columns named {name!r}. Keep one.")
        return by_position(column) if isinstance(column, pd.Series) else from_narwhals(column)

    def level(self, position: int) -> pd.Series:
        """Return one level of the index."""
        return by_position(pd.Series(self.index.get_level_values(position).array))

    def unknown(self, name: str) -> FormulaError:
        """Return the error for a name that is not in the data."""
        names = self.names
        message = f"{name!r} is not a column of the data."
        if isinstance(getattr(self._frame, "columns", None), pd.MultiIndex):
            return FormulaError(
                f"{message} The columns have names on several levels. Join them first, with "
                "data.columns = data.columns.map('_'.join).str.strip('_')."
            )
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
        shown = [other for other in names if other != UNIT_CODES]
        hint = suggestion(name, shown) or f" The columns are {listed(shown, most=12)}."
        if self._frame is None:
            hint += (
                " A model made from arrays, or read from a pickle, has only the columns it used."
                " Pass any other as a Series, or the frame as data= where a method takes that."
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

    def aligned(self, value: Any, role: str, notes: list[Note] | None = None) -> pd.Series:
        """Match a column's name, an array or a Series to the rows.

        An array is matched by position and a Series by label: by columns, such as the unit, if
        its index is named after them. The result is named, after `role` if need be. A doubt about
        the match is added to `notes`, or else given as a warning at once.
        """
        if isinstance(value, str):
            return self.column(value).rename(value)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        name = getattr(value, "name", None)
        doubts: list[Note] = []
        if isinstance(value, pd.Series):
            series = self._by_label(value, role, doubts)
        else:
            series = as_series(value, role)
        if len(series) != len(self):
            raise DataError(
                f"{role} has {len(series):,} values, but the data have {len(self):,} rows. "
                "Pass one value for each row, or the name of a column."
            )
        (announce if notes is None else notes.extend)(doubts)
        return series.rename(name if isinstance(name, str) and name else role)

    def _by_label(self, series: pd.Series, role: str, doubts: list[Note]) -> pd.Series:
        labels, values = series.index, by_position(series)
        named = all(isinstance(name, str) and name in self for name in labels.names)
        same = labels.nlevels > 1 and labels.names == self.index.names and labels.equals(self.index)
        if named and not same and labels.is_unique:
            keys = [self.column(name) for name in labels.names]
            rows = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
            positions = positions_of(rows, labels)
        elif labels.equals(self.index):
            return values.copy()
        elif isinstance(self._rows, int):
            if labels.nlevels == 1 and len(labels) == len(self) and self.index.isin(labels).all():
                raise DataError(
                    f"{role} is a Series in another order than its index, and the data have no "
                    "index to match it by. Pass its .to_numpy() to match by position, or its "
                    ".sort_index() to match by label."
                )
            return values.copy()
        elif labels.is_unique and self.index.is_unique and labels.nlevels == self.index.nlevels:
            positions = positions_of(self.index, labels)
            if _may_be_meant_by_position(labels, self.index):
                # It is plainly right if it repeats a column, or if the position says the same.
                matched, name = take_or_missing(values, positions), series.name
                column = self.column(name) if isinstance(name, str) and name in self else values
                if not (matched.equals(column) or matched.equals(values)):
                    doubts.append(_scrambled(role))
        else:
            positions = np.array([-1])
        if (positions < 0).all():
            raise DataError(
                f"{role} is a Series, which is matched to the rows by its index, but the two "
                "indexes do not match one to one. Put it in the data as a column, or pass "
                "its .to_numpy() to match by position."
            )
        return take_or_missing(values, positions)


def _may_be_meant_by_position(labels: pd.Index, rows: pd.Index) -> bool:
    """Whether one index is the 0…n−1 that pandas makes up, and may not name the other's rows.

    Filtered rows beside a Series of the whole frame are the usual way to match by label.
    """

    def made_up(index: pd.Index) -> bool:
        return bool(index.equals(pd.RangeIndex(len(index))))

    if len(labels) == len(rows):
        return made_up(labels) != made_up(rows)
    return len(labels) > len(rows) and made_up(rows)


def _scrambled(role: str) -> Note:
    text = (
        f"{role} was matched to the rows by index label, but only one of the two indexes is the "
        "default 0, 1, 2, … of these rows. If that index was made afresh after sorting or "
        "filtering, the values are now in the wrong rows. Pass .to_numpy() to match by position, "
        "or .reindex() it to the data's index to say that the labels are right."
    )
    return Note(text, LabelWarning)
