"""Sums within runs of consecutive observations."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from crcmodels.numerics.types import Floats, Ints

# Long arrays are worked through in blocks of about this many observations, so that temporaries
# stay in the processor's cache and time grows linearly in the data.
BLOCK = 1 << 15


class Groups:
    """Observations sorted by group, given by the groups' sizes. No group is empty."""

    def __init__(self, counts: Ints) -> None:
        self.counts = counts
        self.ends = np.cumsum(counts)
        self.starts = self.ends - counts
        self.size = len(counts)
        self.rows = int(self.ends[-1])
        # Many short groups of one length are summed fastest as strided slices.
        short = counts[0] <= 4 and bool((counts == counts[0]).all())
        self._stride = int(counts[0]) if short else 0

    @classmethod
    def from_codes(cls, codes: Ints) -> Groups:
        """Build from ascending codes 0, 1, ... with none skipped."""
        return cls(np.bincount(codes))

    @cached_property
    def codes(self) -> Ints:
        """The group of each observation."""
        return np.repeat(np.arange(self.size), self.counts)

    def blocks(self) -> list[tuple[slice, slice, Groups]]:
        """Split into blocks of whole groups: their observations, their groups, their layout."""
        return self._blocks if self.rows > BLOCK else [(slice(None), slice(None), self)]

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Groups]]:
        cuts = np.searchsorted(self.starts, np.arange(0, self.rows, BLOCK))
        edges = np.unique(np.append(cuts, self.size))
        return [
            (slice(self.starts[a], self.ends[b - 1]), slice(a, b), Groups(self.counts[a:b]))
            for a, b in pairwise(edges)
        ]

    def sum(self, values: Floats) -> Floats:
        """Sum the last axis within groups."""
        if not self._stride:
            return np.add.reduceat(values, self.starts, axis=-1)
        total = values[..., :: self._stride].copy()
        for offset in range(1, self._stride):
            total += values[..., offset :: self._stride]
        return total

    def mean(self, values: Floats) -> Floats:
        """Average the last axis within groups."""
        return self.sum(values) / self.counts

    def spread(self, values: Floats) -> Floats:
        """Repeat each group's value for its observations."""
        return np.repeat(values, self._stride or self.counts, axis=-1)

    def dot(self, left: Floats, right: Floats) -> Floats:
        """Sum ``left * right`` within groups."""
        parts = [block.sum(left[..., at] * right[..., at]) for at, _, block in self.blocks()]
        return np.concatenate(parts, axis=-1)


def sum_by(codes: Ints, values: Floats, size: int) -> Floats:
    """Sum each row of `values` by `codes`, which need not be sorted."""
    totals = np.empty((len(values), size))
    for total, row in zip(totals, values, strict=True):
        total[:] = np.bincount(codes, weights=row, minlength=size)
    return totals


def renumber(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """Close the gaps in `codes`. Also return the old code of each new one."""
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    if present.all():
        return codes, np.arange(size)
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)
