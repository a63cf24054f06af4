"""The first stage reduced to a few small matrices, from which its strength is read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels._storage import stored
from crcmodels.inference.hypotheses import wald
from crcmodels.inference.plan import Plan
from crcmodels.numerics import strength
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats


@stored("tsls.Moments")
@dataclass(frozen=True)
class Moments:
    """Sums of squares of the first stage, in orthonormal coordinates of the instruments.

    `covariances` are those of each endogenous regressor's `explained` coordinates.
    """

    explained: Floats
    residual: Floats
    covariances: Floats
    to_params: Floats
    dof: int

    @classmethod
    def of(cls, fit: TwoStage, plan: Plan, rank: int) -> Moments:
        """Reduce a fit, whose effects take `rank` dimensions."""
        errors, rows = fit.first_residuals, len(fit.outcome)
        dof = rows - rank - len(fit.first.basis)
        plan = plan.for_regression(rows, dof)
        covariances = np.array([plan.sandwich(fit.excluded * row) for row in errors])
        if plan.informative <= len(fit.excluded):
            covariances[:] = np.nan
        inverse = fit.first.inverse[fit.n_exog :, fit.n_exog :]
        return cls(fit.explained.copy(), errors @ errors.T, covariances, inverse, dof)

    @property
    def gram(self) -> Floats:
        """The cross products of what the instruments explain."""
        return self.explained @ self.explained.T

    @property
    def count(self) -> int:
        """The number of instruments."""
        return self.explained.shape[1]

    def robust_f(self) -> Floats:
        """Return the Wald F of the instruments for each endogenous regressor."""
        pairs = zip(self.explained, self.covariances, strict=True)
        return np.array([wald("", "", *pair, None).fvalue for pair in pairs])

    def effective_f(self) -> Floats:
        """Return π'Qπ / tr(ΣQ) of Montiel Olea and Pflueger (2013); here Q is the identity."""
        noise = np.trace(self.covariances, axis1=1, axis2=2)
        return np.where((noise >= 0) & (len(noise) == 1), np.diag(self.gram) / noise, np.nan)

    def classical_f(self) -> Floats:
        """Return the F of the instruments under independent, homoskedastic errors."""
        return (self.explained**2).mean(axis=1) * self.dof / np.diag(self.residual)

    def conditional_f(self) -> Floats:
        """Return the Sanderson-Windmeijer F of each endogenous regressor."""
        return strength.conditional_f(
            self.gram, self.residual, self.count, np.array(1.0 * self.dof)
        )

    def least_f(self) -> Floats:
        """Return the least of the robust, effective and conditional F, which judges strength."""
        given_others = self.conditional_f() if len(self.explained) > 1 else self.classical_f()
        return np.fmin.reduce([self.robust_f(), self.effective_f(), given_others])

    def shea_rsquared(self) -> Floats:
        """Return Shea's partial R²: the variance of OLS over that of 2SLS, for equal errors."""
        total, fitted = self.gram + self.residual, self.gram
        return np.diag(np.linalg.inv(total)) / np.diag(np.linalg.inv(fitted))
