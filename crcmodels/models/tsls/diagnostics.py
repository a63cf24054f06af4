"""What 2SLS says of its instruments: their strength, their agreement and their own estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._options import lazy, public
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.tidy import tidy
from crcmodels.numerics import strength
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats
from crcmodels.report.grid import Grid
from crcmodels.report.summary import Displayed, Summary, first_stage_grid, frame_grid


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
        errors, count = fit.first_residuals, len(fit.outcome)
        dof = count - rank - len(fit.first.basis)
        # The small-sample factor of the first stage counts the instruments.
        refit = (count - rank - len(fit.slopes)) / max(dof, 1) if plan.debiased else 1.0
        covariances = refit * np.array([plan.sandwich(fit.excluded * row) for row in errors])
        if plan.n_clusters <= len(fit.excluded):
            covariances[:] = np.nan
        inverse = fit.first.inverse[fit.n_exog :, fit.n_exog :]
        return cls(fit.explained.copy(), errors @ errors.T, covariances, inverse, dof)

    def tests(self, df: int | None) -> list[WaldTest]:
        """Return the robust test of the excluded instruments for each endogenous regressor."""
        pairs = zip(self.explained, self.covariances, strict=True)
        return [wald("First stage", "the instruments are irrelevant", *pair, df) for pair in pairs]

    def conditional_f(self) -> Floats:
        """Return the Sanderson-Windmeijer F of each endogenous regressor."""
        gram, count = self.explained @ self.explained.T, self.explained.shape[1]
        return strength.conditional_f(gram, self.residual, count, np.array(float(self.dof)))


@stored("TSLSFirstStage")
@dataclass(frozen=True, eq=False, repr=False)
class TSLSFirstStage(Displayed):
    """The linear first stage. Robust statistics use the clusters of the fit."""

    _design: Design
    _plan: Plan
    _moments: Moments

    def _by_endog(self, values: Floats | list[float], name: str) -> pd.Series:
        return pd.Series(values, list(self._design.endog.names), name=name)

    def _by_instrument(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, [*self._design.instruments.names], [*self._design.endog.names])

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, instruments × endogenous regressors."""
        return self._by_instrument(self._moments.to_params @ self._moments.explained.T)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The robust standard errors of `params`."""
        matrix, covariances = self._moments.to_params, self._moments.covariances
        return self._by_instrument(np.sqrt(((matrix @ covariances) * matrix).sum(axis=-1)).T)

    @property
    def f_statistic(self) -> pd.Series:
        """The robust F of the excluded instruments, by endogenous regressor."""
        return self._by_endog([test.fvalue for test in self._tests], "f_statistic")

    @property
    @public
    def classical_f(self) -> pd.Series:
        """The F of the excluded instruments under independent, homoskedastic errors."""
        moments = self._moments
        values = (moments.explained**2).mean(axis=1) * moments.dof / np.diag(moments.residual)
        return self._by_endog(values, "classical_f")

    @property
    @public
    def conditional_f(self) -> pd.Series:
        """The classical F of Sanderson and Windmeijer, given the other endogenous regressors."""
        return self._by_endog(self._moments.conditional_f(), "conditional_f")

    @property
    def partial_rsquared(self) -> pd.Series:
        """The share of each regressor, net of the exogenous ones, that the instruments explain."""
        explained = (self._moments.explained**2).sum(axis=1)
        values = explained / (explained + np.diag(self._moments.residual))
        return self._by_endog(values, "partial_rsquared")

    @property
    @public
    def cragg_donald(self) -> float:
        """The minimum-eigenvalue F of Cragg and Donald."""
        moments = self._moments
        gram, count = moments.explained @ moments.explained.T, moments.explained.shape[1]
        return strength.cragg_donald(gram, moments.residual, count, moments.dof)

    @lazy
    def _tests(self) -> list[WaldTest]:
        return self._moments.tests(self._plan.df)

    def _overview(self) -> tuple[Grid, list[str]]:
        """Return the table of strength, and the reason for any NaN in it."""
        table = {"Robust F": self.f_statistic, "Classical F": self.classical_f}
        if len(self._design.endog) > 1:
            table |= {"Conditional F": self.conditional_f, "Cragg-Donald": self.cragg_donald}
        table["Partial R2, %"] = 100 * self.partial_rsquared
        reason = "The robust F is NaN: its covariance is singular, as with too few clusters."
        notes = [reason] if self.f_statistic.isna().any() else []
        return frame_grid("First stage", pd.DataFrame(table), 2), notes

    @property
    def summary(self) -> Summary:
        """The coefficients and the strength of the instruments."""
        overview, notes = self._overview()
        tables = [first_stage_grid(self.params, self.std_errors, self._plan.df), overview]
        clusters = self._design.clusters
        covariance = f"clustered by {clusters.name}" if clusters else "robust"
        facts = [("Observations", f"{self._design.nobs:,}"), ("Covariance", covariance)]
        return Summary("TSLS first stage", facts, tables, notes)


def hansen_j(fit: TwoStage, plan: Plan) -> WaldTest:
    """Return the criterion of two-step efficient GMM, whose first step is `fit`."""
    name, null = "Hansen's J", "all instruments identify the same coefficients"
    excluded, df = fit.excluded, len(fit.excluded) - len(fit.endog)
    if df == 0:
        return WaldTest(name, null, np.nan, 0, reason="the model is not over-identified")
    if plan.n_clusters <= len(excluded):
        return WaldTest(name, null, np.nan, df, reason="it needs more clusters than instruments")
    # The criterion is the Wald statistic of the moments that the regressors cannot fit.
    unfit = np.linalg.qr(fit.explained.T, mode="complete")[0][:, len(fit.endog) :].T
    totals = unfit @ plan.totals(excluded * fit.residuals)
    return wald(name, null, totals.sum(axis=1), totals @ totals.T, None)


def instrument_effects(fit: TwoStage, plan: Plan, names: tuple[str, ...]) -> pd.DataFrame:
    """Return each instrument's own IV estimate, with the others left out, and its weight."""
    outcome, regressor = fit.net_of_exog(fit.outcome), fit.net_of_exog(fit.endog[0])
    instruments = fit.net_of_exog(fit.instruments)
    covariances = instruments @ regressor
    estimates = instruments @ outcome / covariances
    variances = [
        plan.sandwich((instrument * (outcome - slope * regressor) / covariance)[None]).item()
        for instrument, slope, covariance in zip(instruments, estimates, covariances, strict=True)
    ]
    weights = fit.first.inverse[fit.n_exog :, fit.n_exog :] @ fit.explained[0] * covariances
    table = tidy(pd.Index(names, name="instrument"), estimates, np.sqrt(variances), plan.df)
    return table.assign(weight=weights / weights.sum())
