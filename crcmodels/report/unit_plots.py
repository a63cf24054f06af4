"""Figures with one mark for each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crcmodels.numerics.types import Floats
from crcmodels.report.escaping import plot_label
from crcmodels.report.plots import ACCENT, MAIN, SEPARATE, axes, legend, zoom

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Units are named on an axis up to this number.
_NAMED = 60
_CHARACTERS_ACROSS = 60


def ranked(ax: Axes | None, values: pd.Series, ylabel: str, margins: Floats | None = None) -> Axes:
    """Draw one value for each unit in ascending order, perhaps ± `margins`."""
    count, order = len(values), np.argsort(values.to_numpy(), kind="stable")
    heights, at = values.to_numpy()[order], np.arange(1, len(values) + 1)
    ax = axes(ax, f"{values.index.name}, sorted", ylabel)
    if margins is not None:
        thin = count > SEPARATE
        low, high = heights - margins[order], heights + margins[order]
        style: dict[str, Any] = {"alpha": max(0.08, 100 / count) if thin else 0.5}
        ax.vlines(at, low, high, color=MAIN, linewidth=0.4 if thin else 1, rasterized=thin, **style)
    ax.plot(at, heights, "o", color=MAIN, markersize=4 if count <= _NAMED else 1.5)
    if count <= _NAMED:
        names = [plot_label(name) for name in values.index[order]]
        upright = count * (max(map(len, names)) + 1) <= _CHARACTERS_ACROSS
        ax.set_xticks(at, names, rotation=0 if upright else 90, fontsize=7 if count > 25 else None)
    elif margins is not None:
        zoom(ax, np.concatenate([heights - margins[order], heights + margins[order]]))
    return ax


def scatter(ax: Axes | None, x: pd.Series, y: pd.Series, xlabel: str, ylabel: str) -> Axes:
    """Draw one point for each unit, and name those that stand out."""
    ax = axes(ax, xlabel, ylabel)
    many = len(x) > SEPARATE
    ax.scatter(x, y, s=5 if many else 22, alpha=0.3 if many else 0.8, color=MAIN, linewidths=0)
    if many:
        zoom(ax, y.to_numpy())
        return ax
    for unit in dict.fromkeys([x.idxmax(), y.idxmax(), y.idxmin()]):
        right = x.loc[unit] > (x.min() + x.max()) / 2
        ax.annotate(
            plot_label(unit),
            (x.loc[unit], y.loc[unit]),
            xytext=(-5 if right else 5, 2),
            textcoords="offset points",
            horizontalalignment="right" if right else "left",
            fontsize="small",
        )
    return ax


def diagonal(ax: Axes, label: str) -> Axes:
    """Add the 45-degree line, and the legend."""
    start = float(np.mean(ax.get_xlim()))
    ax.axline((start, start), slope=1, color=ACCENT, linestyle="--", linewidth=1, label=label)
    return legend(ax)
