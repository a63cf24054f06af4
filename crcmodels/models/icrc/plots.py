"""The figures of ICRC."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels.models.icrc.bandwidth import FEW_VALUES, distinct
from crcmodels.models.icrc.units import Routes
from crcmodels.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE_TICKS = 5


def determinants(ax: "Axes | None", routes: Routes, bandwidth: float, lone: str | None) -> "Axes":
    """Draw the determinants of the main kind of unit, and mark the stayers.

    `lone` is the only random slope, if there is one beside the intercept.
    """
    values, width = routes.determinants[routes.main], bandwidth * (1 + routes.tie)
    label = "Determinant of X" if routes.irregular else "Determinant of X'X"
    if lone and routes.irregular:
        label += f" (the change in {lone})"
    if routes.mixed:
        label += f", for the {len(values):,} {'shortest' if routes.irregular else 'longer'} units"
    limits = (-width if values.min() < 0 else 0, width)
    if len(distinct(np.abs(values))) > FEW_VALUES:
        return plots.histogram(ax, values, limits, label)
    ax, sizes = plots.axes(ax, label, "Units"), np.abs(values).max()
    at, counts = np.unique(np.round(values / sizes, 9) * sizes, return_counts=True)
    stays, gap = np.abs(at) <= width, max(np.diff(at, prepend=-sizes * 2).min(), sizes / 50)
    for kind, flags, colour in [("Stayers", stays, plots.ACCENT), ("Movers", ~stays, plots.MAIN)]:
        if flags.any():
            name = f"{kind} ({counts[flags].sum():,})"
            ax.bar(at[flags], counts[flags], 0.8 * gap, color=colour, alpha=0.7, label=name)
    ax.locator_params(integer=bool((np.isclose(at, at.round())).all()))
    return plots.legend(ax)


def sensitivity(
    ax: "Axes | None",
    table: pd.DataFrame,
    term: str,
    routes: Routes,
    bandwidth: float,
    stayers: int,
) -> "Axes":
    """Draw one term by bandwidth, or by set of movers if the determinant takes few values."""
    rows, values = table.xs(term, level="term"), distinct(routes.sizes[routes.main])
    if len(values) > FEW_VALUES and rows["n_stayers"].nunique() > 1:
        return plots.sensitivity(ax, table, term, bandwidth)
    rows = rows.drop_duplicates("n_stayers")
    at, movers = np.arange(len(rows)), len(routes.short) - rows["n_stayers"]
    ax = plots.axes(ax, "Bandwidth", f"Coefficient of {term}")
    ax.plot(at, rows["estimate"].to_numpy(), "o", color="C0")
    if rows["lower"].notna().any():
        # One broken line, which the legend keeps clear of.
        ends = rows[["lower", "upper"]].assign(gap=np.nan).to_numpy().ravel()
        ax.plot(np.repeat(at, 3), ends, color="C0", label="95% interval")
    gap = " " if len(rows) <= _WIDE_TICKS else "\n"
    ax.set_xticks(at, [f"{width:.3g}\n({count:,}{gap}movers)" for width, count in movers.items()])
    ax.set_xlim(-0.5, len(rows) - 0.5)
    if len(rows) == 1:
        why = "Every mover has the same determinant" if len(values) == 1 else "No unit is near it"
        ax.set_title(f"{why}, so the bandwidth changes nothing", loc="right", fontsize="small")
    used = rows.loc[rows["n_stayers"] == stayers, "estimate"]
    return plots.guide(ax, used.iloc[0], "At the bandwidth used") if len(used) else ax
