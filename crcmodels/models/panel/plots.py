"""Pictures of a set of unit slopes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels.report.plots import guide
from crcmodels.report.unit_plots import diagonal, ranked, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def slopes(ax: Axes | None, values: pd.Series, std_errors: pd.Series, average: float) -> Axes:
    """Draw the slopes in order, with their intervals."""
    ax = ranked(ax, values, f"Slope of {values.name}", 1.96 * std_errors.to_numpy())
    return guide(ax, average, "Average", legend_at="upper left")


def heterogeneity(ax: Axes | None, values: pd.Series, shares: pd.Series, average: float) -> Axes:
    """Draw the slopes against the units' `shares` of the variation."""
    ax = scatter(ax, shares, values, "Share of first-stage variation", f"Slope of {values.name}")
    return guide(ax, average, "Average")


def weights(ax: Axes | None, implicit: pd.Series, chosen: pd.Series) -> Axes:
    """Draw the `implicit` weights against the `chosen` ones."""
    label = "Implicit weight in fixed-effects IV"
    if np.allclose(chosen, chosen.iloc[0], atol=0):
        return guide(ranked(ax, implicit, label), chosen.iloc[0], "Equal weights")
    return diagonal(scatter(ax, chosen, implicit, "Chosen weight", label), "Equal")
