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
from crcmodels.report import plots, unit_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THRESHOLDS = 12


def first_stage(ax: Axes | None, unit_f: pd.Series) -> Axes:
    """Draw each unit's F in order."""
    return plots.f_axis(unit_plots.ranked(ax, unit_f, f"First-stage F of {unit_f.name}"), WEAK_F)


def late(
    ax: Axes | None, above: Callable[[float], Results], unit_f: pd.Series, whole: pd.Series
) -> Axes:
    """Draw the fits `above` rising thresholds, beside the tidy row of the `whole` sample."""
    rows = {}
    for threshold in np.linspace(0, unit_f[np.isfinite(unit_f)].quantile(0.75), _THRESHOLDS):
        with warnings.catch_warnings(action="ignore", category=CRCWarning):
            try:
                rows[threshold] = above(threshold).tidy().reindex([whole.name]).iloc[0]
            except IdentificationError:
                break
    table = pd.DataFrame.from_dict(rows, orient="index", columns=whole.index)
    ax = plots.band(
        ax, table, "Least first-stage F of the units kept", f"Average slope of {whole.name}"
    )
    return plots.guide(ax, whole["estimate"], "All units")
