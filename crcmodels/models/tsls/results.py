"""The results of TSLS."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, public
from crcmodels._storage import stored
from crcmodels.exceptions import OptionError
from crcmodels.inference.hypotheses import WaldTest
from crcmodels.inference.ratio_sets import set_in_words
from crcmodels.inference.tidy import confidence_level
from crcmodels.models.tsls import cautions
from crcmodels.models.tsls.covariances import DRISCOLL_KRAAY, nested_dummies, nested_effects
from crcmodels.models.tsls.first_stage import TSLSFirstStage
from crcmodels.models.tsls.instruments import AndersonRubin, hansen_j, instrument_effects
from crcmodels.models.tsls.regression_results import RegressionResults
from crcmodels.models.tsls.screening import pooled_of
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid, names_in_brief

LEE = "multiple-LATEs-robust"


class _NoFirstStageError(OptionError, AttributeError):
    """Lets ``hasattr(results, "first_stage")`` tell 2SLS from OLS, as it does in linearmodels."""


@stored("TSLSResults")
@dataclass(frozen=True, eq=False, repr=False)
class TSLSResults(RegressionResults):
    """A fit of `TSLS`. It has every attribute of linearmodels' ``IVResults``."""

    _estimator_name = "2SLS"

    @property
    def conventional_std_errors(self) -> pd.Series:
        """The usual robust, clustered or kernel standard errors, which assume one common effect."""
        return pd.Series(self._details.conventional.copy(), self.model.exog_names, name="stderr")

    @property
    def bootstrap_pvalues(self) -> pd.Series:
        """Bootstrap-t p-values, which agree with ``conf_int(method="studentized")``.

        Each is twice the share of the draws' t statistics beyond the sample's, on its nearer side.
        The sample counts as a draw, so none is below 2 / (reps + 1).
        """
        if self.cov_type != "bootstrap":
            raise OptionError("bootstrap_pvalues needs draws. Fit with cov_type='bootstrap'.")
        draws, std_errors = self._studentized
        statistics = self.params / std_errors
        beyond = np.minimum((draws >= statistics).sum(), (draws <= statistics).sum())
        pvalues = (2 * (beyond + 1) / (draws.count() + 1)).clip(upper=1)
        return pvalues.where(self.std_errors.notna()).rename("pvalue")

    @property
    def first_stage(self) -> TSLSFirstStage:
        """The linear first stage and the strength of the instruments."""
        if self._details.moments is None:
            raise _NoFirstStageError(
                "This is OLS, which has no first stage. Write [x ~ z] for 2SLS."
            )
        return TSLSFirstStage(self._design, self._plan, self._details.moments, self._origin)

    @property
    def j_stat(self) -> WaldTest:
        """Hansen's J. It rejects invalid instruments, but also valid ones with unequal LATEs."""
        return self._instrument_tests[0]

    @public
    def weak_iv_interval(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Return the Anderson-Rubin confidence set, which covers however weak the instruments are.

        It needs one endogenous regressor, takes any number of instruments, and uses the clusters or
        the kernel of the fit, with a small-sample correction of its own. With several instruments
        it assumes that all identify one effect.

        Returns
        -------
        list of (lower, upper)
            One interval if the instruments are strong. Weak ones give infinite ends, and ones that
            disagree give an empty list, with a warning.
        """
        pairs, notes = self._weak_iv_set(confidence_level(level, None, None))
        announce(notes)
        return pairs

    def _weak_iv_set(self, level: float) -> tuple[list[tuple[float, float]], list[Note]]:
        (j_stat, test), moments = self._instrument_tests, self._details.moments
        if test is None or moments is None:
            raise OptionError(
                "weak_iv_interval needs exactly one endogenous regressor, and this model has "
                f"{len(self._design.endog) or 'none'}. Use conf_int()."
            )
        return test.interval(level, j_stat, moments.least_f().item())

    @lazy
    def _instrument_tests(self) -> tuple[WaldTest, AndersonRubin | None]:
        fit, plan, test = self._fit, self._plan, None
        if len(fit.endog) == 1:
            nested = nested_effects(self._design, fit.absorber.rank) + nested_dummies(self._design)
            test = AndersonRubin.of(fit, plan, self._first_dof, nested)
        return hansen_j(fit, plan), test

    @property
    @public
    def instrument_effects(self) -> pd.DataFrame:
        """A tidy table of each instrument's own IV estimate, with its ``weight`` in 2SLS.

        ``estimate`` leaves the other instruments out. For a level of a categorical instrument,
        that compares the level with all other levels pooled, which is seldom a LATE. Such rows
        show it again as ``vs_other_levels``, beside ``vs_base_level`` and its standard error: the
        LATE of moving from the base level to this one. ``weight`` averages either to 2SLS.
        """
        if len(self._design.endog) != 1:
            raise OptionError("instrument_effects needs exactly one endogenous regressor.")
        names = self._design.instruments.names
        return instrument_effects(self._fit, self._plan, names, self._first_dof)

    @property
    def sargan(self) -> Any:
        """Sargan's test of overidentification, for independent and homoskedastic errors."""
        return self._classical("sargan", "j_stat")

    @property
    def basmann(self) -> Any:
        """Basmann's version of `sargan`, which counts the coefficients."""
        return self._classical("basmann", "j_stat")

    @property
    def basmann_f(self) -> Any:
        """Basmann's F test of overidentification, from the κ of LIML."""
        return self._classical("basmann_f", "j_stat")

    @property
    def anderson_rubin(self) -> Any:
        """Anderson and Rubin's test of overidentification; not that of `weak_iv_interval`."""
        return self._classical("anderson_rubin", "j_stat")

    @property
    def wooldridge_overid(self) -> Any:
        """Wooldridge's score test of overidentification, for independent errors."""
        return self._classical("wooldridge_overid", "j_stat")

    @public
    def durbin(self, variables: str | list[str] | None = None) -> Any:
        """Test that `variables`, by default all endogenous regressors, are exogenous, by χ²."""
        return self._classical("durbin", "wooldridge_regression", variables)

    @public
    def wu_hausman(self, variables: str | list[str] | None = None) -> Any:
        """Test what `durbin` does, by F. Both assume independent and homoskedastic errors."""
        return self._classical("wu_hausman", "wooldridge_regression", variables)

    @property
    def wooldridge_score(self) -> Any:
        """Wooldridge's score test of exogeneity, for independent errors."""
        return self._classical("wooldridge_score", "wooldridge_regression")

    @property
    @public
    def wooldridge_regression(self) -> Any:
        """Wooldridge's regression test of exogeneity, with the clusters or kernel of the fit."""
        return self._specification_tests.run("wooldridge_regression")

    @public
    def _classical(self, name: str, remedy: str, variables: Any = None) -> Any:
        if variables is not None:
            several = isinstance(variables, list | tuple) and len(variables)
            terms = (
                self._term(v, self._design.endog.names)
                for v in (variables if several else [variables])
            )
            variables = list(dict.fromkeys(terms))
        test = self._specification_tests.run(name, variables)
        if not np.isnan(test.stat):
            announce(cautions.classical_test(self._design, self._plan, self.df_resid, name, remedy))
        return test

    @lazy
    def _specification_tests(self) -> Any:
        from crcmodels.models.tsls.specification_tests import SpecificationTests

        return SpecificationTests(self._fit, self._plan, self._design.endog.names, self.df_resid)

    @property
    def _fit(self) -> TwoStage:
        return TwoStage(pooled_of(self._design))

    @property
    def _first_dof(self) -> int:
        return self.df_resid + len(self._design.endog) - len(self._design.instruments)

    @property
    def _robust_to_lates(self) -> bool:
        return self.cov_type in ("analytic", DRISCOLL_KRAAY)

    def __column__(self, level: float = 0.95) -> Column:
        column, design = super().__column__(level), self._design
        if not len(design.endog):
            return column
        differs = self._robust_to_lates and len(design.instruments) > len(design.endog)
        return replace(
            column,
            estimator="FEIV" if design.absorbed else "2SLS",
            covariance=f"{column.covariance} (Lee)" if differs else column.covariance,
            first_stage_f=self.first_stage.f_statistic.to_dict(),
        )

    def _summary(self) -> Summary:
        design, lee = self._design, self._robust_to_lates
        if not len(design.endog):
            return super()._summary()
        title = "TSLS: two-stage least squares"
        if self._details.propensity_score:
            title = "TSLS: IV with a logit propensity score"
        elif design.extras is not None:
            title = "TSLS: GMM with a given weight matrix"
        facts = [("Endogenous", names_in_brief(design.endog.names))]
        facts.append(("Instruments", names_in_brief(design.instruments.names)))
        first = self.first_stage.summary
        notes = [*self.notes, *first.notes]
        if len(design.instruments) > len(design.endog):
            facts.append(("Hansen's J", self.j_stat.outcome))
        if len(design.endog) == 1 and self.cov_type != "none":
            pairs, remarks = self._weak_iv_set(0.95)
            facts.append(("Weak-IV-robust", f"95% interval {set_in_words(pairs)}"))
            notes += [note.text for note in remarks]
        differs = len(design.instruments) > len(design.endog) or self._details.propensity_score
        extra = self.conventional_std_errors.rename("Conventional") if lee and differs else None
        tables = [coefficient_grid({"": self.tidy()}, self._plan.df, extra), first.tables[-1]]
        return Summary(title, self._head(*facts, covariance=LEE * lee), tables, notes)
