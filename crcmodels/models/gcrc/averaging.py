"""Which ranks and rows to average over, and at which points."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels._options import number, numbers_of, one_of
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, NotEstimableWarning, OptionError
from crcmodels.models.gcrc.core import Query, Ranges, within
from crcmodels.models.gcrc.screening import is_discrete
from crcmodels.numerics.kernels import KERNELS
from crcmodels.numerics.types import Bools, Floats

# The integral's grid has at least this many points in its range, and four in a bandwidth.
_GRID, _MOST_POINTS = 200, 20_000
_CURVE_POINTS = 50
_SLIVER = 0.05
# Silverman's constant for the Epanechnikov kernel.
_SILVERMAN = 2.34


def checked_ranges(value: Any, bounded: bool) -> Ranges:
    """Read one interval or a list of them. If `bounded`, they must lie within (0, 1)."""
    try:
        pairs = np.atleast_2d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not pairs.size or not np.isfinite(pairs).all():
        raise OptionError(
            f"rank_range must be a pair such as (0.1, 0.9), or a list of pairs, not {value!r}."
        )
    ranges = tuple((float(low), float(high)) for low, high in pairs)
    for low, high in ranges:
        if low >= high:
            fault = "empty" if low == high else "reversed"
            raise OptionError(
                f"The rank range ({low:g}, {high:g}) is {fault}. Put the lower end first."
            )
        if bounded and (low < 0 or high > 1):
            raise OptionError(f"The rank range ({low:g}, {high:g}) must lie between 0 and 1.")
    if any(first[1] > second[0] for first, second in pairwise(sorted(ranges))):
        raise OptionError("The rank ranges overlap, which would count ranks twice. Separate them.")
    return ranges


def label(interval: tuple[float, float]) -> str:
    """Spell an interval."""
    return f"[{interval[0]:.4g}, {interval[1]:.4g}]"


def length(ranges: Ranges) -> float:
    """Return the total length of the intervals."""
    return sum(high - low for low, high in ranges)


def slivered(ranges: Ranges) -> bool:
    """Whether the intervals are too many and too narrow to be read one by one."""
    narrowest = min(high - low for low, high in ranges)
    return len(ranges) > 3 and narrowest < _SLIVER * np.ptp(ranges) - 1e-9


def in_brief(ranges: Ranges) -> str:
    """Spell the intervals, or sum them up if they are slivers."""
    if not slivered(ranges):
        return ", ".join(map(label, ranges))
    hull = label((np.min(ranges), np.max(ranges)))
    return f"{len(ranges)} intervals that fill {length(ranges) / np.ptp(ranges):.0%} of {hull}"


@stored("gcrc.Averaging")
@dataclass(frozen=True)
class Averaging:
    """An "integral" over `ranges`, a "sample" average within them, or one over "given" `points`."""

    kind: str
    ranges: Ranges
    points: Floats | None = None

    @classmethod
    def checked(cls, average: Any, ranges: Ranges, dimensions: int, ranked: bool) -> Averaging:
        """Read the option `average`, for ranks with these `dimensions`."""
        if average is None:
            average = "integral" if dimensions == 1 and ranked else "sample"
        if isinstance(average, str):
            if one_of("average", average, ("integral", "sample")) == "integral" and dimensions > 1:
                raise OptionError("average='integral' is for one rank. With several, use 'sample'.")
            return cls(average, ranges)
        try:
            points = np.asarray(average, dtype=float)
            points = points.reshape(len(points) if dimensions == 1 else -1, dimensions).T
        except (TypeError, ValueError):
            points = np.empty(0)
        if not points.size or not np.isfinite(points).all():
            raise OptionError(
                "average must be 'integral', 'sample', or an array of ranks with one row for each "
                f"point and {counted(dimensions, 'column')}."
            )
        if ranked and (points.min() < 0 or points.max() > 1):
            raise OptionError("The points in average= are ranks, so they must lie between 0 and 1.")
        return cls("given", ranges, points[:, np.lexsort(points[::-1])])

    def query(self, bandwidth: float, ranges: Ranges | None = None) -> Query:
        """Return the average over `ranges`, by default over all of its own."""
        ranges = tuple(sorted(ranges or self.ranges))
        if self.kind == "sample":
            return Query(bandwidth, ranges=ranges)
        if self.points is not None:
            points = self.points[:, within(self.points, ranges)]
            if not points.size:
                raise OptionError(
                    f"No point of average= lies in the rank range {label(ranges[0])}. Add some."
                )
            return Query(bandwidth, points, np.ones((1, points.shape[1])))
        extent = length(self.ranges)
        extent = max(extent, 1) if self._on_unit_interval else extent
        points, lengths = _midpoints(
            ranges, max(min(extent / _GRID, bandwidth / 4), extent / _MOST_POINTS)
        )
        return Query(bandwidth, points[None], lengths[None])

    def curve(self, bandwidth: float) -> Query:
        """Return β(r) itself, at evenly spread points of one rank."""
        points, _ = _midpoints(tuple(sorted(self.ranges)), length(self.ranges) / _CURVE_POINTS)
        return Query(bandwidth, points[None], np.eye(len(points)))

    def reached(self, ranges: Ranges, points: Floats) -> Ranges:
        """Keep the `ranges` in which an average of this kind, now over `points`, has a point."""
        return tuple(p for p in ranges if self.kind == "integral" or within(points, (p,)).any())

    @property
    def _on_unit_interval(self) -> bool:
        return all(low >= 0 and high <= 1 for low, high in self.ranges)


def _midpoints(ranges: Ranges, step: float) -> tuple[Floats, Floats]:
    """Cut each range into equal parts no longer than `step`. Return their middles and lengths."""
    edges = [np.linspace(a, b, 1 + max(int(np.ceil((b - a) / step - 1e-9)), 1)) for a, b in ranges]
    middles = np.concatenate([(edge[1:] + edge[:-1]) / 2 for edge in edges])
    return middles.round(14), np.concatenate([np.diff(edge) for edge in edges])


def nearness(
    design: Design, x: Any, bandwidth: float | None, inside: Bools
) -> tuple[pd.Index, list[Floats], list[Note]]:
    """Return the levels `x`, and each row's weight for each. `inside` flags the ranks in range."""
    basic, flat = design.endog.values, np.array(numbers_of("x", x))
    if not len(basic) or len(flat) % len(basic):
        raise OptionError(
            "effect_on_treated needs one value for each basic endogenous variable, and the model "
            f"has {listed(design.endog.names) or 'none'}."
        )
    widths = _SILVERMAN * basic.std(axis=1) * design.nobs ** (-1 / (4 + len(basic)))
    if bandwidth is not None:
        widths[:] = number("bandwidth", bandwidth, 0, above=True)
    levels, weights, notes = flat.reshape(-1, len(basic)), [], []
    for level in levels:
        gaps = (basic - level[:, None]) / widths[:, None]
        for values, gap in zip(basic, gaps, strict=True):
            if bandwidth is None and is_discrete(values) and (np.abs(gap) < 1e-6).any():
                gap[np.abs(gap) >= 1e-6] = 2
        near = KERNELS["epanechnikov"](gaps).prod(axis=0)
        shown = ", ".join(f"{n} = {v:g}" for n, v in zip(design.endog.names, level, strict=True))
        if not near @ inside:
            raise IdentificationError(
                f"No row within the rank range has {shown} or near it. Choose a value that the "
                "data hold, or a wider bandwidth= or rank_range."
            )
        if outside := near @ ~inside / near.sum():
            text = (
                f"Of the rows near {shown}, {outside:.1%} lie outside rank_range and are left out."
            )
            notes.append(Note(text, NotEstimableWarning))
        weights.append(near)
    labels = levels[:, 0] if len(basic) == 1 else list(map(tuple, levels.tolist()))
    return pd.Index(labels, tupleize_cols=False), weights, notes
