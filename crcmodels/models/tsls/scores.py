"""The influence functions. That of plain 2SLS, Lee's equation (2.18), is `TwoStage.scores`."""

from __future__ import annotations

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.tsls.core import OtherWeightMatrix, Problem, PropensityScore, solve
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats, Ints


def estimate(problem: Problem, order: Ints, multiplicity: Floats | None, scores: bool) -> Estimate:
    """Estimate `problem`, and return the coefficients at `order`."""
    fit = solve(problem, multiplicity)
    return Estimate(fit.params, scores_of(fit) if scores else None)[order]


def scores_of(fit: TwoStage | OtherWeightMatrix) -> Floats:
    """Return each row's influence on ``fit.params``."""
    if isinstance(fit, OtherWeightMatrix):
        misfit, bread = fit.z @ fit.residuals, fit.moments.inverse @ fit.moments.inverse.T
        own = fit.z * fit.residuals - fit.weighting.basis * (misfit @ fit.weighting.basis)
        return fit.reader @ own + bread @ fit.x * (misfit @ fit.z)
    return fit.scores() + _through_logit(fit) if isinstance(fit, PropensityScore) else fit.scores()


def _through_logit(fit: PropensityScore) -> Floats:
    predictors, weights, score = fit.predictors, fit.weights, fit.score
    slope, net = score * (1 - score), fit.net_of_exog(fit.instruments[0])
    # A change in the instrument moves the estimates along one direction, the last of (Z'X)⁻¹.
    direction = fit.outcome_weights() @ net / (net @ net)
    gradient = predictors @ (np.sqrt(weights) * fit.residuals * slope)
    adjoint = np.linalg.solve(predictors * (weights * slope) @ predictors.T, gradient)
    return np.outer(direction, adjoint @ predictors * weights * (fit.data.endog[0] - score))
