"""The figures of GCRC."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.tidy import tidy
from crcmodels.models.gcrc.averaging import slivered
from crcmodels.models.gcrc.core import Query, Ranges
from crcmodels.models.gcrc.ties import Band
from crcmodels.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Between slivers of ranks, the curve is drawn across gaps up to this long.
_BRIDGED = 0.05


def curve(
    ax: Axes | None,
    table: pd.DataFrame,
    query: Query,
    ranges: Ranges,
    labels: tuple[str, str],
    average: float,
) -> Axes:
    """Draw the answer to a `query` for β(r), with a gap between the `ranges`."""
    least = _BRIDGED if slivered(ranges) else 0
    gaps = [(a[1] + b[0]) / 2 for a, b in pairwise(sorted(ranges)) if b[0] - a[1] > least]
    ax = plots.band(ax, table.reindex(table.index.union(gaps)), *labels)
    kind = "linear" if query.degree else "constant"
    ax.lines[-1].set_label(f"Local {kind} fit, bandwidth {query.bandwidth:.2g}")
    return plots.guide(ax, average, "Reported average")


def unmoved(ax: Axes, bands: Sequence[Band]) -> Axes:
    """Shade the ranks that ties keep the instruments from moving."""
    for j, band in enumerate(bands):
        label = None if j else "Not identified (ties)"
        ax.axvspan(band.low, band.high, color="0.5", alpha=0.2, linewidth=0, label=label)
    return plots.legend(ax)


def strength(ax: Axes | None, f: pd.Series) -> Axes:
    """Draw the instruments' F by quantile."""
    table = pd.DataFrame({"estimate": f, "lower": np.nan})
    ax = plots.band(ax, table, f"Quantile of {f.name}", "F of the instruments")
    return plots.f_axis(ax, WEAK_F)


def instrument(ax: Axes | None, params: pd.Series, std_errors: pd.Series, critical: float) -> Axes:
    """Draw an instrument's coefficient by quantile, with a band of `critical` standard errors."""
    table = tidy(params.index, params.to_numpy(), std_errors.to_numpy(), None)
    endog, name = params.name
    ax = plots.band(ax, table, f"Quantile of {endog}", f"Coefficient of {name}")
    for sign, label in ((-1, "95% simultaneous band"), (1, None)):
        limit = params + sign * critical * std_errors
        ax.plot(
            limit.index.to_numpy(),
            limit.to_numpy(),
            ":",
            color=plots.MAIN,
            linewidth=1,
            label=label,
        )
    return plots.guide(ax, 0, "No effect")


def sensitivity(ax: Axes | None, table: pd.DataFrame, term: str, bandwidth: float) -> Axes:
    """Draw one term against the bandwidth, with a line for each degree if the table has several."""
    if "degree" not in table.index.names:
        return plots.sensitivity(ax, table, term, bandwidth)
    ax = plots.axes(ax, "Bandwidth", f"Coefficient of {term}")
    for degree, part in table.xs(term, level="term").groupby(level="degree"):
        at, color = part.index.get_level_values("bandwidth").to_numpy(), f"C{degree}"
        ax.fill_between(at, part["lower"], part["upper"], color=color, alpha=0.2, linewidth=0)
        ax.plot(
            at,
            part["estimate"].to_numpy(),
            "os"[degree] + "-",
            color=color,
            markersize=4,
            label=f"degree={degree}",
        )
    # The two degrees can differ tenfold in their bandwidths.
    ax.set_xscale("log")
    for set_format in (ax.xaxis.set_major_formatter, ax.xaxis.set_minor_formatter):
        set_format(lambda h, _: f"{h:g}" if f"{h:e}"[0] in "125" else "")
    return plots.guide(ax, bandwidth, "Bandwidth used", vertical=True)
