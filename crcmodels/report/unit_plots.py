"""Figures with one mark for each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels._messages import counted
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.report.escaping import plot_label
from crcmodels.report.plots import ACCENT, MAIN, SEPARATE, axes, legend, zoom

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Units are named on an axis up to this number.
_NAMED = 60
_CHARACTERS_ACROSS = 60
_MARKED = "C1"


def ranked(
    ax: Axes | None,
    values: pd.Series,
    ylabel: str,
    margins: Floats | None = None,
    marked: tuple[Bools, str] | None = None,
) -> Axes:
    """Draw one value for each unit in ascending order, perhaps ± `margins`.

    `marked` flags some units, and says what they are. Many intervals are drawn as one band, of
    the median margin among neighbours.
    """
    order = np.argsort(values.to_numpy(), kind="stable")[: values.count()]
    count, heights, at = len(order), values.to_numpy()[order], np.arange(1, len(order) + 1)
    flags = np.zeros(count, dtype=bool) if marked is None else marked[0][order]
    unit = ":".join(map(str, values.index.names))
    ax, extent = axes(ax, f"{unit}, sorted", ylabel), heights
    if margins is not None and np.isfinite(widths := margins[order]).any():
        if count > SEPARATE:
            window = pd.Series(widths).rolling(count // 25, center=True, min_periods=1)
            widths = window.median().to_numpy()
            band = {"color": MAIN, "alpha": 0.2, "linewidth": 0, "label": "Typical 95% interval"}
            ax.fill_between(at, heights - widths, heights + widths, **band)  # type: ignore[arg-type]
        else:
            colors = np.where(flags, _MARKED, MAIN).tolist()
            ax.vlines(at, heights - widths, heights + widths, colors=colors, linewidth=1, alpha=0.5)
        extent = np.concatenate([heights - widths, heights + widths])
    size = 4 if count <= _NAMED else 1.5
    ax.plot(at, heights, "o", color=MAIN, markersize=size)
    if marked is not None and flags.any():
        _mark(ax, at[flags], heights[flags], f"{marked[1]} ({flags.sum():,})", count, size)
    if count <= _NAMED:
        names = [plot_label(name) for name in values.index[order]]
        upright = count * (max(map(len, names), default=0) + 1) <= _CHARACTERS_ACROSS
        ax.set_xticks(at, names, rotation=0 if upright else 90, fontsize=7 if count > 25 else None)
    if margins is not None:
        _frame(ax, heights, extent)
    return ax


def _mark(ax: Axes, at: Ints, heights: Floats, label: str, count: int, size: float) -> None:
    """Draw some units hollow or, where the dots merge into a line, as ticks along the axis."""
    if count <= SEPARATE:
        ax.plot(at, heights, "o", color=_MARKED, mfc="white", markersize=size + 1, label=label)
        return
    floor, place = np.full(len(at), 0.025), ax.get_xaxis_transform()
    ax.plot(at, floor, "|", color=_MARKED, markeredgewidth=0.4, transform=place, label=label)


def _frame(ax: Axes, heights: Floats, extent: Floats) -> None:
    """Keep a few wild slopes or intervals from flattening the rest, and say so on the figure."""
    low, high = np.nanquantile(extent, [0.1, 0.9]).tolist()
    low, high = low - 1.5 * (high - low), high + 1.5 * (high - low)
    if len(heights) <= _NAMED:  # Every named unit is shown.
        low, high = min(low, heights[0]), max(high, heights[-1])
    if not (low < high and ((extent < low) | (extent > high)).any()):
        return
    hidden = int(((heights < low) | (heights > high)).sum())
    low, high = max(low, float(np.nanmin(extent))), min(high, float(np.nanmax(extent)))
    ax.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
    what = counted(hidden, "unit") if hidden else "some intervals"
    ax.set_title(f"Off the scale: {what}", loc="right", fontsize="small")


def reference(ax: Axes, value: float, label: str) -> Axes:
    """Add a dotted line for a second estimate."""
    if np.isfinite(value):
        ax.axhline(value, color="0.2", linestyle=":", linewidth=1.3, label=label)
    return ax


def name_ends(ax: Axes, values: pd.Series) -> Axes:
    """Name the least and the greatest unit of a `ranked` figure whose axis does not name them."""
    if values.count() > _NAMED:
        _name(ax, values.idxmin(), 1, values.min(), right=False)
        _name(ax, values.idxmax(), values.count(), values.max(), right=True)
    return ax


def _name(ax: Axes, unit: object, x: float, y: float, *, right: bool) -> None:
    ax.annotate(
        plot_label(unit),
        (x, y),
        xytext=(-5 if right else 5, 2),
        textcoords="offset points",
        horizontalalignment="right" if right else "left",
        fontsize="small",
    )


def scatter(ax: Axes | None, x: pd.Series, y: pd.Series, xlabel: str, ylabel: str) -> Axes:
    """Draw one point for each unit that has both values, and name those that stand out."""
    ax, known = axes(ax, xlabel, ylabel), x.notna() & y.notna()
    x, y = x[known], y[known]
    many = len(x) > SEPARATE
    ax.scatter(x, y, s=5 if many else 22, alpha=0.3 if many else 0.8, color=MAIN, linewidths=0)
    if many:
        zoom(ax, y.to_numpy())
    elif len(x):
        for at in dict.fromkeys([x.argmax(), y.argmax(), y.argmin()]):
            right = x.iloc[at] > (x.min() + x.max()) / 2
            _name(ax, x.index[at], x.iloc[at], y.iloc[at], right=right)
    return ax


def diagonal(ax: Axes, label: str) -> Axes:
    """Add the 45-degree line, and the legend."""
    start = float(np.mean(ax.get_xlim()))
    ax.axline((start, start), slope=1, color=ACCENT, linestyle="--", linewidth=1, label=label)
    return legend(ax)
