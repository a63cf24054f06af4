"""From a panel and a choice of estimator to averages over units, under the one contract."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels._storage import stored
from crcmodels.inference.contract import Estimate
from crcmodels.models.pciv.core import Fit, Panel, PanelFit
from crcmodels.models.pciv.corrected import CorrectedFit
from crcmodels.models.pciv.half_panel import HalfPanelFit
from crcmodels.models.pciv.scores import propagate
from crcmodels.numerics.types import Floats, Ints


@stored("pciv.Method")
@dataclass(frozen=True)
class Method:
    """The paper's estimator or the `corrected` one, whose `kappa` resampling holds fixed."""

    corrected: bool = False
    kappa: float | None = None

    def in_halves(self, panel: Panel) -> bool:
        """Whether this is the half-panel jackknife: the correction without instruments."""
        return self.corrected and not len(panel.endog)

    def fit(self, panel: Panel, multiplicity: Floats | None = None) -> PanelFit:
        """Fit."""
        if self.in_halves(panel):
            return HalfPanelFit(panel, multiplicity)
        if self.corrected:
            return CorrectedFit(panel, multiplicity, self.kappa)
        return Fit(panel, multiplicity)


def average(fit: PanelFit, own: Ints, scores: bool) -> Estimate:
    """Average the `own` coefficients over units."""
    values, result = fit.unit_params[own], None
    params = values @ fit.shares
    if scores:
        shared = propagate(fit, np.eye(len(fit.unit_params))[own][:, :, None] * fit.shares)
        result = on_all_units(fit, (values - params[:, None]) * fit.shares + shared)
    params[fit.open[0][own][:, fit.shares > 0].any(axis=1)] = np.nan
    return Estimate(params, result)


def on_all_units(fit: PanelFit, values: Floats) -> Floats:
    """Widen `values` from the units that are present in `fit` to all."""
    full = np.zeros((len(values), len(fit.present)))
    full[:, fit.present] = values
    return full


def report(fit: PanelFit, own: Ints, common: Ints, scores: bool) -> Estimate:
    """Return the averages of `own`, then the `common` coefficients."""
    params, shared = np.where(fit.open[1], np.nan, fit.common_params)[common], None
    if scores:
        none = np.broadcast_to(0.0, (len(common), *fit.unit_params.shape))
        shared = on_all_units(fit, propagate(fit, none, np.eye(len(fit.common_params))[common]))
    return Estimate.joined([average(fit, own, scores), Estimate(params, shared)])


def estimate(
    method: Method, panel: Panel, own: Ints, common: Ints, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Fit and `report`."""
    return report(method.fit(panel, multiplicity), own, common, scores)
