"""Pictures of a set of unit slopes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels.inference.covariance import WEAK_F
from crcmodels.numerics.types import Bools
from crcmodels.report.plots import guide
from crcmodels.report.unit_plots import (
    diagonal,
    legend_on_top,
    name_ends,
    ranked,
    reference,
    scatter,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def slopes(
    ax: Axes | None,
    values: pd.Series,
    std_errors: pd.Series,
    average: float,
    pooled: tuple[float, str],
    weak: Bools | None,
) -> Axes:
    """Draw the slopes in order with their intervals, beside the `pooled` estimate."""
    value, name = pooled
    marked = None if weak is None else (weak, f"First-stage F below {WEAK_F}")
    ax = ranked(ax, values, f"Slope of {values.name}", 1.96 * std_errors.to_numpy(), marked)
    reference(ax, value, _valued(name[:1].upper() + name[1:], value))
    return legend_on_top(guide(ax, average, _valued("Average", average)))


def _valued(label: str, value: float) -> str:
    return f"{label}: {value:.3g}".replace(": -", ": \N{MINUS SIGN}")


def heterogeneity(
    ax: Axes | None,
    values: pd.Series,
    shares: pd.Series,
    average: float,
    what: str,
) -> Axes:
    """Draw the slopes against the units' `shares` of the variation."""
    ax = scatter(ax, shares, values, f"Share of {what}", f"Slope of {values.name}")
    return guide(ax, average, "Average")


def weights(ax: Axes | None, implicit: pd.Series, chosen: pd.Series, pooled: str) -> Axes:
    """Draw the `implicit` weights against the `chosen` ones."""
    label, positive = f"Implicit weight in {pooled}", chosen[chosen > 0]
    if np.allclose(positive, positive.iloc[0], atol=0):
        ax = ranked(ax, implicit[positive.index], label)
        guide(ax, positive.iloc[0], "Weight in the average")
    else:
        ax = diagonal(scatter(ax, chosen, implicit, "Weight in the average", label), "Equal")
    ax.axhline(0, color="0.3", linewidth=0.8)
    return ax


def leave_one_out(ax: Axes | None, values: pd.Series, whole: pd.Series) -> Axes:
    """Draw the estimates without each cluster in order, beside the tidy row of the `whole` fit."""
    ax = name_ends(ranked(ax, values, f"Estimate of {values.name}"), values)
    ax.set_xlabel(ax.get_xlabel() + " left out")
    if np.isfinite(error := whole["std_error"]):
        low, high = whole["estimate"] - error, whole["estimate"] + error
        ax.axhspan(low, high, color="0.92", zorder=0, label="± one standard error")
    return guide(ax, whole["estimate"], "Whole sample", legend_at="upper left")
