"""Averages of a fit's coefficients, with their scores."""

from __future__ import annotations

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.pciv.core import Fit, Panel
from crcmodels.numerics.types import Floats, Ints

# Scores are computed for a few coefficients at a time, in arrays of about this size.
_CELLS = 2_000_000


def average(fit: Fit, own: Ints, scores: bool, traits: Floats | None = None) -> Estimate:
    """Average the `own` coefficients over units, or regress each on the units' `traits`."""
    if traits is None:
        traits, loadings = np.ones((1, len(fit.shares))), fit.shares[None]
    else:
        traits, root = traits[:, fit.present], np.sqrt(fit.shares)
        lengths = np.linalg.norm(traits * root, axis=1)[:, None]
        if not lengths.all() or np.linalg.matrix_rank(traits * root / lengths) < len(traits):
            raise np.linalg.LinAlgError("The traits are collinear.")
        loadings = np.linalg.pinv((traits * root / lengths).T) * root / lengths
    values, result = fit.unit_params[own], None
    params = values @ loadings.T
    if scores:
        direct = (values - params @ traits)[:, None] * loadings
        picks = np.eye(len(fit.unit_params))[own]
        weights = (picks[:, None, :, None] * loadings[:, None]).reshape(-1, *fit.unit_params.shape)
        shared = propagate(fit, weights, np.zeros((len(weights), len(fit.common_params))))
        result = _on_all_units(fit, direct.reshape(shared.shape) + shared)
    params[fit.open[0][own][:, fit.shares > 0].any(axis=1)] = np.nan
    return Estimate(params.ravel(), result)


def propagate(fit: Fit, own: Floats, common: Floats) -> Floats:
    """Return what each unit adds to linear combinations of the second stage's coefficients.

    A combination is h'y, where h and the units' multipliers λ come from one adjoint solve.
    Unit i moves it by h_i'r_i directly, and by moving X̂. Its gradient with respect to column
    e of X̂ is g = r λ_e − h b_e, and X̂ moves by the first-stage projection P of u_i, which
    adds (P g)_i' u_i.
    """
    groups, residuals = fit.panel.groups, fit.second.solution.residuals[0]
    scores = np.empty((len(own), groups.size))
    size = max(_CELLS // groups.rows, 1)
    for at in (slice(start, start + size) for start in range(0, len(own), size)):
        weights, multipliers = fit.second.regression.represent(own[at], common[at])
        scores[at] = groups.dot(weights, residuals)
        if fit.first is None:
            continue
        for e, errors in enumerate(fit.first.solution.residuals, fit.n_exogenous):
            gradient = groups.spread(multipliers[:, e])
            gradient *= residuals
            gradient -= weights * groups.spread(fit.unit_params[e])
            scores[at] += groups.dot(gradient, errors)
            left = fit.first.regression.solve(gradient, overwrite=True).residuals
            scores[at] -= groups.dot(left, errors)
    return scores


def _on_all_units(fit: Fit, scores: Floats) -> Floats:
    full = np.zeros((len(scores), len(fit.present)))
    full[:, fit.present] = scores
    return full


def leverage(fit: Fit, which: Ints) -> Floats:
    """Return Σ h² in each unit, for the weights h that these common coefficients put on y."""
    own, picks = np.zeros((1, *fit.unit_params.shape)), np.eye(len(fit.common_params))
    weights = (fit.second.regression.represent(own, picks[[j]])[0][0] for j in which)
    return np.array([fit.panel.groups.dot(h, h) for h in weights]).reshape(-1, len(fit.shares))


def report(fit: Fit, own: Ints, common: Ints, scores: bool) -> Estimate:
    """Return the averages of `own`, then the `common` coefficients."""
    params, shared = np.where(fit.open[1], np.nan, fit.common_params)[common], None
    if scores:
        none = np.broadcast_to(0.0, (len(common), *fit.unit_params.shape))
        shared = _on_all_units(fit, propagate(fit, none, np.eye(len(fit.common_params))[common]))
    return Estimate.joined([average(fit, own, scores), Estimate(params, shared)])


def estimate(
    panel: Panel, own: Ints, common: Ints, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Fit and `report`."""
    return report(Fit(panel, multiplicity), own, common, scores)


def mechanisms(
    panel: Panel, own: Ints, traits: Floats, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Fit, and regress the `own` coefficients on the units' `traits`."""
    return average(Fit(panel, multiplicity), own, scores, traits)
