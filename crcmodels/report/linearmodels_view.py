"""Our results in the shape that ``linearmodels.iv.compare`` checks for."""

from __future__ import annotations

import operator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import pandas as pd
from linearmodels.iv.results import IVResults, OLSResults
from linearmodels.shared.hypotheses import InvalidTestStatistic

from crcmodels.exceptions import OptionError
from crcmodels.report.column import Column

_SUMS_OF_SQUARES = ("rsquared", "rsquared_adj", "total_ss", "model_ss", "resid_ss", "s2")


class LinearmodelsView(OLSResults):
    """Answers with our numbers. What an estimator does not define, such as PCIV's R², is NaN."""

    def __init__(self, results: Any) -> None:
        self._ours = results

    @cached_property
    def _column(self) -> Column:
        return self._ours.__column__()

    @property
    def _method(self) -> str:
        """What ``linearmodels.iv.compare`` prints as the estimator."""
        return self._column.estimator

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("to_linearmodels"), (self._ours,)

    @property
    def model(self) -> Any:
        """Our model, or just the names if it does not hold its data as linearmodels' do."""
        if hasattr(type(self._ours.model), "dependent"):
            return self._ours.model
        return SimpleNamespace(
            dependent=SimpleNamespace(cols=[self._column.outcome]),
            instruments=SimpleNamespace(cols=list(self._column.instruments)),
        )

    @property
    def cov_estimator(self) -> str:
        """The kind of covariance."""
        return self._column.covariance

    @property
    def fitted_values(self) -> pd.DataFrame:
        """The fitted values, as linearmodels' frame."""
        return self._ours.fitted_values.to_frame()

    def predict(
        self,
        exog: Any = None,
        endog: Any = None,
        *,
        data: Any = None,
        fitted: bool = True,
        idiosyncratic: bool = False,
        missing: bool = False,
    ) -> pd.DataFrame:
        """Predict as linearmodels does. Columns of regressors need a model with common slopes."""
        ours = self._ours
        if hasattr(type(ours), "idiosyncratic"):
            options = {"fitted": fitted, "idiosyncratic": idiosyncratic, "missing": missing}
            return ours.predict(data, endog, exog=exog, **options)
        if endog is not None:
            raise OptionError(f"{self._method} predicts from one frame of variables. Pass data=.")
        if data is not None or exog is not None:
            frame = ours.predict(data, exog=exog).to_frame()
            return frame if missing else frame.dropna()
        if missing or not (fitted or idiosyncratic):
            raise OptionError(
                "Without data=, pass fitted=True or idiosyncratic=True, and not missing=True. To "
                "get a value for every row, pass the model's frame as data=."
            )
        return pd.concat([ours.fitted_values] * fitted + [ours.resids] * idiosyncratic, axis=1)

    def __getattr__(self, name: str) -> Any:
        # With instruments, linearmodels' results have a first stage and further tests.
        theirs = not name.startswith("_") and name in dir(IVResults)
        if theirs and self._column.instruments and hasattr(type(self._ours), name):
            return getattr(self._ours, name)
        raise AttributeError(f"These results have no {name!r}.")

    def _answer(self, name: str) -> Any:
        ours = self._ours
        if hasattr(type(ours), name):
            return getattr(ours, name)
        return {
            **dict.fromkeys(_SUMS_OF_SQUARES, float("nan")),
            "f_statistic": InvalidTestStatistic("It is not defined for this estimator."),
            "method": self._method,
            "kappa": None,
            "df_model": len(self._column.table),
            "has_constant": "Intercept" in self._column.table.index or bool(self._column.effects),
            "cov_config": {"debiased": ours.debiased},
            "idiosyncratic": ours.resids,
            "wresids": ours.resids.rename("weighted residual"),
        }.get(name)


for _name in set(dir(OLSResults)) - set(vars(LinearmodelsView)):
    if not _name.startswith("_"):
        setattr(LinearmodelsView, _name, property(operator.methodcaller("_answer", _name)))
