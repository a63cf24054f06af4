"""Our results in the shape that ``linearmodels.iv.compare`` checks for."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import InvalidTestStatistic

from crcmodels.report.column import Column

_FORWARDED = ["params", "std_errors", "tstats", "pvalues", "cov", "cov_type", "debiased", "nobs"]
_FORWARDED += ["df_resid", "resids", "conf_int", "wald_test", "summary"]


class LinearmodelsView(OLSResults):
    """Answers with our numbers. What our estimators do not define, such as R², is NaN."""

    def __init__(self, results: Any, column: Column) -> None:
        self._ours = results
        self._method, self._cov_estimator = column.estimator, column.covariance
        self._r2 = float("nan")
        self._f_statistic = InvalidTestStatistic("It is not defined for this estimator.")
        self.model = SimpleNamespace(
            dependent=SimpleNamespace(cols=[column.outcome]),
            instruments=SimpleNamespace(cols=list(column.instruments)),
        )

    @property
    def cov_estimator(self) -> str:
        """The kind of covariance."""
        return self._cov_estimator

    @property
    def rsquared_adj(self) -> float:
        """Not defined."""
        return self._r2


def _forward(name: str) -> property:
    return property(lambda self: getattr(self._ours, name))


for _name in _FORWARDED:
    setattr(LinearmodelsView, _name, _forward(_name))
