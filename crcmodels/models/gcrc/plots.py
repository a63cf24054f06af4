"""The figures of GCRC."""

from itertools import pairwise
from typing import TYPE_CHECKING

import pandas as pd

from crcmodels.inference.covariance import WEAK_F
from crcmodels.models.gcrc.core import Ranges
from crcmodels.report.plots import band, f_axis, guide

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve(
    ax: "Axes | None", table: pd.DataFrame, ranges: Ranges, xlabel: str, term: str, average: float
) -> "Axes":
    """Draw β(r), with a gap between the `ranges`."""
    gaps = [(a[1] + b[0]) / 2 for a, b in pairwise(sorted(ranges)) if a[1] < b[0]]
    ax = band(ax, table.reindex(table.index.union(gaps)), xlabel, f"Coefficient of {term}")
    return guide(ax, average, "Average")


def strength(ax: "Axes | None", f: pd.Series) -> "Axes":
    """Draw the instruments' F by quantile."""
    table = pd.DataFrame({"estimate": f, "lower": float("nan")})
    return f_axis(band(ax, table, f"Quantile of {f.name}", "F of the instruments"), WEAK_F)
