"""The first stage of PCIV, as users see it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, public, whole_number
from crcmodels._storage import TRANSIENT, stored
from crcmodels.data.calendar import in_time_order
from crcmodels.design.blocks import Design
from crcmodels.exceptions import OptionError
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.models.panel.contract import UnitSlopes
from crcmodels.models.panel.layout import Layout
from crcmodels.models.panel.noise import Noise
from crcmodels.models.panel.roster import units_of
from crcmodels.models.pciv.averages import Method
from crcmodels.models.pciv.core import Fit
from crcmodels.models.pciv.corrected import PooledFirstStage
from crcmodels.models.pciv.scores import pooled_coefficients
from crcmodels.models.pciv.screening import on_instruments, panel_of
from crcmodels.models.pciv.strength import Strength, hotelling, wald_f
from crcmodels.models.pciv.unit_fit import unit_fit
from crcmodels.numerics.types import Bools, Floats
from crcmodels.report.grid import Grid
from crcmodels.report.summary import Displayed, Summary, first_stage_grid, frame_grid


@stored("PCIVFirstStage")
@dataclass(frozen=True, eq=False, repr=False)
class PCIVFirstStage(Displayed):
    """How the instruments move the endogenous regressors, on average and in each unit.

    Standard errors are always analytic, with the clusters of the fit.
    """

    _design: Design
    _plan: Plan
    _shares: Floats
    _chosen: Bools
    _at_hand: Strength | None = field(default=None, metadata=TRANSIENT)

    @lazy
    def _strength(self) -> Strength:
        return self._at_hand or Strength.of(Fit(panel_of(self._design)))

    @lazy
    def _averages(self) -> list[Estimate]:
        return self._strength.average(self._shares)

    @lazy
    def _covariances(self) -> list[Floats]:
        missing = np.nan if self._plan.n_clusters < 2 else 1
        return [missing * self._plan.sandwich(average.influence) for average in self._averages]

    def _by_instrument(self, columns: list[Floats]) -> pd.DataFrame:
        names = list(self._design.instruments.names), list(self._design.endog.names)
        return pd.DataFrame(np.column_stack(columns), *names)

    def _by_unit(self, values: Floats, columns: pd.Index | None = None) -> pd.DataFrame:
        columns = pd.Index(self._design.endog.names) if columns is None else columns
        units = units_of(self._design).levels[self._chosen]
        return pd.DataFrame(values.T[self._chosen], units, columns)

    @property
    def params(self) -> pd.DataFrame:
        """The average coefficients, instruments × endogenous regressors."""
        return self._by_instrument([average.params for average in self._averages])

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_instrument([np.sqrt(np.diag(cov)) for cov in self._covariances])

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients, with columns (endogenous, instrument)."""
        names = self._design.endog.names, self._design.instruments.names
        columns = pd.MultiIndex.from_product(names, names=["endogenous", "instrument"])
        return self._by_unit(self._strength.unit_params.reshape(len(columns), -1), columns)

    @property
    def unit_std_errors(self) -> pd.DataFrame:
        """Standard errors of `unit_params`, allowing for serial correlation and shared error."""
        values, notes = self._unit_errors
        announce(notes)
        return self._by_unit(values, self.unit_params.columns)

    @lazy
    def _unit_errors(self) -> tuple[Floats, list[Note]]:
        """Treat each regressor's first stage as a mean-group fit on the instruments."""
        values, notes, levels = [], [], units_of(self._design).levels
        for name in self._design.endog.names:
            design = on_instruments(self._design, self._design.endog.select([name]))
            fit = Fit(replace(panel_of(design), weights=self._shares))
            rows = np.arange(self._strength.n_exogenous, fit.n_exogenous)
            slopes = UnitSlopes(fit.unit_params, rows, fit.shares, self._chosen)
            layout = Layout(design, design.exog.values, design.absorbed_slopes)
            noise = Noise(layout, slopes, unit_fit(design, Method(), fit), fit.residuals)
            values.append(np.sqrt(noise.own + noise.shared(self._plan)))
            notes = noise.gaps("unit_std_errors", levels) or layout.order_notes()
        return np.concatenate(values), notes

    @property
    @public
    def unit_f(self) -> pd.DataFrame:
        """The classical F of the excluded instruments, units × endogenous regressors.

        It takes errors as independent and the common part as known, so an irrelevant instrument
        can put it far above 10.
        """
        return self._by_unit(self._strength.classical_f())

    @property
    @public
    def conditional_f(self) -> pd.DataFrame:
        """The Sanderson-Windmeijer F in each unit: `unit_f` with one endogenous regressor."""
        return self._by_unit(self._strength.conditional_f())

    @property
    @public
    def robust_f(self) -> pd.DataFrame:
        """The heteroskedasticity-robust (HC1) F in each unit."""
        no_lags = np.zeros(len(self._shares), dtype=int)
        return self._by_unit(self._strength.robust_f(np.arange(self._design.nobs), no_lags))

    @public
    def hac_f(self, lags: int | None = None) -> pd.DataFrame:
        """Return the Newey-West F in each unit, by default with 4 (T/100)^(2/9) lags."""
        if self._design.period is None:
            raise OptionError(
                "hac_f needs the period. Name it second after the bar, or pass time= to the model."
            )
        times = in_time_order(self._design.period, "hac_f").codes
        sizes = np.bincount(units_of(self._design).codes)
        rule = 4 * (sizes / 100) ** (2 / 9) if lags is None else whole_number("lags", lags, 0)
        return self._by_unit(self._strength.robust_f(times, (rule + 0 * sizes).astype(int)))

    @property
    def _tests(self) -> list[WaldTest]:
        null = "the average coefficients of the instruments are zero"
        pairs = zip(self._averages, self._covariances, strict=True)
        return [wald("First stage", null, e.params, cov, self._plan.df) for e, cov in pairs]

    @property
    def f_statistic(self) -> pd.Series:
        """The Wald F of `params`, by endogenous regressor."""
        values = [test.fvalue for test in self._tests]
        return pd.Series(values, list(self._design.endog.names), name="f_statistic")

    @property
    def pooled_f(self) -> pd.Series:
        """The Wald F of a first stage common to all units, which the correction uses."""
        return pd.Series(self._pooled_f, list(self._design.endog.names), name="pooled_f")

    @lazy
    def _pooled_f(self) -> list[float]:
        pooled = pooled_coefficients(PooledFirstStage(panel_of(self._design)))
        return [wald_f(coefficients, self._plan) for coefficients in pooled]

    @property
    @public
    def hotelling(self) -> pd.Series:
        """n · mean(F)² / var(F) of `unit_f`, which Bates and Kim print as the first-stage F.

        It is no test of strength: with one irrelevant instrument it is about n/2.
        """
        values = hotelling(self.unit_f.to_numpy().T)
        return pd.Series(values, list(self._design.endog.names), name="hotelling")

    def _overview(self) -> tuple[Grid, list[str]]:
        """Return the table of strength, and the reason for any NaN in it."""
        unit_f = self.conditional_f
        table = {
            "Wald F": self.f_statistic,
            "Pooled F": self.pooled_f,
            "Hotelling": self.hotelling,
            "Median unit F": unit_f.median(),
            "Least": unit_f.min(),
            f"Units with F<{WEAK_F}": (unit_f < WEAK_F).sum(),
        }
        notes = [
            f"The first-stage Wald F is {test.outcome}." for test in self._tests if test.reason
        ]
        if self.pooled_f.isna().any():
            notes.append("The pooled F is NaN: it needs more clusters than instruments.")
        irrelevant = len(unit_f) * len(self._design.instruments) / 2
        notes.append(
            "Judge the instruments by the Wald F (of the units' average first stage) and the "
            "pooled F (of the one that the correction uses). Irrelevant instruments make these "
            f"about 1, yet can give large unit F's and a Hotelling statistic of {irrelevant:,.0f}."
        )
        if self.hotelling.isna().any():
            notes.append(
                "The Hotelling statistic is NaN: it needs several finite unit F statistics."
            )
        if unit_f.shape[1] > 1:
            notes.append("Unit F statistics are conditional (Sanderson-Windmeijer).")
        return frame_grid("First stage", pd.DataFrame(table), 2), list(dict.fromkeys(notes))

    @property
    def summary(self) -> Summary:
        """The average coefficients and the strength of the instruments."""
        overview, notes = self._overview()
        facts = [
            ("Units", f"{self._chosen.sum():,} ({units_of(self._design).name})"),
            ("Covariance", f"analytic, {self._plan.n_clusters:,} clusters"),
        ]
        tables = [first_stage_grid(self.params, self.std_errors, self._plan.df), overview]
        return Summary("PCIV first stage: averages across units", facts, tables, notes)
