"""What all results share, under both linearmodels' and statsmodels' names."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, one_of, public
from crcmodels.data.frames import Source
from crcmodels.design.blocks import Design
from crcmodels.design.new_data import NewData
from crcmodels.exceptions import (
    CollinearityWarning,
    IdentificationError,
    OptionError,
)
from crcmodels.formula.terms import as_spelt
from crcmodels.inference.contract import Estimator
from crcmodels.inference.covariance import Inference, infer
from crcmodels.inference.hypotheses import FTest, TTest, WaldTest, combine, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.resampling import replicate
from crcmodels.inference.restrictions import describe, restrictions
from crcmodels.inference.tidy import confidence_level, tidy
from crcmodels.models.base_model import Model, Origin
from crcmodels.numerics.types import Floats
from crcmodels.report.column import Column, Reportable
from crcmodels.report.summary import Displayed, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Results(Reportable, Displayed):
    """Base class of all results. They are immutable: every table that they hand out is a copy."""

    _estimator_name: ClassVar[str]

    _origin: Origin
    _design: Design
    _plan: Plan
    # Its leading estimates are `params`; a subclass may keep more behind them.
    _inference: Inference
    _residuals: Floats

    @abstractmethod
    def _estimator(self) -> Estimator:
        """Return the estimator, whose leading estimates are `params`."""

    @abstractmethod
    def _predict(self, data: NewData) -> Floats:
        """Predict the outcome."""

    @abstractmethod
    def _summary(self) -> Summary:
        """Build the summary."""

    @property
    def model(self) -> Model:
        """The model, whose ``endog_names`` and ``exog_names`` label the outcome and `params`."""
        return self._origin.model

    @public
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a tidy table of `params`, with intervals at `level`."""
        names = pd.Index(self.model.exog_names)
        return self._kept(names, slice(len(names)), confidence_level(level, None, None))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self.tidy()["estimate"].rename("parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, also as `bse`."""
        return self.tidy()["std_error"].rename("stderr")

    @property
    def tstats(self) -> pd.Series:
        """The t statistics, also as `tvalues`."""
        return self.tidy()["statistic"].rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: from t if `debiased`, else from the normal."""
        return self.tidy()["pvalue"]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        names = self.model.exog_names
        return pd.DataFrame(self._inference.cov[: len(names), : len(names)].copy(), names, names)

    def cov_params(self) -> pd.DataFrame:
        """Return `cov`, as statsmodels does."""
        return self.cov

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._plan.cov_type

    @property
    def debiased(self) -> bool:
        """Whether the small-sample factor and t tests are used, also as `use_t`."""
        return self._plan.debiased

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def n_clusters(self) -> int:
        """The number of clusters: else of units, else of rows."""
        return self._plan.n_clusters

    @property
    def df_resid(self) -> int:
        """The number of clusters that have any weight, less one."""
        return self._plan.informative - 1

    @property
    def resids(self) -> pd.Series:
        """The outcome less `fitted_values`, for the rows used; also as `resid`."""
        return self._by_row(self._residuals, "residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The fit at the actual regressors, effects included; also as `fittedvalues`."""
        return self._by_row(self._design.outcome.values[0] - self._residuals, "fitted_values")

    bse, tvalues, use_t, resid, fittedvalues = std_errors, tstats, debiased, resids, fitted_values

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and remarks of the fit, which the summary repeats."""
        return tuple(note.text for note in self._design.notes)

    @property
    def summary(self) -> Summary:
        """The summary. ``summary`` and ``summary()`` are the same."""
        return self._cached_summary

    @lazy
    def _cached_summary(self) -> Summary:
        return self._summary()

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The estimates in each bootstrap draw, NaN where one failed; None without a bootstrap."""
        names, draws = self.model.exog_names, self._inference.draws
        if draws is None or self.cov_type != "bootstrap":
            return None
        return pd.DataFrame(draws[:, : len(names)].copy(), columns=names).rename_axis("draw")

    @property
    def n_failed(self) -> int:
        """The number of bootstrap or jackknife replications that missed some estimate."""
        draws, known = self._inference.draws, self.params.notna().to_numpy()
        return 0 if draws is None else int(np.isnan(draws[:, : len(known)][:, known]).any(1).sum())

    @public
    def conf_int(
        self,
        level_or_alpha: float | None = None,
        /,
        *,
        level: float | None = None,
        alpha: float | None = None,
        method: str = "normal",
    ) -> pd.DataFrame:
        """Return confidence intervals, 95% by default, in columns ``lower`` and ``upper``.

        Parameters
        ----------
        level_or_alpha
            A value below 0.5 is an `alpha`, any other a `level`.
        level, alpha
            The coverage, or one minus it.
        method
            "normal" uses the standard errors. After a bootstrap, "percentile" uses the quantiles
            of the draws, and "studentized" those of their t statistics, each with its own
            analytic standard error. The first such call runs the draws again.
        """
        level = confidence_level(level_or_alpha, level, alpha)
        if one_of("method", method, ("normal", "percentile", "studentized")) == "normal":
            return self.tidy(level)[["lower", "upper"]]
        draws, tails = self.bootstrap_params, [(1 - level) / 2, (1 + level) / 2]
        if draws is None:
            raise OptionError(f"method={method!r} needs draws. Fit with cov_type='bootstrap'.")
        if method == "percentile":
            limits = draws.quantile(tails)
        else:
            statistics, std_errors = self._studentized
            limits = self.params - statistics.quantile(tails[::-1]) * std_errors
        return limits.T.set_axis(["lower", "upper"], axis=1).where(self.std_errors.notna(), axis=0)

    @lazy
    def _studentized(self) -> tuple[pd.DataFrame, Floats]:
        estimator, names = self._estimator(), self.model.exog_names
        estimate = estimator(None, True)
        draws = replicate(estimator, self._plan, len(estimate.params), studentize=True)
        params, std_errors = np.split(draws, 2, axis=1)
        statistics = ((params - estimate.params) / std_errors)[:, : len(names)]
        own = np.sqrt(np.diag(self._plan.sandwich(estimate.influence[: len(names)])))
        return pd.DataFrame(statistics, columns=names), own

    @public
    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: Any = None
    ) -> WaldTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restriction, value
            R and q in Rθ = q. `restriction` may also be text, as `formula` is.
        formula
            Text such as ``"a = b"`` or ``"a = 0, b + 2 * c = 1"``, or a list of such.
        """
        if (restriction is None) == (formula is None):
            raise OptionError("Give either a formula such as 'a = b', or a restriction matrix.")
        spec = restriction if formula is None else formula
        labels, effect, cov, values = self._restricted(spec, value)
        return wald("Wald test", ", ".join(labels), effect - values, cov, self._plan.df)

    @public
    def f_test(self, r_matrix: Any) -> FTest:
        """Test restrictions as `wald_test` does, but always against the F distribution."""
        test, df = self.wald_test(r_matrix), replace(self._plan, debiased=True).df
        return FTest(**vars(replace(test, name="F test", df_denom=df)))

    @public
    def t_test(self, restriction: Any) -> TTest:
        """Estimate and test linear combinations one by one, such as ``"x + lag(x) = 0"``."""
        labels, effect, cov, values = self._restricted(restriction, None)
        return TTest(tuple(labels), effect, np.sqrt(np.diag(cov)), values, self._plan.df)

    def _restricted(self, spec: Any, value: Any) -> tuple[list[str], Floats, Floats, Floats]:
        names = self.model.exog_names
        matrix, values = restrictions(spec, value, names)
        effect, cov = combine(matrix, self.params.to_numpy(), self.cov.to_numpy())
        return describe(matrix, values, names), effect, cov, values

    @public
    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Predict the outcome in each row of `data`, or return `fitted_values`.

        A row with a missing value is NaN. So, with a warning, is one with a unit or level
        for which the fit has no estimate. `exog` is statsmodels' name for `data`.
        """
        if data is not None and exog is not None:
            raise OptionError("Give the new data once: as data= or as exog=.")
        data = exog if data is None else data
        if data is None:
            return self.fitted_values
        source = Source.of(data)
        new = NewData.of(self._origin.bound, self._design.encoding, source)
        values = self._predict(new)
        if any(note.category is CollinearityWarning for note in self._design.notes):
            values[new.inestimable(self._origin.design)] = np.nan
        new.notes.extend(new.unrepeatable(self._origin.design))
        announce(dict.fromkeys(new.notes))
        return pd.Series(values, index=source.index, name="predictions")

    @public
    def to_linearmodels(self) -> Any:
        """Return an object that ``linearmodels.iv.compare`` accepts."""
        from crcmodels.report.linearmodels_view import LinearmodelsView

        return LinearmodelsView(self)

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self)

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        """Label values of the sample's rows, and put them back in the data's order."""
        order = np.argsort(self._design.rows, kind="stable")
        index = self._origin.bound.source.index[self._design.rows[order]]
        return pd.Series(values[order], index=index, name=name)

    def _kept(self, index: pd.Index, at: slice, level: float = 0.95) -> pd.DataFrame:
        """Return a tidy table of some of the estimates that the fit kept."""
        inference = self._inference
        return tidy(index, inference.params[at], inference.std_errors[at], self._plan.df, level)

    def _tabulate(
        self, estimator: Estimator, index: pd.Index, notes: Iterable[Note] = ()
    ) -> pd.DataFrame:
        """Return a tidy table of further estimates, with the covariance that the fit used."""
        try:
            inference = infer(estimator, self._plan)
        except np.linalg.LinAlgError as error:
            raise IdentificationError(str(error)) from None
        announce([*notes, *inference.failures(list(index))])
        return tidy(index, inference.params, inference.std_errors, self._plan.df)

    def _term(self, term: str | None, choices: Sequence[str]) -> str:
        """Return `term`, or by default the first of `choices`."""
        if term is not None:
            return one_of("term", as_spelt(term, choices), choices)
        return one_of("term", choices[0] if choices else None, choices)

    def __column__(self, level: float = 0.95) -> Column:
        design = self._design
        unit, clusters = design.unit, design.clusters
        # In '| year' with clusters="state", the first name after the bar is no unit.
        if unit and clusters and not clusters.nests(unit):
            unit = None
        plain = "clustered" if clusters else "robust"
        return Column(
            estimator=self._estimator_name,
            outcome=self.model.endog_names,
            table=self.tidy(level),
            nobs=self.nobs,
            covariance=plain if self.cov_type == "analytic" else self.cov_type,
            n_units=unit.size if unit else None,
            effects=tuple(labels.name for labels in design.absorbed),
            instruments=design.instruments.names,
            clusters=clusters.name if clusters else None,
            n_clusters=self.n_clusters if clusters else None,
            cautions=tuple(dict.fromkeys(filter(None, (n.footnote for n in design.notes)))),
        )

    def _facts(self, *own: tuple[str, str], covariance: str = "") -> list[tuple[str, str]]:
        """Return the head of a summary, with the estimator's `own` facts in the middle."""
        design, plan, formula = self._design, self._plan, self.model.formula
        parts = [covariance or self.cov_type]
        if self.cov_type == "none":
            parts = ["none, so standard errors and tests are NaN"]
        else:
            if self.cov_type == "bootstrap":
                failed = f", {self.n_failed:,} failed" if self.n_failed else ""
                parts[0] += f" ({plan.reps:,} draws, seed {plan.seed}{failed})"
            if design.clusters is not None:
                parts.append(f"clustered by {design.clusters.name} ({plan.n_clusters:,})")
            if plan.df is not None:
                parts.append(f"t({plan.df})")
        return [
            ("Formula", formula) if formula else ("Outcome", self.model.endog_names),
            ("Observations", f"{self.nobs:,}"),
            *own,
            ("Weights", design.weights.names[0] if design.weights else "none"),
            ("Covariance", ", ".join(parts)),
        ]
