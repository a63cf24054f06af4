"""The first stage of 2SLS, under our names and linearmodels'."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, public
from crcmodels._storage import stored
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import CRCWarning, NotEstimableWarning, OptionError
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import Origin
from crcmodels.models.tsls.covariances import in_words
from crcmodels.models.tsls.fitting import fit_design
from crcmodels.models.tsls.moments import Moments
from crcmodels.models.tsls.regression_results import RegressionResults
from crcmodels.models.tsls.screening import pooled_of
from crcmodels.numerics import strength
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats
from crcmodels.report.summary import Displayed, Summary, first_stage_grid, frame_grid


@stored("TSLSFirstStage")
@dataclass(frozen=True, eq=False, repr=False)
class TSLSFirstStage(Displayed):
    """The linear first stage. Robust statistics use the clusters or the kernel of the fit."""

    _design: Design
    _plan: Plan
    _moments: Moments
    _origin: Origin | None = None

    def _by_endog(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, list(self._design.endog.names), name=name)

    def _by_instrument(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, [*self._design.instruments.names], [*self._design.endog.names])

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, instruments × endogenous regressors."""
        return self._by_instrument(self._moments.to_params @ self._moments.explained.T)

    @property
    @public
    def std_errors(self) -> pd.DataFrame:
        """The robust standard errors of `params`."""
        matrix, covariances = self._moments.to_params, self._moments.covariances
        return self._by_instrument(np.sqrt(((matrix @ covariances) * matrix).sum(axis=-1)).T)

    @property
    @public
    def f_statistic(self) -> pd.Series:
        """The robust F of the excluded instruments, by endogenous regressor."""
        return self._by_endog(self._moments.robust_f(), "f_statistic")

    @property
    @public
    def effective_f(self) -> pd.Series:
        """The effective F of Montiel Olea and Pflueger, for one endogenous regressor.

        It measures the bias of 2SLS under heteroskedasticity and clustering, where the robust F
        can be large though the bias is too. With one instrument the two are equal.
        """
        if len(self._design.endog) > 1:
            text = "effective_f is NaN: it needs one endogenous regressor. Use conditional_f."
            announce([Note(text, NotEstimableWarning)])
        return self._by_endog(self._moments.effective_f(), "effective_f")

    @property
    @public
    def classical_f(self) -> pd.Series:
        """The F of the excluded instruments under independent, homoskedastic errors."""
        return self._by_endog(self._moments.classical_f(), "classical_f")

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
        """The minimum-eigenvalue F of Cragg and Donald, also as `cragg_donald_f`."""
        moments = self._moments
        return strength.cragg_donald(moments.gram, moments.residual, moments.count, moments.dof)

    cragg_donald_f = cragg_donald

    @property
    def kleibergen_paap(self) -> Any:
        """Kleibergen and Paap's rk LM test that the model is not identified."""
        return self._rank_tests[0]

    @property
    def kleibergen_paap_f(self) -> float:
        """Kleibergen and Paap's rk Wald F, the robust counterpart of `cragg_donald`."""
        return self._rank_tests[1]

    @lazy
    def _rank_tests(self) -> tuple[Any, float]:
        from crcmodels.models.tsls.specification_tests import kleibergen_paap

        return kleibergen_paap(TwoStage(pooled_of(self._design)), self._plan, self._moments.dof)

    @property
    def individual(self) -> dict[str, RegressionResults]:
        """The regression of each endogenous regressor on all exogenous variables, by name."""
        return dict(self._regressions)

    @lazy
    def _regressions(self) -> dict[str, RegressionResults]:
        design, plan, origin = self._design, self._plan, self._kept_origin
        plan = plan if plan.uses_scores else replace(plan, cov_type="analytic")
        none, names = design.endog.select([]), origin.model.exog_names
        exog = Block.stacked(design.exog, design.instruments)
        right = replace(design, exog=exog, endog=none, instruments=none, extras=None, notes=())
        # The intercept keeps its name and its place.
        at = [j for j, name in enumerate(names) if name not in (*exog.names, *design.endog.names)]
        constant = (names[at[0] - 1] if at[0] else None, names[at[0]]) if at else (None, "")
        regressions = {}
        for name in design.endog.names:
            alone = replace(right, outcome=design.endog.select([name]))
            # The fit has warned of its clusters already. The notes stay in each summary.
            with warnings.catch_warnings(action="ignore", category=CRCWarning):
                regressions[name] = RegressionResults(**fit_design(origin, alone, plan, constant))
        return regressions

    @property
    @public
    def diagnostics(self) -> pd.DataFrame:
        """linearmodels' table of strength. Its ``f.stat`` is a χ² unless ``f.dist`` says F."""
        from crcmodels.models.tsls.specification_tests import as_theirs

        fits = self._regressions.values()
        tests = [as_theirs(self._exclusion_test(fit)) for fit in fits]
        columns = {
            "rsquared": [fit.rsquared for fit in fits],
            "partial.rsquared": self.partial_rsquared,
            "shea.rsquared": self._moments.shea_rsquared(),
            "f.stat": [test.stat for test in tests],
            "f.pval": [test.pval for test in tests],
            "f.dist": [test.dist_name for test in tests],
        }
        return pd.DataFrame(columns, list(self._design.endog.names))

    def _exclusion_test(self, fit: RegressionResults) -> WaldTest:
        names = list(self._design.instruments.names)
        params, cov = fit.params[names].to_numpy(), fit.cov.loc[names, names].to_numpy()
        return wald("", "", params, cov, fit.df_resid if fit.cov_type == "unadjusted" else None)

    @property
    def _kept_origin(self) -> Origin:
        if self._origin is None:
            raise OptionError(
                "This first stage was stored by an earlier release, without its model. Take it "
                "afresh from its results, as results.first_stage."
            )
        return self._origin

    dep = property(lambda self: self._data("dependent"), doc="The outcome, as linearmodels' data.")
    exog = property(lambda self: self._data("exog"), doc="The exogenous regressors, likewise.")
    endog = property(lambda self: self._data("endog"), doc="The endogenous regressors, likewise.")
    instr = property(lambda self: self._data("instruments"), doc="The instruments, likewise.")
    weights = property(lambda self: self._data("weights"), doc="The weights, likewise.")

    def _data(self, role: str) -> Any:
        return getattr(self._kept_origin.model, role)

    @property
    def summary(self) -> Summary:
        """The coefficients and the strength of the instruments."""
        table = {"Robust F": self.f_statistic, "Classical F": self.classical_f}
        if len(self._design.endog) > 1:
            table |= {"Conditional F": self.conditional_f, "Cragg-Donald": self.cragg_donald}
        elif len(self._design.instruments) > 1:
            table["Effective F"] = self.effective_f
        table["Partial R2, %"] = 100 * self.partial_rsquared
        reason = "The robust F is NaN: its covariance is singular, as with too few clusters."
        notes = [reason] if self.f_statistic.isna().any() else []
        tables = [
            first_stage_grid(self.params, self.std_errors, self._plan.df),
            frame_grid("First stage", pd.DataFrame(table), 2),
        ]
        clusters = self._design.clusters
        covariance = f"clustered by {clusters.name}" if clusters else "robust"
        covariance = in_words(self._plan, self._design) or covariance
        facts = [("Observations", f"{self._design.nobs:,}"), ("Covariance", covariance)]
        return Summary("TSLS first stage", facts, tables, notes)
