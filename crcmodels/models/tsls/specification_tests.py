"""linearmodels' tests of a 2SLS fit, as its own test objects.

Net of the effects and the exogenous regressors, every fit is a small model with the same residuals.
linearmodels tests that model, and only the degrees of freedom need mending. It is slow to import,
so this module is imported when a test is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.models.tsls.instruments import EXACT_FIT
from crcmodels.numerics.orthogonal import COLLINEAR, norms, orthogonalize
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats

_TITLES = {
    "sargan": "Sargan's test of overidentification",
    "basmann": "Basmann's test of overidentification",
    "basmann_f": "Basmann's F test of overidentification",
    "anderson_rubin": "Anderson-Rubin test of overidentification",
    "wooldridge_overid": "Wooldridge's score test of overidentification",
    "durbin": "Durbin test of exogeneity",
    "wu_hausman": "Wu-Hausman test of exogeneity",
    "wooldridge_score": "Wooldridge's score test of exogeneity",
    "wooldridge_regression": "Wooldridge's regression test of exogeneity",
}
_SPANNED = "the instruments explain the endogenous regressors, or a combination of them, exactly"
RANK_NULL = "The first-stage coefficients do not have full rank"


def as_theirs(test: WaldTest) -> WaldTestStatistic:
    """Restate one of our tests. Under the F distribution, its ``stat`` is the F statistic."""
    if test.reason is not None:
        return InvalidTestStatistic(f"NaN: {test.reason}.", name=test.name)
    stat = test.stat if test.df_denom is None else test.fvalue
    return WaldTestStatistic(stat, test.null, test.df, test.df_denom, test.name)


class SpecificationTests:
    """The tests of exogeneity and overidentification of a fit that leaves `df_resid`."""

    def __init__(self, fit: TwoStage, plan: Plan, names: Sequence[str], df_resid: int) -> None:
        self._plan, self._names, self._df_resid = plan, list(names), df_resid
        self._rows, self._exact = len(fit.outcome), fit.exact
        self._outcome, self._endog = fit.net_of_exog(fit.outcome), fit.net_of_exog(fit.endog)
        self._instruments, self._errors = fit.excluded.copy(), fit.first_residuals

    @cached_property
    def _peer(self) -> Any:
        endog = pd.DataFrame((self._endog / norms(self._endog)[:, None]).T, columns=self._names)
        model = IV2SLS(self._outcome / norms(self._outcome), None, endog, self._instruments.T)
        return model.fit(cov_type="unadjusted")

    def run(self, name: str, variables: list[str] | None = None) -> WaldTestStatistic:
        """Return the test that linearmodels calls `name`."""
        title = _TITLES[name]
        if reason := self._obstacle(title, variables or self._names):
            return as_theirs(WaldTest(title, "", np.nan, 0, reason=reason))
        if name == "wooldridge_regression":
            return as_theirs(self._control_function(title))
        test = getattr(self._peer, name)
        test = test(variables) if callable(test) else test
        if isinstance(test, InvalidTestStatistic):
            return test
        stat, df_denom = float(test.stat), test.df_denom
        removed = self._rows - self._df_resid - len(self._names)
        if name == "basmann":
            stat *= 1 - removed / (self._rows - len(self._instruments))
        elif df_denom is not None:
            stat, df_denom = stat * (1 - removed / df_denom), df_denom - removed
        return WaldTestStatistic(stat, test.null, test.df, df_denom, title)

    def _obstacle(self, title: str, tested: list[str]) -> str | None:
        if not self._names:
            return "the model has no endogenous regressor"
        if self._exact:
            return EXACT_FIT
        if title.endswith("overidentification"):
            spare = len(self._instruments) - len(self._names)
            return None if spare else "the model is not over-identified"
        at = [self._names.index(name) for name in tested]
        floor = COLLINEAR * norms(self._endog[at])
        return None if orthogonalize(self._errors[at], floor).kept.all() else _SPANNED

    def _control_function(self, title: str) -> WaldTest:
        """Test the first-stage residuals as further regressors, under the fit's covariance."""
        count = len(self._names)
        basis = orthogonalize(np.concatenate([self._endog, self._errors])).basis
        coordinates = basis @ self._outcome
        residuals, df_resid = self._outcome - coordinates @ basis, self._df_resid - count
        cov = regression_cov(self._plan, basis[count:], residuals, df_resid)
        return wald(title, "Endogenous variables are exogenous", coordinates[count:], cov, None)


def regression_cov(plan: Plan, basis: Floats, residuals: Floats, df_resid: int) -> Floats:
    """Return the covariance of the coefficients on an orthonormal `basis`."""
    plan = plan.for_regression(len(residuals), df_resid)
    if plan.cov_type == "unadjusted":
        return np.eye(len(basis)) * (residuals @ residuals) * plan.scale / len(residuals)
    return plan.sandwich(basis * residuals)


def kleibergen_paap(fit: TwoStage, plan: Plan, dof: int) -> tuple[WaldTestStatistic, float]:
    """Return the rk LM test and the rk Wald F of Kleibergen and Paap (2006), as ivreg2 has them.

    Both test the least canonical correlation of the regressors with the instruments.
    """
    endog = orthogonalize(fit.net_of_exog(fit.endog)).basis
    left, _, right = np.linalg.svd(fit.excluded @ endog.T)
    weakest, instruments = right[-1] @ endog, left[:, len(endog) - 1 :].T @ fit.excluded
    errors, gap = weakest - (fit.excluded @ weakest) @ fit.excluded, instruments @ weakest
    score_test, wald_test = (
        wald("Kleibergen-Paap rk LM Test", RANK_NULL, gap, cov, None)
        for cov in (
            regression_cov(replace(plan, debiased=False), instruments, weakest, dof),
            regression_cov(replace(plan, debiased=True, extra_df=0), instruments, errors, dof),
        )
    )
    return as_theirs(score_test), wald_test.stat / len(fit.excluded)
