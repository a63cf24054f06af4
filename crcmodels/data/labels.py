"""Labels of units, periods, effects and clusters, as integer codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._messages import Note
from crcmodels._storage import stored
from crcmodels.data.columns import factorize
from crcmodels.data.lookalikes import doubtful_numbers, doubtful_text
from crcmodels.exceptions import LabelWarning
from crcmodels.numerics.groups import renumber
from crcmodels.numerics.types import Bools, Ints


@stored("Labels")
@dataclass(frozen=True)
class Labels:
    """A code for each row, into sorted `levels`. The code -1 is a missing label.

    `ordered` says that the order of the levels is the user's own. Only then does `of` keep levels
    that no row has.
    """

    name: str
    codes: Ints
    levels: pd.Index
    ordered: bool = False

    @classmethod
    def of(cls, series: pd.Series, name: str) -> Labels:
        """Code a column. Categoricals keep the order of their categories."""
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, levels = series.cat.codes.to_numpy().astype(np.intp), series.cat.categories
            labels = cls(name, codes, levels.rename(name), bool(series.cat.ordered))
            if not labels.ordered:
                labels = labels.keeping(np.flatnonzero(np.bincount(codes + 1)[1:]))
            return labels.without_blanks()
        codes, levels = _dense_integers(series) or factorize(series)
        if levels.dtype == object:
            levels = pd.Index(levels.tolist(), tupleize_cols=False)
        return cls(name, codes, levels.rename(name)).without_blanks().sorted()

    @classmethod
    def crossed(cls, parts: Sequence[Labels]) -> Labels:
        """Code the combinations of several labels."""
        result = parts[0]
        for part in parts[1:]:
            present = (result.codes >= 0) & (part.codes >= 0)
            pairs = result.codes[present].astype(np.int64) * part.size + part.codes[present]
            codes = np.full(len(present), -1)
            codes[present], cells = pd.factorize(pairs, sort=True)
            earlier = result.levels[cells // max(part.size, 1)]
            arrays = [earlier.get_level_values(j) for j in range(earlier.nlevels)]
            levels = pd.MultiIndex.from_arrays([*arrays, part.levels[cells % max(part.size, 1)]])
            result = cls(f"{result.name}:{part.name}", codes, levels)
        return result

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.levels)

    def nests(self, finer: Labels) -> bool:
        """Whether each level of `finer` lies within a single level of these labels."""
        within = np.zeros(finer.size, dtype=self.codes.dtype)
        within[finer.codes] = self.codes
        return bool((within[finer.codes] == self.codes).all())

    def sorted(self) -> Labels:
        """Return the same labels with their levels in ascending order."""
        if self.levels.is_monotonic_increasing:
            return self
        try:
            return self.keeping(self.levels.argsort())
        except TypeError:  # Mixed types have no order of their own.
            return self.keeping(self.levels.map(str).argsort())

    def without_blanks(self) -> Labels:
        """Return the same labels with blank text and NaN as missing."""
        if self.levels.dtype.kind == "f":
            absent = np.isnan(self.levels.to_numpy(dtype=float, na_value=np.nan))
        elif self.levels.dtype.kind in "OU":
            absent = np.array([isinstance(v, str) and not v.strip() for v in self.levels.tolist()])
        else:
            return self
        return self.keeping(np.flatnonzero(~absent)) if absent.any() else self

    def keeping(self, positions: Ints) -> Labels:
        """Keep these levels, in this order. Rows of any other become missing."""
        recode = np.full(self.size + 1, -1)
        recode[positions] = np.arange(len(positions))
        return Labels(self.name, recode[self.codes], self.levels[positions], self.ordered)

    def take(self, rows: Ints | Bools | slice) -> Labels:
        """Keep these rows, none of them missing, and the levels that they use."""
        codes, used = renumber(self.codes[rows], self.size)
        return Labels(self.name, codes, self.levels[used], self.ordered)

    def positions_in(self, levels: pd.Index) -> Ints:
        """Return each row's position in other `levels`, -1 if it is missing or not there."""
        return np.append(positions_of(self.levels, levels), -1)[self.codes]

    def lookalikes(self) -> list[Note]:
        """Warn of labels that count as different, or as the same, and may not be meant to."""
        kind = self.levels.dtype.kind
        if kind not in "fOU" or self.levels.nlevels > 1:
            return []
        levels = self.take(self.codes >= 0).levels
        texts = (doubtful_numbers if kind == "f" else doubtful_text)(levels, self.name)
        return [Note(text, LabelWarning) for text in texts]


def positions_of(labels: pd.Index, levels: pd.Index) -> Ints:
    """Find `labels` among distinct `levels`, whatever dtypes hold them. -1 is not found."""
    return comparable(levels).get_indexer(comparable(labels))


def comparable(index: pd.Index) -> pd.Index:
    """Give dates one dtype, and truth values that of the 0 and 1 that they equal."""
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([comparable(level) for level in index.levels])
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.dtype.kind == "b" and not index.hasnans:
        return index.astype(np.int64)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        index = pd.Index(index.tolist())
    if index.dtype == object and index.inferred_type == "date":
        return pd.DatetimeIndex(np.array(index.where(index.notna(), None), dtype="M8[s]"))
    return index


def _dense_integers(series: pd.Series) -> tuple[Ints, pd.Index] | None:
    """Code integers from a narrow range without hashing them."""
    if series.dtype != np.int64 or series.empty:
        return None
    values = series.to_numpy()
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values):
        return None
    codes, used = renumber(values - low, high - low + 1)
    return codes, pd.Index(used + low)
