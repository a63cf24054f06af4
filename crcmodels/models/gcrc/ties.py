"""Bands of ranks at which many rows share one value, so that the instruments move nothing.

The paper's condition I5 fails there. A local fit still gives a number, from the few rows at the
edge of its window, and that number swings with the bandwidth and the grid of quantiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crcmodels.design.blocks import Design
from crcmodels.models.gcrc.core import Ranges
from crcmodels.models.gcrc.screening import is_discrete
from crcmodels.numerics.ranks import QuantileRanks

# Narrower bands are bridged by any usual bandwidth, and narrower intervals are not worth keeping.
NARROW = 0.03
# The ends of a band move by about this much with the grid of quantiles.
_MARGIN = 0.02


@dataclass(frozen=True)
class Band:
    """The ranks from `low` to `high`, at which the fitted quantile of `name` stays at `value`."""

    name: str
    value: float
    low: float
    high: float

    def overlap(self, ranges: Ranges) -> float:
        """Return the length of the band that lies within `ranges`."""
        return sum(max(min(self.high, high) - max(self.low, low), 0) for low, high in ranges)

    def runs_into(self, later: Band) -> bool:
        """Whether a `later` band is the same mass of ties, after a narrow gap."""
        same = (self.name, self.value) == (later.name, later.value)
        return same and later.low - self.high < NARROW


def flat_bands(design: Design, processes: Sequence[QuantileRanks]) -> list[Band]:
    """Find the runs of quantiles at which every instrument has a coefficient of exactly zero."""
    bands: list[Band] = []
    for name, values, process in zip(
        design.endog.names, design.endog.values, processes, strict=True
    ):
        flat = np.pad(process.unmoved(len(design.instruments)), 1)
        runs, steps = np.flatnonzero(flat[1:] != flat[:-1]).reshape(-1, 2), len(process.taus) + 1
        for start, stop in runs.tolist():
            if stop - start >= max(NARROW * steps, 2) and is_discrete(values):
                tied = values[process.on_plane((start + stop - 1) // 2)]
                levels, counts = np.unique(tied, return_counts=True)
                ends = (start + 0.5) / steps, (stop + 0.5) / steps
                band = Band(name, float(levels[counts.argmax()]), *ends)
                if bands and bands[-1].runs_into(band):
                    band = replace(band, low=bands.pop().low)
                bands.append(band)
    return bands


def clear_of(bands: Sequence[Band], ranges: Ranges) -> Ranges:
    """Return what is left of `ranges` without the bands and a margin around them."""
    for band in bands:
        start, stop = round(band.low - _MARGIN, 2), round(band.high + _MARGIN, 2)
        parts = [p for a, b in ranges for p in ((a, min(b, start)), (max(a, stop), b))]
        ranges = tuple((low, high) for low, high in parts if high - low >= NARROW)
    return ranges


def bridging(bands: Sequence[Band]) -> float:
    """Return half the widest band, with its margins: the gap that its ties leave in the ranks."""
    return round(max(((b.high - b.low) / 2 + _MARGIN for b in bands), default=0), 2)
