"""The estimation sample: named arrays on one set of rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note
from crcmodels._storage import stored
from crcmodels.data.labels import Labels
from crcmodels.formula.terms import INTERCEPT
from crcmodels.numerics.types import Bools, Floats, Ints

BLOCKS = ("outcome", "exog", "varying", "endog", "instruments", "derived")


@stored("Block")
@dataclass(frozen=True)
class Block:
    """Named variables, (variables, rows)."""

    names: tuple[str, ...]
    values: Floats

    @classmethod
    def stacked(cls, *blocks: Block) -> Block:
        """Join blocks."""
        filled = [block for block in blocks if len(block)] or blocks[:1]
        if len(filled) == 1:
            return filled[0]
        names = tuple(name for block in filled for name in block.names)
        return cls(names, np.concatenate([block.values for block in filled]))

    def __len__(self) -> int:
        return len(self.names)

    def select(self, names: Sequence[str]) -> Block:
        """Keep these variables."""
        if tuple(names) == self.names:
            return self
        return Block(tuple(names), self.values[[self.names.index(name) for name in names]])

    def without(self, names: Sequence[str]) -> Block:
        """Keep all but these variables."""
        return self.select([name for name in self.names if name not in names])

    def flagged(self, flags: Bools) -> list[str]:
        """Name the flagged variables."""
        return [name for name, flag in zip(self.names, flags, strict=True) if flag]


@stored("Encoding")
@dataclass(frozen=True)
class Encoding:
    """What the transforms learnt from the sample, and the levels of each categorical factor."""

    states: Mapping[str, dict[str, Any]]
    levels: Mapping[str, pd.Index]


@stored("Design")
@dataclass(frozen=True)
class Design:
    """A model's variables on its sample. With a unit, rows are sorted by unit and period.

    Attributes
    ----------
    rows
        The position of each row in the user's data.
    effects
        The labels after the bar, other than the unit.
    unit_in_bar
        Whether the unit is named after the bar.
    extras
        Numeric variables that an option of ``fit`` brought in.
    absorbed_slopes
        The names in `varying` whose slopes are absorbed, and so stay out of ``params``.
    other_clusters
        The second way of clustering, if there are two.
    """

    outcome: Block
    exog: Block
    varying: Block
    endog: Block
    instruments: Block
    derived: Block
    intercept: bool
    rows: Ints
    encoding: Encoding
    unit: Labels | None = None
    period: Labels | None = None
    effects: tuple[Labels, ...] = ()
    unit_in_bar: bool = False
    weights: Block | None = None
    clusters: Labels | None = None
    extras: Block | None = None
    notes: tuple[Note, ...] = ()
    absorbed_slopes: tuple[str, ...] = ()
    other_clusters: Labels | None = None

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.rows)

    @property
    def row_weights(self) -> Floats | None:
        """The weights, scaled to a mean of one."""
        return None if self.weights is None else self.weights.values[0] / self.weights.values.mean()

    @property
    def absorbed(self) -> tuple[Labels, ...]:
        """Every label after the bar."""
        return (self.unit, *self.effects) if self.unit and self.unit_in_bar else self.effects

    def names(self, *blocks: Block) -> list[str]:
        """Name the intercept, if any, and then the variables of `blocks`."""
        return [INTERCEPT] * self.intercept + [name for block in blocks for name in block.names]

    def take(self, rows: Bools | Ints) -> Design:
        """Keep these rows, which must stay in order."""
        keep = np.flatnonzero(rows) if rows.dtype == bool else rows
        changes: dict[str, Any] = {"effects": tuple(labels.take(keep) for labels in self.effects)}
        for name in (*BLOCKS, "weights", "extras"):
            if (block := getattr(self, name)) is not None:
                changes[name] = Block(block.names, block.values.take(keep, axis=1))
        for name in ("unit", "period", "clusters", "other_clusters"):
            if (labels := getattr(self, name)) is not None:
                changes[name] = labels.take(keep)
        return replace(self, rows=self.rows[keep], **changes)

    def clustered_by_unit(self) -> Design:
        """Use the unit, if there is one, as the clusters, unless others were given."""
        return replace(self, clusters=self.clusters or self.unit)

    def noting(self, *notes: Note) -> Design:
        """Add notes."""
        return replace(self, notes=(*self.notes, *notes))
