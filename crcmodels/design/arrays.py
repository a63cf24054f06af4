"""Arrays, frames and patsy design matrices, restated as a specification and its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crcmodels._messages import Note
from crcmodels.data import columns
from crcmodels.data.frames import Source
from crcmodels.data.series import as_series
from crcmodels.exceptions import DataError
from crcmodels.formula.terms import Factor, Specification, Term


@dataclass(frozen=True)
class Restated:
    """The arrays as a model. `constant` is the position of a column of ones."""

    spec: Specification
    source: Source
    constant: int | None


def restate(
    dependent: Any,
    blocks: Mapping[str, Any],
    *,
    intercept: bool,
    arguments: Mapping[str, str] | None = None,
) -> Restated:
    """Restate the arguments of a constructor.

    `blocks` maps fields of `Specification` to their data, and `arguments` to the names by which
    the user knows them. A column of ones among the exogenous regressors is the intercept, which
    `intercept` adds in any case. pandas objects are matched by label, all else by position.
    """
    outcome = _split(dependent, "dependent")
    if len(outcome) != 1:
        raise DataError(f"dependent must be one column, not {len(outcome)}.")
    rows, given = len(outcome[0][1]), [dependent, *blocks.values()]
    indexes = [value.index for value in given if isinstance(value, pd.Series | pd.DataFrame)]
    agree = indexes and all(len(index) == rows and index.equals(indexes[0]) for index in indexes)
    labelled = agree or isinstance(dependent, pd.Series | pd.DataFrame)
    empty = Source(None, indexes[0] if labelled else rows, {})

    data: dict[str, pd.Series] = {}
    doubts: dict[str, list[Note]] = {}
    terms: dict[str, list[Term]] = {role: [] for role in ("outcome", *blocks)}
    constant, spelt = None, {"outcome": "dependent", "bar": "absorb", **(arguments or {})}
    for role, value in {"outcome": dependent, **blocks}.items():
        argument = spelt.get(role, role)
        for position, (name, column) in enumerate(_split(value, argument)):
            series = empty.aligned(
                column, f"{argument} ({name})", doubts.setdefault(role, [])
            ).rename(name)
            if role in ("exog", "varying") and constant is None and _all_ones(pd.Series(column)):
                constant = position
                continue
            has_intercept = intercept or constant is not None
            if role == "instruments" and has_intercept and _all_ones(pd.Series(column)):
                continue
            if name in data and not data[name].equals(series):
                raise DataError(f"Two different columns are both called {name!r}. Rename one.")
            data[name] = series
            terms[role].append((Factor(name),))
    if terms.get("instruments") and not terms.get("endog"):
        raise DataError("There are instruments but no endog. Pass both, or neither.")
    fields: dict[str, Any] = {role: tuple(dict.fromkeys(found)) for role, found in terms.items()}
    fields["outcome"] = terms["outcome"][0]
    spec = Specification(intercept=intercept or constant is not None, **fields)
    source = empty.with_columns(data)
    source.notes = tuple(notes[0] for notes in doubts.values() if notes)
    return Restated(spec, source, constant)


def _all_ones(series: pd.Series) -> bool:
    if columns.kind_of(series) != "number":
        return False
    return bool((columns.to_floats(series) == 1).all())


def _split(value: Any, argument: str) -> list[tuple[str, Any]]:
    """Return the named columns of one argument."""
    if value is None:
        return []
    if isinstance(value, str):
        raise DataError(
            f"{argument} must be data, not the text {value!r}. For a formula or column names, "
            "use from_formula(formula, data)."
        )
    if type(value).__name__ == "IVData":
        value = value.pandas
    elif sparse.issparse(value):
        value = value.toarray()
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = pd.DataFrame(value).to_numpy()
    elif isinstance(value, list | tuple) and len({np.shape(row) for row in value}) > 1:
        raise DataError(f"The rows of {argument} differ in length. Pass a rectangular array.")
    if isinstance(value, pd.DataFrame):
        names, parts = list(value.columns), [value.iloc[:, j] for j in range(value.shape[1])]
    elif hasattr(value, "columns"):
        source = Source.of(value)
        names = source.column_names
        parts = [source.column(name).array for name in names]
    elif np.ndim(value) == 2:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        parts = list(array.T)
        info = getattr(value, "design_info", None)
        names = [None] * len(parts) if info is None else info.column_names
    else:
        names = [getattr(value, "name", None) or None]
        parts = [value if isinstance(value, pd.Series) else as_series(value, argument).array]
    fallback = [argument] if len(parts) == 1 else [f"{argument}.{j}" for j in range(len(parts))]
    return [
        (name if isinstance(name, str) else default, part)
        for name, default, part in zip(names, fallback, parts, strict=True)
    ]
