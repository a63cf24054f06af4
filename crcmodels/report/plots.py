"""The kinds of figure that results draw. Each takes axes or None, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from crcmodels._messages import counted
from crcmodels.exceptions import OptionError
from crcmodels.numerics.types import Floats
from crcmodels.report.escaping import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Corner = Literal["best", "upper left"]
MAIN, ACCENT, _GUIDE = "C0", "C3", "0.35"
# Units are drawn one by one up to this number.
SEPARATE = 300


def axes(ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (7, 4.2)) -> Axes:
    """Label `ax`, or new axes."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib. Install it with 'pip install matplotlib', or install "
                "crcmodels with its extra, as crcmodels[plot]."
            ) from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "set_xlabel"):
        raise OptionError(
            f"ax must be one set of matplotlib axes, not a {type(ax).__name__}. To choose a "
            "coefficient, pass term= to a plot of results, or keep= to compare."
        )
    ax.set(xlabel=plot_label(xlabel), ylabel=plot_label(ylabel))
    return ax


def guide(
    ax: Axes, value: float, label: str, *, vertical: bool = False, legend_at: _Corner = "best"
) -> Axes:
    """Add a dashed reference line, and the legend."""
    draw = ax.axvline if vertical else ax.axhline
    draw(value, color=ACCENT, linestyle="--", linewidth=1, label=plot_label(label))
    return legend(ax, legend_at)


def legend(ax: Axes, at: _Corner = "best") -> Axes:
    """Add the legend."""
    ax.legend(loc=at, edgecolor="none", framealpha=0.8)
    return ax


def footnote(ax: Axes, text: str) -> None:
    """Write under the horizontal axis' label, where a title of the user's cannot cover it."""
    anchor = ax.transAxes, ax.xaxis.label
    ax.annotate(plot_label(text), (0, 0), (0, -4), anchor, "offset points", va="top", size="small")


def zoom(ax: Axes, values: Floats) -> None:
    """Keep a few wild values from flattening the rest, and say so on the figure."""
    low, high = np.nanquantile(values, [0.01, 0.99])
    low, high = low - (high - low) / 2, high + (high - low) / 2
    if hidden := int(((values < low) | (values > high)).sum()):
        margin = (high - low) / 40
        ax.set_ylim(max(low, np.nanmin(values) - margin), min(high, np.nanmax(values) + margin))
        ax.set_title(f"Off the scale: {counted(hidden, 'value')}", loc="right", fontsize="small")


def f_axis(ax: Axes, weak: float) -> Axes:
    """Give the vertical axis, of F statistics, a log scale above one, and mark the `weak` line."""
    top = 1.3 * max(ax.dataLim.ymax, weak)
    steps = (1, 2, 5) if top < 2000 else (1,)
    ticks = [0, *(step * 10**power for power in range(int(np.log10(top)) + 1) for step in steps)]
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    least = min(ax.dataLim.ymin, weak)
    ax.set_ylim(least / 1.3 if least >= 1 else -0.3, top)
    return guide(ax, weak, f"F = {weak}")


def band(ax: Axes | None, table: pd.DataFrame, xlabel: str, ylabel: str) -> Axes:
    """Draw the estimates of a tidy table against its index, with their intervals."""
    ax = axes(ax, xlabel, ylabel)
    at = table.index.to_numpy(dtype=float)
    if table["lower"].notna().any():
        limits = table["lower"], table["upper"]
        ax.fill_between(at, *limits, color=MAIN, alpha=0.2, linewidth=0, label="95% interval")
    marker = "o" if len(at) <= 25 else ""
    ax.plot(at, table["estimate"].to_numpy(), color=MAIN, marker=marker, markersize=4)
    if len(at) > 25 and table["lower"].notna().any():
        zoom(ax, table[["lower", "upper"]].to_numpy().ravel())
    return ax


def sensitivity(ax: Axes | None, table: pd.DataFrame, term: str, bandwidth: float) -> Axes:
    """Draw one term of a tidy table indexed by (bandwidth, term)."""
    ax = band(ax, table.xs(term, level="term"), "Bandwidth", f"Coefficient of {term}")
    return guide(ax, bandwidth, "Bandwidth used", vertical=True)


def histogram(ax: Axes | None, values: Floats, limits: tuple[float, float], xlabel: str) -> Axes:
    """Draw the distribution of `values`, and shade the stayers between `limits`."""
    ax = axes(ax, xlabel, "Units")
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > SEPARATE else [0, 1])
    span = (max(min(low, limits[0]), values.min()), max(high, limits[1]))
    bins = int(np.clip(np.sqrt(len(values)) * 1.5, 10, 80))
    ax.hist(values, bins=bins, range=span, color=MAIN, alpha=0.7)
    ax.locator_params(axis="y", integer=True)
    stayers = int(((values >= limits[0]) & (values <= limits[1])).sum())
    ax.axvspan(*limits, color=ACCENT, alpha=0.35, label=f"Stayers ({stayers:,})")
    if hidden := int(((values < span[0]) | (values > span[1])).sum()):
        ax.set_title(f"Off the scale: {counted(hidden, 'unit')}", loc="right", fontsize="small")
    return legend(ax)


def coefficients(
    ax: Axes | None, terms: Sequence[str], models: Sequence[str], tables: Sequence[pd.DataFrame]
) -> Axes:
    """Draw several models' estimates and intervals, one row for each term."""
    height = 1.6 + len(terms) * (0.15 + 0.17 * len(models))
    ax = axes(ax, "Estimate and confidence interval", "", (7, min(height, 12)))
    offsets = (np.arange(len(models)) - (len(models) - 1) / 2) * 0.7 / len(models)
    for j, (model, table) in enumerate(zip(models, tables, strict=True)):
        at = np.array([terms.index(term) for term in table.index]) + offsets[j]
        ax.hlines(at, table["lower"], table["upper"], color=f"C{j}")
        marker = "osD^vP"[j % 6]
        ax.plot(table["estimate"].to_numpy(), at, marker, color=f"C{j}", label=plot_label(model))
    ax.axvline(0, color=_GUIDE, linewidth=0.8)
    ax.set_yticks(range(len(terms)), [plot_label(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
