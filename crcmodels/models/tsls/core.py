"""2SLS and the two relatives in Lee's paper, on rows times the root of their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from crcmodels.numerics.orthogonal import ROUNDING, norms, orthogonalize
from crcmodels.numerics.two_stage import Pooled, TwoStage
from crcmodels.numerics.types import Floats

_NEWTON_STEPS = 50


@dataclass(frozen=True)
class Problem:
    """A pooled model, and perhaps the L of a weight matrix (L'L)⁻¹ or a logit first stage."""

    data: Pooled
    weight_columns: Floats | None = None
    propensity_score: bool = False


def solve(problem: Problem, multiplicity: Floats | None) -> TwoStage | OtherWeightMatrix:
    """Estimate `problem`."""
    if problem.weight_columns is not None:
        return OtherWeightMatrix(problem.data, problem.weight_columns, multiplicity)
    return (PropensityScore if problem.propensity_score else TwoStage)(problem.data, multiplicity)


def with_constant(data: Pooled, *blocks: Floats) -> Floats:
    """Stack the intercept, if any, the exogenous regressors and `blocks`."""
    return np.concatenate([np.ones((int(data.intercepts), len(data.outcome))), data.exog, *blocks])


class OtherWeightMatrix:
    """Equation (2.20): GMM on E[Z e] = 0, with Z in coordinates where (L'L)⁻¹ is the identity."""

    def __init__(self, data: Pooled, columns: Floats, multiplicity: Floats | None) -> None:
        weights = data.row_weights(multiplicity)
        root = 1 if weights is None else np.sqrt(weights)
        self.weighting = orthogonalize(columns * root)
        if not self.weighting.kept.all():
            raise LinAlgError("The columns of weight_matrix are collinear. Change one.")
        self.x = with_constant(data, data.endog) * root
        self.z = self.weighting.inverse.T @ (with_constant(data, data.instruments) * root)
        self.moments = orthogonalize(products := self.x @ self.z.T, ROUNDING * norms(products))
        if not self.moments.kept.all():
            raise LinAlgError("This weight_matrix leaves the model unidentified. Change it.")
        self.reader = self.moments.inverse @ self.moments.basis
        self.params = self.reader @ (self.z @ (data.outcome * root))
        self.residuals = data.outcome * root - self.params @ self.x

    def outcome_weights(self) -> Floats:
        """Return the matrix whose product with the outcome is `params`."""
        return self.reader @ self.z


class PropensityScore(TwoStage):
    """Appendix B: IV with a logit's fitted probability as the instrument."""

    def __init__(self, data: Pooled, multiplicity: Floats | None) -> None:
        weights, predictors = data.row_weights(multiplicity), with_constant(data, data.instruments)
        self.weights = np.ones(len(data.outcome)) if weights is None else weights
        decomposition = orthogonalize(predictors * np.sqrt(self.weights))
        self.predictors = decomposition.inverse.T @ predictors[decomposition.kept]
        self.score = _logit(self.predictors, data.endog[0], self.weights)
        super().__init__(replace(data, instruments=self.score[None]), multiplicity)


def _logit(predictors: Floats, treated: Floats, weights: Floats) -> Floats:
    """Return the fitted probabilities, by Newton's method."""
    index = np.zeros(len(treated))
    for _ in range(_NEWTON_STEPS):
        score = scipy.special.expit(index)
        hessian = predictors * (weights * score * (1 - score)) @ predictors.T
        if np.linalg.cond(hessian) > 1e10:
            break
        step = np.linalg.solve(hessian, predictors @ (weights * (treated - score))) @ predictors
        index += step
        if np.abs(step).max() < 1e-8:
            return scipy.special.expit(index)
    raise LinAlgError(
        "The logit of the propensity score has no maximum: some regressor or instrument predicts "
        "the treatment perfectly. Remove it, or drop the rows that it separates."
    )
