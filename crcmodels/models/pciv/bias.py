"""The rough size of PCIV's small-sample bias, used only to decide whether to warn."""

from __future__ import annotations

from typing import Any

import numpy as np

from crcmodels.models.pciv.core import Fit
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Floats


def small_sample_bias(fit: Fit, residuals: Floats, *, in_time_order: bool) -> Floats:
    """Approximate the bias of the average endogenous slopes, as Nagar (1959) does for 2SLS.

    With L instruments and m regressors, a unit's own slopes have the bias (L − m − 1) (X̂'X̂)⁻¹
    cov(u, e). Where part of X̂ is common, only the share s that the unit's instruments span is
    taken back, and (L − m s) cov(u, e) reaches the average through the multipliers λ. If the
    instruments and errors both persist, the instruments fit more of the error, by the usual
    factor for two AR(1) series. None of this shrinks as units are added.
    """
    if fit.first is None:
        return np.empty(0)
    first, second, at = fit.first.regression.basis, fit.second.regression, fit.n_exogenous
    groups, errors = fit.panel.groups, fit.first.solution.residuals
    loadings = np.eye(len(fit.unit_params))[at:, :, None] * fit.shares
    local = second.basis.coefficients(second.basis.dual(loadings))
    multipliers = second.represent(loadings, np.zeros((len(errors), len(second.kept))))[1]
    spanned = first.sweep(np.array(second.basis.vectors[at:])) ** 2 * first.squares
    share = (spanned.sum(axis=1) / second.basis.squares[at:]).mean(axis=0)
    weights = multipliers * (len(fit.panel.instruments) - len(errors) * share) - local * share
    covariances = groups.dot(errors, residuals) / (groups.counts - first.size)
    both = 0.0
    if in_time_order:
        both = _persistence(groups, first.vectors[at:]) * _persistence(groups, errors)
    return np.einsum("jeu,eu->j", weights[:, at:], covariances) * (1 + both) / (1 - both)


def _persistence(groups: Groups, series: Any) -> float:
    """Return the mean first-order autocorrelation within units, or zero if it is negative."""
    ends = groups.ends[:-1]
    products = [(x[1:] @ x[:-1] - x[ends] @ x[ends - 1]) / (x @ x) for x in series]
    return max(float(np.mean(products)), 0.0)
