"""What a summary says about the unit slopes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crcmodels._messages import listed
from crcmodels.models.panel.homogeneity import HomogeneityTest
from crcmodels.numerics.types import Floats
from crcmodels.report.grid import Grid, Row, figure

_HEADER = ["Unit slopes", "Std. dev.", "Net of noise", "Least", "Median", "Greatest"]


def spread_grid(spread: pd.DataFrame) -> Grid:
    """Lay out the spread of the slopes, with words where noise accounts for all of it."""
    rows: list[Row] = []
    for name, (sd, net, *others) in zip(spread.index, spread.to_numpy()[:, 1:], strict=True):
        shown = "all noise" if net == 0 < sd else figure(net)
        rows.append([f"  {name}", figure(sd), shown, *map(figure, others)])
    return Grid(_HEADER, [rows])


def spread_remarks(spread: pd.DataFrame, net: Floats, std_errors: Floats) -> list[str]:
    """Say which spreads cannot be told from noise, given the `net` variances and their errors."""
    swamped = spread.index[(net < 2 * std_errors) & (spread["sd"] > 0)]
    if swamped.empty:
        return []
    return [
        f"Noise swamps the spread of the slopes of {listed(swamped)}: the variance net of noise is "
        "too small to tell from zero. That does not show that the slopes are equal."
    ]


def homogeneity_remark(test: HomogeneityTest | None) -> list[str]:
    """Give the outcome of the homogeneity test, or the call if it was not run."""
    if test is None:
        return [
            "homogeneity_test() tests whether the slopes are equal. It is too slow to run here."
        ]
    if np.isnan(test.pval):
        return [f"homogeneity_test() is NaN: {test.reason}."]
    return [
        f"Homogeneity test that {test.null}: p = {test.pval:.3f} (dispersion {test.stat:.2f} times "
        f"its null value, {test.reps} draws)."
    ]
