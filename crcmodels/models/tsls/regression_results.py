"""The results of one linear regression, with or without instruments, under linearmodels' names."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from crcmodels._options import flag, lazy, public
from crcmodels._storage import stored
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import FormulaError, OptionError
from crcmodels.inference.contract import Estimator
from crcmodels.inference.hypotheses import wald
from crcmodels.inference.restrictions import restrictions
from crcmodels.models.base_results import Results
from crcmodels.models.tsls import core, draws
from crcmodels.models.tsls.covariances import DRISCOLL_KRAAY, in_words
from crcmodels.models.tsls.fitting import Details
from crcmodels.models.tsls.like_iv2sls import LikeIV2SLS
from crcmodels.models.tsls.screening import pooled_of
from crcmodels.numerics.types import Floats
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid, names_in_brief


@stored("tsls.RegressionResults")
@dataclass(frozen=True, eq=False, repr=False)
class RegressionResults(Results):
    """A pooled regression: a fit of `TSLS`, or one equation of its first stage."""

    _estimator_name = "OLS"

    _details: Details

    @property
    def model(self) -> LikeIV2SLS:
        """The model, whose data are those of the rows and columns that the fit used."""
        return cast(LikeIV2SLS, self._origin.model)

    @property
    def df_resid(self) -> int:
        """The number of rows less that of coefficients, absorbed ones included."""
        return self._details.df_resid

    @property
    def df_model(self) -> int:
        """The number of coefficients, absorbed ones included."""
        return self.nobs - self.df_resid

    @property
    def has_constant(self) -> bool:
        """Whether there is an intercept, or effects or regressors that add up to one."""
        return self.model.has_constant

    @property
    def method(self) -> str:
        """linearmodels' name for the estimator."""
        return "IV-2SLS" if len(self._design.endog) else "OLS"

    @property
    def kappa(self) -> float:
        """The k of the k-class, which is one."""
        return 1.0

    cov_estimator, idiosyncratic = Results.cov_type, Results.resids

    @property
    def cov_config(self) -> dict[str, Any]:
        """The options with which ``fit(cov_type, **cov_config)`` repeats this covariance."""
        design, plan = self._design, self._plan
        config: dict[str, Any] = {"debiased": plan.debiased, "kappa": 1}
        if ways := [way for way in (design.clusters, design.other_clusters) if way is not None]:
            labels = [way.levels.to_numpy()[way.codes[np.argsort(design.rows)]] for way in ways]
            config["clusters"] = pd.DataFrame(dict(enumerate(labels))).to_numpy().squeeze()
        if plan.kernel is not None:
            config |= {"kernel": plan.kernel, "bandwidth": plan.bandwidth}
        if plan.cov_type == "bootstrap":
            config |= {"reps": plan.reps, "seed": plan.seed}
        return config | ({"extra_df": plan.extra_df} if plan.extra_df else {})

    @property
    def _root(self) -> Floats | None:
        weights = self._design.row_weights
        return None if weights is None else np.sqrt(weights)

    def _weighted(self, values: Floats) -> Floats:
        return values if (root := self._root) is None else values * root

    @property
    def wresids(self) -> pd.Series:
        """The residuals times the root of the weights."""
        return self._by_row(self._weighted(self._residuals), "weighted residual")

    @property
    def resid_ss(self) -> float:
        """The weighted sum of squared residuals."""
        return float(np.square(self._weighted(self._residuals)).sum())

    @lazy
    def total_ss(self) -> float:
        """The weighted sum of squares of the outcome, about its mean if `has_constant`."""
        outcome = self._design.outcome.values[0]
        mean = np.average(outcome, weights=self._design.row_weights) * self.has_constant
        return float(np.square(self._weighted(outcome - mean)).sum())

    @property
    def model_ss(self) -> float:
        """`total_ss` less `resid_ss`."""
        return self.total_ss - self.resid_ss

    @property
    def s2(self) -> float:
        """The variance of the residuals: over `df_resid` if `debiased`, else over `nobs`."""
        return self.resid_ss / (self.df_resid - self._plan.extra_df if self.debiased else self.nobs)

    @property
    def rsquared(self) -> float:
        """R², with absorbed effects counted as regressors. With instruments it can be negative."""
        varies = np.ptp(self._design.outcome.values) or (self.total_ss and not self.has_constant)
        return 1 - self.resid_ss / self.total_ss if varies else np.nan

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for `df_model`."""
        return 1 - (self.nobs - self.has_constant) / self.df_resid * (1 - self.rsquared)

    @lazy
    def rsquared_within(self) -> float:
        """R² of the outcome net of all absorbed effects. Without any, it is `rsquared`."""
        if not self._design.absorbed:
            return self.rsquared
        absorber = pooled_of(self._design).absorber(self._root)
        absorbed, floor = absorber.absorb(self._weighted(self._design.outcome.values))
        within = float(np.square(absorbed.residuals).sum())
        return 1 - self.resid_ss / within if within > floor[0] ** 2 else np.nan

    @property
    @public
    def f_statistic(self) -> Any:
        """The test that all of `params` but the intercept are zero: F if `debiased`, else χ²."""
        from crcmodels.models.tsls.specification_tests import as_theirs

        exog = self._design.exog
        names = [*exog.flagged(np.ptp(exog.values, axis=1) > 0), *self._design.endog.names]
        params, cov = self.params[names].to_numpy(), self.cov.loc[names, names].to_numpy()
        null = "All coefficients but the intercept are zero"
        return as_theirs(wald("Model F-statistic", null, params, cov, self._plan.df))

    @public
    def predict(
        self,
        data: Any = None,
        endog: Any = None,
        *,
        exog: Any = None,
        fitted: bool | None = None,
        idiosyncratic: bool | None = None,
        missing: bool | None = None,
    ) -> Any:
        """Predict the outcome in each row of `data`, or return `fitted_values`.

        The answer is a Series, with NaN where a row misses a value or has a level that the fit did
        not see. With any of the last four arguments, it is linearmodels' DataFrame instead.

        Parameters
        ----------
        data, exog
            A frame of the model's variables, or the columns of the exogenous regressors.
        endog
            The columns of the endogenous regressors, which go with those of `exog`.
        fitted, idiosyncratic
            Without new data: whether to return `fitted_values` (the default), and `resids`.
        missing
            Whether the DataFrame keeps the rows that have no prediction. By default it does not.
        """
        options = {"fitted": fitted, "idiosyncratic": idiosyncratic, "missing": missing}
        given = {name: flag(name, value) for name, value in options.items() if value is not None}
        if data is not None and exog is not None:
            raise OptionError("Give the new data once: as data= or as exog=.")
        data = exog if data is None else data
        if data is None and endog is None and given:
            return self._in_sample(**given)
        if endog is None and not self._holds_regressors(data):
            frame = super().predict(data).to_frame()
        elif self._design.absorbed:
            raise OptionError(
                "Columns of regressors do not say which effects a row has. Pass one frame of the "
                "model's variables and labels as data=."
            )
        else:
            frame = self.model.predict(self.params, exog=data, endog=endog)
        if endog is None and not given:
            return frame.iloc[:, 0]
        return frame if missing else frame.dropna()

    def _holds_regressors(self, data: Any) -> bool:
        """Whether `data` are the columns of a design matrix, not the variables that make it."""
        if isinstance(data, pd.DataFrame):
            # Effects need labels, and these frames are read by name in any case.
            named = list(data.columns) == self.model.exog_names and self.model.formula is not None
            return named and not self._design.absorbed
        return isinstance(data, np.ndarray | pd.Series) or type(data).__name__ == "IVData"

    def _in_sample(
        self, fitted: bool = True, idiosyncratic: bool = False, missing: bool = False
    ) -> pd.DataFrame:
        parts = [self.fitted_values] * fitted + [self.resids] * idiosyncratic
        if not parts:
            raise OptionError("There is nothing to return. Pass fitted=True or idiosyncratic=True.")
        frame, index = pd.concat(parts, axis=1), self._origin.bound.source.index
        if missing:
            frame = frame.set_axis(np.sort(self._design.rows)).reindex(range(len(index)))
        return frame.set_axis(index) if missing else frame

    def _predict(self, data: NewData) -> Floats:
        design, details = self._design, self._details
        names = [*design.exog.names, *design.endog.names]
        intercept, slopes = np.split(details.coefficients, [len(details.coefficients) - len(names)])
        variables = data.variables(instruments=self._is_first_stage)
        values = linear_combination(variables, names, slopes) + intercept.sum()
        values += data.effects(design.absorbed, details.levels)
        return values + (details.trends.predict(data, variables) if details.trends else 0)

    def _restricted(self, spec: Any, value: Any) -> tuple[list[str], Floats, Floats, Floats]:
        try:
            return super()._restricted(spec, value)
        except FormulaError:
            with suppress(FormulaError):
                return super()._restricted(
                    *restrictions(spec, value, self.model.linearmodels_names)
                )
            raise

    def _estimator(self) -> Estimator:
        extras, details = self._design.extras, self._details
        columns = None if extras is None else extras.values
        problem = core.Problem(pooled_of(self._design), columns, details.propensity_score)
        return draws.estimator(problem, details.order, self._plan.clusters)

    @property
    def _is_first_stage(self) -> bool:
        return self._design.outcome.names != self._origin.design.outcome.names

    def __column__(self, level: float = 0.95) -> Column:
        column, design, plan = super().__column__(level), self._design, self._plan
        if design.clusters is not None and design.other_clusters is not None:
            ways = in_words(plan, design).removeprefix("clustered by ")
            column = replace(column, clusters=ways, n_clusters=None)
        if plan.kernel is not None:
            kind = "Driscoll-Kraay" if plan.cov_type == DRISCOLL_KRAAY else "kernel"
            column = replace(column, covariance=kind)
        return replace(column, estimator="FE" if design.absorbed else "OLS")

    def _head(self, *own: tuple[str, str], covariance: str = "") -> list[tuple[str, str]]:
        """Return the facts of the summary, with the model's `own` in the middle."""
        design, plan = self._design, self._plan
        facts = [("Units", f"{design.unit.size:,} ({design.unit.name})")] if design.unit else []
        absorbed = [labels.name for labels in design.absorbed]
        absorbed[1:1] = [f"{absorbed[0]}[{name}]" for name in design.absorbed_slopes]
        facts += [("Absorbed", names_in_brief(absorbed))] if design.unit or absorbed else []
        facts += own
        within = f" ({self.rsquared_within:.4f} within)" if absorbed else ""
        facts.append(("R-squared", f"{self.rsquared:.4f}{within}".replace("nan", "NaN")))
        covariance = covariance or ("robust" if self.cov_type == "analytic" else "")
        head = self._facts(*facts, covariance=covariance)
        if plan.uses_scores and (words := in_words(plan, design)):
            parts = covariance, words, "" if plan.df is None else f"t({plan.df})"
            head[-1] = ("Covariance", ", ".join(filter(None, parts)))
        return [("Outcome", design.outcome.names[0]), *head[1:]] if self._is_first_stage else head

    def _summary(self) -> Summary:
        grid = coefficient_grid({"": self.tidy()}, self._plan.df)
        return Summary("TSLS: ordinary least squares", self._head(), [grid], list(self.notes))
