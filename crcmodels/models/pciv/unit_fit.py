"""PCIV's side of the contract in `models.panel`: what the tools about unit slopes need."""

from __future__ import annotations

from functools import partial

from crcmodels.design.blocks import Design
from crcmodels.models.panel.contract import UnitFit
from crcmodels.models.pciv import draws, scores
from crcmodels.models.pciv.averages import Method
from crcmodels.models.pciv.cce import mean_names
from crcmodels.models.pciv.core import Fit, PanelFit
from crcmodels.models.pciv.corrected import CorrectedFit


def unit_fit(design: Design, method: Method, fit: PanelFit) -> UnitFit:
    """Describe how the units' coefficients in `fit` depend on the data."""
    panel, fitted = fit.panel, None
    if isinstance(fit, CorrectedFit):
        fitted = panel.endog - fit.endog + fit.instruments
    elif isinstance(fit, Fit) and fit.first is not None:
        fitted = panel.endog - fit.first.solution.residuals
    return UnitFit(
        refit=draws.Refit(method, panel).unit_params,
        propagate=partial(scores.propagate, fit),
        fitted=fitted,
        noise_weights=partial(scores.noise_weights, fit) if method.corrected else None,
        controls=mean_names(design),
        staged=partial(draws.staged, method, panel),
    )
