"""When a fit of PCIV deserves a warning, and the words."""

from __future__ import annotations

from typing import Any

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, WeakInstrumentWarning
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.plan import Plan
from crcmodels.models.panel.roster import units_of
from crcmodels.models.pciv.core import Fit
from crcmodels.models.pciv.strength import Strength
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Bools, Floats

# Both come from benchmarks.coverage. A bias of 0.4 standard errors takes 95% coverage to 93%.
_FEW_FOR_COMMON_PART = 20
_TOLERABLE_BIAS = 1 / 3


def bates_kim(design: Design) -> list[Note]:
    """Warn that equation (4) ignores the common part."""
    if not (design.effects or len(design.exog)):
        return []
    text = (
        "cov_type='bates-kim' leaves out the error in the common coefficients and effects, which "
        "all units share, so its standard errors can be far too small. Report the default ones."
    )
    return [Note(text, InferenceWarning)]


def few_for_common_part(design: Design, plan: Plan) -> list[Note]:
    """Warn of analytic errors from few clusters beside a common part."""
    common = design.effects or len(design.exog)
    if not (common and plan.cov_type == "analytic" and plan.informative < _FEW_FOR_COMMON_PART):
        return []
    text = (
        f"With common effects or regressors and only {plan.informative} clusters, analytic "
        "standard errors tend to be too small. cov_type='jackknife' is safer."
    )
    return [Note(text, InferenceWarning)]


def short_panel(
    design: Design, fit: Fit, residuals: Floats, slopes: Estimate, plan: Plan
) -> list[Note]:
    """Warn of a small-sample bias that matters beside the standard error."""
    bias = small_sample_bias(fit, residuals, in_time_order=design.period is not None)
    ratios = bias / np.sqrt(np.diag(plan.sandwich(slopes.influence)))
    if not (biased := design.endog.flagged(np.abs(ratios) > _TOLERABLE_BIAS)):
        return []
    text = (
        f"The panel is short for its instruments: the small-sample bias in {listed(biased)} may "
        "be a third of a standard error or more, so the interval may cover too rarely. More "
        "periods, or fewer or stronger instruments, reduce it; more units do not."
    )
    return [Note(text, InferenceWarning)]


def weak_units(design: Design, fit: Fit, chosen: Bools) -> list[Note]:
    """Name the units whose first stage is weak."""
    if fit.first is None:
        return []
    weak = chosen & ~(Strength.of(fit).conditional_f().min(axis=0) >= WEAK_F)
    if not weak.any():
        return []
    text = (
        f"The first-stage F is below {WEAK_F} in {weak.sum():,} of {chosen.sum():,} units "
        f"({listed(units_of(design).levels[weak], most=4)}). Their slopes are noisy and biased; "
        "late() leaves them out."
    )
    return [Note(text, WeakInstrumentWarning)]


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
    both = in_time_order * _persistence(groups, first.vectors[at:]) * _persistence(groups, errors)
    return np.einsum("jeu,eu->j", weights[:, at:], covariances) * (1 + both) / (1 - both)


def _persistence(groups: Groups, series: Any) -> float:
    """Return the mean first-order autocorrelation within units, or zero if it is negative."""
    ends = groups.ends[:-1]
    products = [(x[1:] @ x[:-1] - x[ends] @ x[ends - 1]) / (x @ x) for x in series]
    return max(float(np.mean(products)), 0.0)
