"""The ``plot_*`` methods of PCIV's results."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels._options import flag, public
from crcmodels.exceptions import CRCWarning, IdentificationError
from crcmodels.inference.covariance import WEAK_F
from crcmodels.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from crcmodels.models.pciv.results import PCIVResults

_THRESHOLDS = 12


def _slope(results: PCIVResults, term: str | None) -> str:
    return results._term(term, list(dict.fromkeys([*results._focus, *results._slope_names])))


@public
def plot_unit_slopes(self: PCIVResults, ax: Axes | None = None, *, term: str | None = None) -> Axes:
    """Draw the unit slopes in order, each ± 1.96 of its `unit_std_errors`."""
    term = _slope(self, term)
    margins = 1.96 * self.unit_std_errors[term].to_numpy()
    ax = plots.ranked(ax, self.unit_params[term], f"Slope of {term}", margins)
    return plots.guide(ax, self.params[term], "Average", legend_at="upper left")


@public
def plot_first_stage(self: PCIVResults, ax: Axes | None = None, *, term: str | None = None) -> Axes:
    """Draw each unit's first-stage F in order, on a log scale."""
    unit_f = self.first_stage.conditional_f
    term = self._term(term, list(unit_f))
    ax = plots.ranked(ax, unit_f[term], f"First-stage F of {term}")
    ax.set_yscale("log")
    return plots.guide(ax, WEAK_F, f"F = {WEAK_F}")


@public
def plot_heterogeneity(
    self: PCIVResults, ax: Axes | None = None, *, term: str | None = None
) -> Axes:
    """Draw the unit slopes against each unit's share of the first-stage variation."""
    term = _slope(self, term)
    slopes = self.unit_params[term]
    variation = self._implicit[term]
    ax = plots.scatter(ax, variation, slopes, "Share of first-stage variation", f"Slope of {term}")
    return plots.guide(ax, self.params[term], "Average")


@public
def plot_weights(self: PCIVResults, ax: Axes | None = None, *, term: str | None = None) -> Axes:
    """Draw the weight that fixed-effects IV gives each unit against the one that you chose."""
    chosen, label = self.unit_weights, "Implicit weight in fixed-effects IV"
    implicit = self._implicit[_slope(self, term)]
    if np.allclose(chosen, chosen.iloc[0], atol=0):
        return plots.guide(plots.ranked(ax, implicit, label), chosen.iloc[0], "Equal weights")
    return plots.diagonal(plots.scatter(ax, chosen, implicit, "Chosen weight", label), "Equal")


@public
def plot_late(
    self: PCIVResults, ax: Axes | None = None, *, term: str | None = None, refit: bool = True
) -> Axes:
    """Draw `late` as its threshold rises until a quarter of the units remain.

    The intervals are analytic, whatever the covariance of the fit.
    """
    term, unit_f = _slope(self, term), self.first_stage.conditional_f.min(axis=1)
    analytic = replace(self, _plan=replace(self._plan, cov_type="analytic"))
    rows = {}
    for threshold in np.linspace(0, unit_f[np.isfinite(unit_f)].quantile(0.75), _THRESHOLDS):
        with warnings.catch_warnings(action="ignore", category=CRCWarning):
            try:
                table = analytic.late(threshold, refit=flag("refit", refit)).tidy()
            except IdentificationError:
                break
        rows[threshold] = table.reindex([term]).iloc[0]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=self.tidy().columns)
    ax = plots.band(ax, table, "Least first-stage F of the units kept", f"Average slope of {term}")
    return plots.guide(ax, self.params[term], "All units")
