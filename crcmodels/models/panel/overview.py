"""What a summary says about the unit slopes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crcmodels._messages import listed
from crcmodels.models.panel.homogeneity import LEVEL, HomogeneityTest
from crcmodels.numerics.types import Bools, Floats
from crcmodels.report.grid import Grid, Row, figure

_HEADER = ["Unit slopes", "Std. dev.", "Net of noise", "Least", "Median", "Greatest"]
_NOT_RUN = "homogeneity_test() tests whether the slopes are equal. A summary this large skips it."


def spread_grid(spread: pd.DataFrame) -> Grid:
    """Lay out the spread of the slopes, with words where noise accounts for all of it."""
    rows: list[Row] = []
    for name, (sd, net, *others) in zip(spread.index, spread.to_numpy()[:, 1:], strict=True):
        shown = "all noise" if net == 0 < sd else figure(net)
        rows.append([f"  {name}", figure(sd), shown, *map(figure, others)])
    return Grid(_HEADER, [rows])


def remarks(
    spread: pd.DataFrame, net: Floats, std_errors: Floats, test: HomogeneityTest | None
) -> list[str]:
    """Say whether the slopes differ, by the `test` if it was run, and by the `net` variances."""
    faint = net < 2 * std_errors
    if test is None:
        return [*_swamped(spread, faint), _NOT_RUN]
    if np.isnan(test.pval):
        return [*_swamped(spread, faint), f"homogeneity_test() is NaN: {test.reason}."]
    verdict = (
        f"Homogeneity test that {test.null}: p = {test.pval:.3f} (dispersion {test.stat:.2f} times "
        f"its null value, {test.reps} draws). {test.caution or ''}"
    ).strip()
    # The test is the better judge. It does not say which of several slopes differ.
    if len(spread) == 1:
        faint = (net <= 0) | (test.pval > LEVEL)
    return [*_swamped(spread, faint), verdict]


def _swamped(spread: pd.DataFrame, faint: Bools) -> list[str]:
    if (names := spread.index[faint & (spread["sd"] > 0)]).empty:
        return []
    return [
        f"Noise swamps the spread of the slopes of {listed(names)}: the spread net of noise cannot "
        "be told from zero. That does not show that the slopes are equal."
    ]
