"""The results of TSLS."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from crcmodels._options import lazy, public
from crcmodels._storage import stored
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import OptionError
from crcmodels.inference.contract import Estimator
from crcmodels.inference.hypotheses import WaldTest
from crcmodels.models.base_results import Results
from crcmodels.models.tsls import core, diagnostics, scores
from crcmodels.models.tsls.diagnostics import Moments, TSLSFirstStage
from crcmodels.models.tsls.screening import pooled_of
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats, Ints
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid, names_in_brief

LEE = "multiple-LATEs-robust"


@stored("tsls.Details")
@dataclass(frozen=True)
class Details:
    """What a pooled fit keeps beside its estimates.

    Attributes
    ----------
    order
        The position of each of ``params`` among intercept, exogenous and endogenous regressors.
    coefficients, levels
        Those coefficients, and the values of all absorbed levels in turn.
    """

    order: Ints
    coefficients: Floats
    levels: Floats
    conventional: Floats
    df_resid: int
    moments: Moments | None
    propensity_score: bool


@stored("TSLSResults")
@dataclass(frozen=True, eq=False, repr=False)
class TSLSResults(Results):
    """A fit of `TSLS`."""

    _estimator_name = "2SLS"

    _details: Details

    @property
    def df_resid(self) -> int:
        """The number of rows less that of coefficients, absorbed ones included."""
        return self._details.df_resid

    @property
    def conventional_std_errors(self) -> pd.Series:
        """The usual robust or clustered standard errors, which assume one common effect."""
        return pd.Series(self._details.conventional.copy(), self.model.exog_names, name="stderr")

    @property
    def first_stage(self) -> TSLSFirstStage:
        """The linear first stage and the strength of the instruments."""
        if self._details.moments is None:
            raise OptionError("This is OLS, which has no first stage. Write [x ~ z] for 2SLS.")
        return TSLSFirstStage(self._design, self._plan, self._details.moments)

    @lazy
    def j_stat(self) -> WaldTest:
        """Hansen's J. It rejects invalid instruments, but also valid ones with unequal LATEs."""
        return diagnostics.hansen_j(self._fit, self._plan)

    @property
    @public
    def instrument_effects(self) -> pd.DataFrame:
        """A tidy table of each instrument's own IV estimate, with its ``weight`` in 2SLS."""
        if len(self._design.endog) != 1:
            raise OptionError("instrument_effects needs exactly one endogenous regressor.")
        return diagnostics.instrument_effects(self._fit, self._plan, self._design.instruments.names)

    @property
    def _fit(self) -> TwoStage:
        return TwoStage(pooled_of(self._design))

    def _estimator(self) -> Estimator:
        extras, details = self._design.extras, self._details
        columns = None if extras is None else extras.values
        problem = core.Problem(pooled_of(self._design), columns, details.propensity_score)
        return partial(scores.estimate, problem, details.order)

    def _predict(self, data: NewData) -> Floats:
        design, details = self._design, self._details
        names = [*design.exog.names, *design.endog.names]
        intercept, slopes = np.split(details.coefficients, [len(details.coefficients) - len(names)])
        values = linear_combination(data.variables(), names, slopes) + intercept.sum()
        return values + data.effects(design.absorbed, details.levels)

    @property
    def _robust_to_lates(self) -> bool:
        return self.cov_type == "analytic" and len(self._design.endog) > 0

    def __column__(self, level: float = 0.95) -> Column:
        column, design = super().__column__(level), self._design
        if not len(design.endog):
            return replace(column, estimator="FE" if design.absorbed else "OLS")
        differs = self._robust_to_lates and len(design.instruments) > len(design.endog)
        return replace(
            column,
            estimator="FEIV" if design.absorbed else "2SLS",
            covariance=f"{column.covariance} (Lee)" if differs else column.covariance,
            first_stage_f=self.first_stage.f_statistic.to_dict(),
        )

    def _summary(self) -> Summary:
        design, notes = self._design, list(self.notes)
        extra = self.conventional_std_errors.rename("Conventional")
        grid = coefficient_grid(
            {"": self.tidy()}, self._plan.df, extra if self._robust_to_lates else None
        )
        tables = [grid]
        facts = [("Units", f"{design.unit.size:,} ({design.unit.name})")] if design.unit else []
        facts.append(("Absorbed", names_in_brief([labels.name for labels in design.absorbed])))
        title = "TSLS: ordinary least squares"
        if len(design.endog):
            title = "TSLS: two-stage least squares"
            if self._details.propensity_score:
                title = "TSLS: IV with a logit propensity score"
            elif design.extras is not None:
                title = "TSLS: GMM with a given weight matrix"
            facts.append(("Endogenous", names_in_brief(design.endog.names)))
            facts.append(("Instruments", names_in_brief(design.instruments.names)))
            if len(design.instruments) > len(design.endog):
                facts.append(("Hansen's J", self.j_stat.outcome))
            first = self.first_stage.summary
            tables.append(first.tables[-1])
            notes += first.notes
        plain = "robust" if self.cov_type == "analytic" else ""
        head = self._facts(*facts, covariance=LEE if self._robust_to_lates else plain)
        return Summary(title, head, tables, notes)
