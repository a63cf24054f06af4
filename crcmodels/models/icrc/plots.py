"""The figures of ICRC."""

from typing import TYPE_CHECKING

import pandas as pd

from crcmodels.report.plots import histogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def determinants(ax: "Axes | None", values: pd.Series, width: float, square: bool) -> "Axes":
    """Draw the determinants, and shade the stayers."""
    label = "Determinant of X" if square else "Determinant of X'X"
    return histogram(ax, values.to_numpy(), (-width if values.min() < 0 else 0, width), label)
