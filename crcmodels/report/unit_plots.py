"""Figures with one mark for each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels._messages import counted
from crcmodels.numerics.types import Bools, Floats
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

    `marked` flags some units, and says what they are. Many units are drawn against their
    percentile, the marked ones as a curve apart, each with a band for the typical interval.
    """
    order = np.argsort(values.to_numpy(), kind="stable")[: values.count()]
    count, heights = len(order), values.to_numpy()[order]
    widths = np.full(count, np.nan) if margins is None else margins[order]
    flags = np.zeros(count, dtype=bool) if marked is None else marked[0][order]
    unit, many = ":".join(map(str, values.index.names)), count > SEPARATE
    ax = axes(ax, f"{'Percentile among' if many else 'Rank of'} the units ({unit})", ylabel)
    sets = [(~flags, MAIN, "_units")]
    if marked is not None and flags.any():
        sets = [(~flags, MAIN, f"Other units ({count - flags.sum():,})")] * (not flags.all())
        sets.append((flags, _MARKED, f"{marked[1]} ({flags.sum():,})"))
    interval = "Typical 95% interval" if many else "95% interval"
    for chosen, color, label in sets:
        at, y = np.flatnonzero(chosen) + 1.0, heights[chosen]
        if many:
            at = np.linspace(0, 100, 2 * len(y) + 1)[1::2]
            window = pd.Series(widths[chosen]).rolling(len(y) // 10 + 1, 1, center=True)
            widths[chosen] = window.median()
        style = {"markersize": 4.5 if count <= _NAMED else 2, "label": label, "zorder": 2.5}
        ax.plot(at, y, "o", color=color, mfc=color if color == MAIN else "white", **style)  # type: ignore[arg-type]
        if np.isfinite(widths[chosen]).any():
            draw, alpha = (ax.fill_between, 0.15) if many else (ax.vlines, 0.5)
            limits = y - widths[chosen], y + widths[chosen]
            draw(at, *limits, color=color, alpha=alpha, linewidth=int(not many), label=interval)
            interval = f"_{interval}"
    if count <= _NAMED:
        names = [plot_label(name) for name in values.index[order]]
        upright = count * (max(map(len, names), default=0) + 1) <= _CHARACTERS_ACROSS
        ax.set_xlabel(plot_label(unit))
        size = 7 if count > 25 else None
        ax.set_xticks(range(1, count + 1), names, rotation=0 if upright else 90, fontsize=size)
    if margins is not None:
        _frame(ax, heights, np.nan_to_num(widths))
    return ax


def _frame(ax: Axes, heights: Floats, widths: Floats) -> None:
    """Keep a few wild slopes or intervals from flattening the rest, and say so on the figure."""
    extent, tail = np.concatenate([heights - widths, heights + widths]), 0.1
    if len(heights) > SEPARATE:
        tail = 0.25
    low, high = np.quantile(extent, [tail, 1 - tail]).tolist()
    low, high = low - (high - low), high + (high - low)
    if len(heights) <= _NAMED:  # Every named unit is shown.
        low, high = min(low, heights[0]), max(high, heights[-1])
    if not (low < high and ((extent < low) | (extent > high)).any()):
        return
    hidden = int(((heights < low) | (heights > high)).sum())
    low, high = max(low, float(extent.min())), min(high, float(extent.max()))
    ax.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
    what = counted(hidden, "unit") if hidden else "some intervals"
    ax.set_title(f"Off the scale: {what}", loc="right", fontsize="small")


def reference(ax: Axes, value: float, label: str) -> Axes:
    """Add a dotted line for a second estimate, and keep it in view."""
    if np.isfinite(value):
        ax.axhline(value, color="0.2", linestyle=":", linewidth=1.3, label=label)
        low, high = ax.get_ylim()
        margin = (high - low) / 30
        ax.set_ylim(min(low, value - margin), max(high, value + margin))
    return ax


def legend_on_top(ax: Axes) -> Axes:
    """Put the legend at the top, and make room for it unless the scale is already cut short."""
    if not ax.get_title("right"):
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + (high - low) / 5)
    ax.legend(loc="upper left", ncols=2, edgecolor="none", framealpha=0.9, fontsize="small")
    return ax


def name_ends(ax: Axes, values: pd.Series) -> Axes:
    """Name the least and the greatest unit of a `ranked` figure whose axis does not name them."""
    if values.count() > _NAMED:
        _name(ax, values.idxmin(), ax.dataLim.xmin, values.min(), right=False)
        _name(ax, values.idxmax(), ax.dataLim.xmax, values.max(), right=True)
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
