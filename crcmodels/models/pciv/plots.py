"""Pictures of PCIV's first stage."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels.exceptions import CRCWarning, IdentificationError
from crcmodels.inference.covariance import WEAK_F
from crcmodels.models.base_results import Results
from crcmodels.models.pciv.selection import SELECTED
from crcmodels.report import plots, unit_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THRESHOLDS = 11


def first_stage(ax: Axes | None, unit_f: pd.Series) -> Axes:
    """Draw each unit's F in order."""
    return plots.f_axis(unit_plots.ranked(ax, unit_f, f"First-stage F of {unit_f.name}"), WEAK_F)


def first_stage_params(
    ax: Axes | None, params: pd.Series, std_errors: pd.Series, average: float, label: str
) -> Axes:
    """Draw each unit's first-stage coefficient in order, with its interval."""
    ax = unit_plots.ranked(ax, params, label, 1.96 * std_errors.to_numpy())
    ax.axhline(0, color="0.3", linewidth=0.8)
    return plots.guide(ax, average, "Average")


def late(
    ax: Axes | None, above: Callable[[float], Results], unit_f: pd.Series, whole: pd.Series
) -> Axes:
    """Draw the fits `above` rising thresholds, beside the tidy row of the `whole` sample."""
    rows, biased = {}, []
    last = max(unit_f[np.isfinite(unit_f)].quantile(0.75), 2 * WEAK_F)
    thresholds, step = np.linspace(0, last, _THRESHOLDS, retstep=True)
    thresholds = thresholds[np.abs(thresholds - WEAK_F) > step / 2]
    for threshold in np.union1d(thresholds, [0, WEAK_F]):
        with warnings.catch_warnings(action="ignore", category=CRCWarning):
            try:
                results = above(threshold)
            except IdentificationError:
                break
        rows[threshold] = results.tidy().reindex([whole.name]).iloc[0]
        biased.append(SELECTED in results.__column__().cautions)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=whole.index)
    ax = plots.band(
        ax, table, "Least first-stage F of the units kept", f"Average slope of {whole.name}"
    )
    if any(biased):
        marked, label = table["estimate"][biased], "Biased by the selection"
        ax.plot(marked, "o", color=plots.MAIN, mfc="white", markersize=5, label=label)
    ax.axvline(WEAK_F, color="0.5", linestyle=":", linewidth=1, label=f"F = {WEAK_F}")
    return plots.guide(ax, whole["estimate"], "All units")
