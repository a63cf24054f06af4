"""2SLS and the two relatives in Lee's paper, on arrays.

Each is linear in the outcome given its instruments. Row-length arrays are multiplied by the root
of the weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from crcmodels.inference.contract import Estimate
from crcmodels.numerics.orthogonal import ROUNDING, norms, orthogonalize
from crcmodels.numerics.two_stage import Pooled, TwoStage
from crcmodels.numerics.types import Floats, Ints

_NEWTON_STEPS = 50


@dataclass(frozen=True)
class Problem:
    """A pooled model, and perhaps the L of a weight matrix (L'L)⁻¹ or a logit first stage."""

    data: Pooled
    weight_columns: Floats | None = None
    propensity_score: bool = False


@dataclass(frozen=True)
class Solved:
    """Estimates, with functions for their weights on the outcome and for their full scores."""

    params: Floats
    outcome_weights: Callable[[], Floats]
    scores: Callable[[], Floats]


def solve(problem: Problem, multiplicity: Floats | None, fit: TwoStage | None = None) -> Solved:
    """Estimate `problem`. Pass its plain 2SLS `fit` if that is at hand."""
    if problem.weight_columns is not None:
        return _other_weight_matrix(problem.data, problem.weight_columns, multiplicity)
    if problem.propensity_score:
        return _propensity_score(problem.data, multiplicity)
    fit = fit or TwoStage(problem.data, multiplicity)
    return Solved(fit.params, fit.outcome_weights, fit.scores)


def estimate(problem: Problem, order: Ints, multiplicity: Floats | None, scores: bool) -> Estimate:
    """Estimate `problem`, and return the coefficients at `order`."""
    solved = solve(problem, multiplicity)
    return Estimate(solved.params, solved.scores() if scores else None)[order]


def with_constant(data: Pooled, *blocks: Floats) -> Floats:
    """Stack the intercept, if any, the exogenous regressors and `blocks`."""
    return np.concatenate([np.ones((int(data.intercepts), len(data.outcome))), data.exog, *blocks])


def _other_weight_matrix(data: Pooled, columns: Floats, multiplicity: Floats | None) -> Solved:
    """Equation (2.20): GMM on E[Z e] = 0 with the weight matrix (L'L)⁻¹."""
    weights = data.row_weights(multiplicity)
    root = 1 if weights is None else np.sqrt(weights)
    x, z = (with_constant(data, block) * root for block in (data.endog, data.instruments))
    weighting = orthogonalize(columns * root)
    if not weighting.kept.all():
        raise np.linalg.LinAlgError("The columns of weight_matrix are collinear. Change one.")
    # In these coordinates the weight matrix is the identity.
    z = weighting.inverse.T @ z
    moments = orthogonalize(x @ z.T, ROUNDING * norms(x @ z.T))
    if not moments.kept.all():
        raise np.linalg.LinAlgError("This weight_matrix leaves the model unidentified. Change it.")
    reader = moments.inverse @ moments.basis
    params = reader @ (z @ (data.outcome * root))
    residuals = data.outcome * root - params @ x

    def scores() -> Floats:
        misfit, bread = z @ residuals, moments.inverse @ moments.inverse.T
        own = z * residuals - weighting.basis * (misfit @ weighting.basis)
        return reader @ own + bread @ x * (misfit @ z)

    return Solved(params, lambda: reader @ z, scores)


def _propensity_score(data: Pooled, multiplicity: Floats | None) -> Solved:
    """Appendix B: IV with a logit's fitted probability as the instrument."""
    weights = data.row_weights(multiplicity)
    weights = np.ones(len(data.outcome)) if weights is None else weights
    treated, predictors = data.endog[0], with_constant(data, data.instruments)
    decomposition = orthogonalize(predictors * np.sqrt(weights))
    predictors = decomposition.inverse.T @ predictors[decomposition.kept]
    score = _logit(predictors, treated, weights)
    fit = TwoStage(replace(data, instruments=score[None]), multiplicity)

    def scores() -> Floats:
        slope, net = score * (1 - score), fit.net_of_exog(fit.instruments[0])
        # A change in the instrument moves the estimates along one direction, the last of (Z'X)⁻¹.
        direction = fit.outcome_weights() @ net / (net @ net)
        gradient = predictors @ (np.sqrt(weights) * fit.residuals * slope)
        adjoint = np.linalg.solve(predictors * (weights * slope) @ predictors.T, gradient)
        return fit.scores() + np.outer(
            direction, adjoint @ predictors * weights * (treated - score)
        )

    return Solved(fit.params, fit.outcome_weights, scores)


def _logit(predictors: Floats, treated: Floats, weights: Floats) -> Floats:
    """Return the fitted probabilities, by Newton's method."""
    index = np.zeros(len(treated))
    for _ in range(_NEWTON_STEPS):
        score = special.expit(index)
        hessian = predictors * (weights * score * (1 - score)) @ predictors.T
        if np.linalg.cond(hessian) > 1e10:
            break
        step = np.linalg.solve(hessian, predictors @ (weights * (treated - score))) @ predictors
        index += step
        if np.abs(step).max() < 1e-8:
            return special.expit(index)
    raise np.linalg.LinAlgError(
        "The logit of the propensity score has no maximum: some regressor or instrument predicts "
        "the treatment perfectly. Remove it, or drop the rows that it separates."
    )
