"""The first stage of a per-cluster fit, on arrays: unit F statistics and average coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.inference.hypotheses import wald
from crcmodels.inference.plan import Plan
from crcmodels.models.pciv.core import Fit, Stage
from crcmodels.numerics import strength
from crcmodels.numerics.orthogonal import Orthogonal
from crcmodels.numerics.types import Floats, Ints


@dataclass(frozen=True)
class Strength:
    """A first stage whose own variables are `n_exogenous` exogenous ones, then the instruments."""

    stage: Stage
    n_exogenous: int

    @classmethod
    def of(cls, fit: Fit) -> Strength:
        """Take the first stage of a fit that has instruments."""
        if fit.first is None:
            raise LookupError("This fit has no first stage.")
        return cls(fit.first, fit.n_exogenous)

    @property
    def unit_params(self) -> Floats:
        """The instruments' coefficients, (endogenous, instruments, units)."""
        return self.stage.solution.unit_params[:, self.n_exogenous :]

    @property
    def dof(self) -> Floats:
        """Each unit's rows, less its coefficients."""
        basis = self.stage.regression.basis
        return (basis.groups.counts - basis.size).astype(float)

    @property
    def _explained(self) -> Floats:
        """Coordinates on orthonormal instruments, net of the unit's exogenous variables."""
        lengths = np.sqrt(self.stage.regression.basis.squares)
        return (self.stage.solution.coordinates * lengths)[:, self.n_exogenous :]

    def classical_f(self) -> Floats:
        """Return the F of the excluded instruments, (endogenous, units)."""
        errors, groups = self.stage.solution.residuals, self.stage.regression.basis.groups
        return (self._explained**2).mean(axis=1) * self.dof / groups.dot(errors, errors)

    def conditional_f(self) -> Floats:
        """Return the Sanderson-Windmeijer F, (endogenous, units)."""
        errors, groups = self.stage.solution.residuals, self.stage.regression.basis.groups
        if len(errors) == 1:
            return self.classical_f()
        explained = np.einsum("alu,blu->uab", self._explained, self._explained)
        residual = groups.dot(errors[:, None], errors).transpose(2, 0, 1)
        return strength.conditional_f(explained, residual, self._explained.shape[1], self.dof).T

    def robust_f(self, times: Ints, lags: Ints) -> Floats:
        """Return the Newey-West F, (endogenous, units), with each unit's number of `lags`.

        Rows are weighted by their distance in `times`. With no lags this is the HC1 statistic.
        """
        basis = self.stage.regression.basis
        groups, at = basis.groups, self.n_exogenous
        order = np.lexsort((times, groups.codes))
        instruments = np.array(basis.vectors[at:]) * groups.spread(basis.scales[at:])
        times, reach = times[order], lags[groups.codes] + 1
        statistics = []
        for errors, explained in zip(self.stage.solution.residuals, self._explained, strict=True):
            moments = (instruments * errors)[:, order]
            smoothed = moments.copy()
            for step in range(1, int(min(lags.max() + 1, groups.counts.max()))):
                weights = np.maximum(1 - (times[step:] - times[:-step]) / reach[step:], 0)
                weights *= groups.codes[step:] == groups.codes[:-step]
                smoothed[:, step:] += weights * moments[:, :-step]
                smoothed[:, :-step] += weights * moments[:, step:]
            cov = groups.dot(moments[:, None], smoothed) * groups.counts / self.dof
            inverse = np.linalg.pinv(cov.transpose(2, 0, 1), hermitian=True)
            statistics.append(np.einsum("au,uab,bu->u", explained, inverse, explained))
        return np.array(statistics) / len(instruments)

    def average(self, shares: Floats) -> list[Estimate]:
        """Return, for each endogenous regressor, the average coefficients of the instruments."""
        regression = self.stage.regression
        picks = np.eye(regression.basis.size)[self.n_exogenous :, :, None]
        no_common = np.zeros((1, len(regression.kept)))
        errors = self.stage.solution.residuals
        shared = [
            regression.basis.groups.dot(
                regression.represent((pick * shares)[None], no_common)[0], errors
            )
            for pick in picks
        ]
        params = self.unit_params @ shares
        scores = (self.unit_params - params[..., None]) * shares + np.stack(shared, axis=1)
        return [Estimate(*pair) for pair in zip(params, scores, strict=True)]


def wald_f(coefficients: Estimate, plan: Plan) -> float:
    """Return the Wald F of the instruments' coefficients, with the clusters of `plan`."""
    if plan.n_clusters < 2:
        return np.nan
    return wald("", "", coefficients.params, plan.sandwich(coefficients.influence), plan.df).fvalue


def conditional_wald_f(pooled: list[Estimate], instruments: Orthogonal, plan: Plan) -> Floats:
    """Return the pooled F of what the other regressors' first stages leave of each one's."""
    pooled = [estimate[instruments.kept] for estimate in pooled]
    fits = np.array([estimate.params for estimate in pooled]) @ instruments.triangle.T
    fits /= (lengths := np.linalg.norm(fits, axis=1))[:, None]
    count, statistics = fits.shape[1], []
    for weights in np.linalg.pinv(fits @ fits.T, hermitian=True, rcond=0) / lengths:
        parts = [
            estimate * Estimate.constant(w) for estimate, w in zip(pooled, weights, strict=True)
        ]
        statistics.append(wald_f(sum(parts[1:], parts[0]), plan))
    return np.array(statistics) * count / (count - len(pooled) + 1)


def hotelling(unit_f: Floats) -> Floats:
    """Return n · mean(F)² / var(F) along the last axis, the first-stage F of Bates and Kim."""
    if unit_f.shape[-1] < 2:
        return np.full(unit_f.shape[:-1], np.nan)
    return unit_f.shape[-1] * unit_f.mean(axis=-1) ** 2 / unit_f.var(axis=-1, ddof=1)
