"""What a pickle holds. Format 2 is plain data; `crcmodels._legacy` reads format 1.

A stored object pickles as one call of `load` on a tree. Its nodes are built-in scalars, lists, and
tuples that begin with their kind. An array is its type, shape and bytes, and one of our objects is
a fixed tag and its fields. So classes can move, and no version of pandas or NumPy is presumed. A
new field needs a default; renaming or removing one needs a new `FORMAT` and a migration in `load`.
"""

from __future__ import annotations

import copyreg
import dataclasses
import datetime
import importlib
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from crcmodels import exceptions

FORMAT = 2
CLASSES: dict[str, type] = {}
# The metadata of a field that is left out, and so comes back as its default.
TRANSIENT = {"transient": True}

_TAGS: dict[type, str] = {}
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
T = TypeVar("T", bound=type)


def stored(tag: str) -> Callable[[T], T]:
    """Make a class storable under `tag`: a dataclass by its fields, any other by its state."""

    def register(cls: T) -> T:
        CLASSES[tag], _TAGS[cls] = cls, tag
        copyreg.pickle(cls, lambda value: (load, (FORMAT, _Writer().node(value))))
        return cls

    return register


def load(version: int, tree: Any) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it can never move."""
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"This pickle has format {version}, from a newer crcmodels than this one, which reads "
            f"up to format {FORMAT}. Upgrade crcmodels."
        )
    return _Reader().value(tree)


def fill(blank: Any, state: Mapping[str, Any]) -> Any:
    """Give a new object its `state`, and defaults for the fields that are younger than it."""
    for field in dataclasses.fields(blank) if dataclasses.is_dataclass(blank) else ():
        if field.default_factory is not dataclasses.MISSING:
            vars(blank)[field.name] = field.default_factory()
    vars(blank).update(state)
    return blank


def state_of(value: Any) -> dict[str, Any]:
    """Return what is stored of one of our objects."""
    if dataclasses.is_dataclass(value) and "__getstate__" not in vars(type(value)):
        fields = (f for f in dataclasses.fields(value) if f.metadata != TRANSIENT)
        return {field.name: getattr(value, field.name) for field in fields}
    return value.__getstate__()


def freeze(value: Any) -> tuple[str, Any, str | None]:
    """Pack an object of the caller's, so that failing to `thaw` it spoils nothing else.

    Returns its kind, its content, and the version of Python that it needs, if any.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            """Keep the arrays and tables that a function refers to plain too."""
            plain = isinstance(part, np.ndarray | np.generic | pd.Series | pd.DataFrame | pd.Index)
            if plain and (tree := _Writer().node(part))[0] != "other":
                return load, (FORMAT, tree)
            return super().reducer_override(part)

    if isinstance(value, ModuleType):
        return "module", value.__name__, None
    writer = _Writer()
    tree = writer.node(value)
    if not writer.met_others:
        return "plain", tree, None
    try:
        Pickler(buffer := io.BytesIO()).dump(value)
        content = buffer.getvalue()
    except Exception:  # `thaw` reports it, if the object is ever needed.
        content = b""
    return "pickle", content, sys.implementation.cache_tag if b"CodeType" in content else None


def thaw(kind: str, content: Any, python: str | None) -> Any:
    """Undo `freeze`. Bytecode of another Python is refused, as running it can crash this one."""
    if python not in (None, sys.implementation.cache_tag):
        raise pickle.UnpicklingError(f"it was stored by another version of Python ({python})")
    if kind == "plain":
        return load(FORMAT, content)
    # An older NumPy names its arrays by a module that a newer one deprecates.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return importlib.import_module(content) if kind == "module" else pickle.loads(content)


class _Writer:
    """Turns objects into nodes. An object met twice gives the same node, which pickle shares."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}
        self.met_others = False

    def node(self, value: Any) -> Any:
        if type(value) in _SCALARS:
            return value
        if id(value) not in self._done:
            parts = self._parts(value)
            tree = parts if parts[0] == "other" else (parts[0], *map(self.node, parts[1:]))
            self._done[id(value)] = value, tree
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> tuple[Any, ...]:
        """Return the kind of `value`, and the arguments of that kind's builder."""
        kind = type(value)
        if kind in _TAGS:
            return "record", _TAGS[kind], state_of(value)
        if kind in (list, tuple, set, frozenset):
            return kind.__name__, *value
        if kind is dict:
            return "dict", *(item for pair in value.items() for item in pair)
        if kind is np.ndarray and value.dtype.kind in "OT":
            return "objects", value.shape, *value.ravel().tolist()
        if kind is np.ndarray and not value.dtype.names:
            return "array", value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, np.generic):
            return "scalar", np.asarray(value)
        if isinstance(value, type) and issubclass(value, exceptions.CRCWarning):
            return "warning", value.__name__
        if parts := _pandas_parts(value):
            return parts
        # Labels can be dates, decimals or the user's own objects, which pickle stores itself.
        self.met_others = True
        return "other", value


def _pandas_parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, pd.DataFrame):
        return (
            "frame",
            value.index,
            value.columns,
            dict(value.attrs),
            *(c.array for _, c in value.items()),
        )
    if isinstance(value, pd.Series):
        return "series", value.array, value.index, value.name
    if isinstance(value, pd.RangeIndex):
        return "range", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.MultiIndex):
        return "levels", list(value.levels), list(map(np.asarray, value.codes)), list(value.names)
    if isinstance(value, pd.Index):
        return "index", value.array, value.name
    if value is pd.NA or value is pd.NaT:
        return "missing", "NA" if value is pd.NA else "NaT"
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return "element", pd.array([value])
    return _column_parts(value) if isinstance(value, pd.api.extensions.ExtensionArray) else ()


def _column_parts(values: Any) -> tuple[Any, ...]:
    """Take apart a pandas array. One that pyarrow backs comes back as its plain counterpart."""
    dtype, series = values.dtype, pd.Series(values, dtype=values.dtype, copy=False)
    if isinstance(series.dtype, np.dtype):
        return "same", series.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", values.codes, values.categories, bool(values.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None) or dtype.tz
        return "zoned", series.dt.tz_convert(None).to_numpy(), zone
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", values.asi8, values.freqstr
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", values.left, values.right, values.closed
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type())
        return "masked", filled, series.isna().to_numpy()
    codes, levels = pd.factorize(series)
    nullable = isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA
    return "coded", codes, levels.tolist(), "string" if nullable else None


class _Reader:
    def __init__(self) -> None:
        self._done: dict[int, Any] = {}

    def value(self, node: Any) -> Any:
        if type(node) is not tuple:
            return node
        if id(node) not in self._done:
            kind, *parts = node
            built = parts[0] if kind == "other" else _BUILDERS[kind](*map(self.value, parts))
            self._done[id(node)] = built
        return self._done[id(node)]


def _record(cls: type, state: dict[str, Any]) -> Any:
    return cls(**state) if issubclass(cls, str) else fill(object.__new__(cls), state)


def _frame(index: pd.Index, columns: pd.Index, attrs: dict[str, Any], *arrays: Any) -> pd.DataFrame:
    data = {j: pd.Series(values, dtype=values.dtype) for j, values in enumerate(arrays)}
    frame = pd.DataFrame(data, range(len(index))).set_axis(index).set_axis(columns, axis=1)
    frame.attrs = attrs
    return frame


def _masked(values: Any, mask: Any) -> Any:
    arrays = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return arrays.get(values.dtype.kind, pd.arrays.IntegerArray)(values, mask)


def _coded(codes: Any, levels: list[Any], dtype: str | None) -> Any:
    values = pd.Series(levels, dtype=dtype).array.take(codes, allow_fill=True)
    return values.to_numpy() if type(values) is pd.arrays.NumpyExtensionArray else values


def _zoned(utc: Any, zone: Any) -> Any:
    return pd.DatetimeIndex(utc).tz_localize(datetime.UTC).tz_convert(zone).array


_BUILDERS: dict[str, Callable[..., Any]] = {
    "record": lambda tag, state: _record(CLASSES[tag], state),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "objects": lambda shape, *items: np.fromiter(items, object, len(items)).reshape(shape),
    "array": lambda dtype, shape, data: np.ndarray(shape, dtype, bytearray(data)),
    "scalar": lambda array: array[()],
    "warning": lambda name: getattr(exceptions, name),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "missing": lambda name: getattr(pd, name),
    "element": lambda values: values[0],
    "same": lambda values: values,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": _zoned,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "masked": _masked,
    "coded": _coded,
}
