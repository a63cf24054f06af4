"""The results of PCIV."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import flag, lazy, public
from crcmodels._storage import stored
from crcmodels.design.blocks import Block
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import NotEstimableWarning, OptionError
from crcmodels.inference.contract import Estimator
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.ratio_sets import set_in_words
from crcmodels.inference.tidy import confidence_level
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.fixed_effects import HausmanTest
from crcmodels.models.panel.results import PanelResults
from crcmodels.models.panel.roster import Roster, units_of
from crcmodels.models.pciv import cautions, cce, core, draws, plots
from crcmodels.models.pciv.first_stage import PCIVFirstStage
from crcmodels.models.pciv.fitting import Coefficients, fit_fields
from crcmodels.models.pciv.long_run import LongRun
from crcmodels.models.pciv.screening import on_instruments, own_names, panel_of
from crcmodels.models.pciv.selection import Selection
from crcmodels.models.pciv.strength import Strength
from crcmodels.models.pciv.unit_fit import unit_fit
from crcmodels.models.pciv.weak_iv import CorrectedSlopes, why_no_interval
from crcmodels.numerics.types import Bools, Floats
from crcmodels.report.column import Column
from crcmodels.report.grid import Figure, Grid
from crcmodels.report.summary import Summary, coefficient_grid, frame_grid, names_in_brief

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_CORRECTION = "the correction cannot be computed, or there is a single cluster"


@stored("PCIVResults")
@dataclass(frozen=True, eq=False, repr=False)
class PCIVResults(PanelResults):
    """A fit of `PCIV`. `params` holds the averages across units, then the common coefficients."""

    _estimator_name = "PCIV"

    _coefficients: Coefficients

    @property
    def bias_correction(self) -> bool:
        """Whether `params` are corrected for small-sample bias."""
        return self._coefficients.method.corrected

    @lazy
    def first_stage(self) -> PCIVFirstStage:
        """The first stage, on average and in each unit. The correction does not change it."""
        fit, chosen = self._instrumented("first stage"), self._coefficients.chosen
        return PCIVFirstStage(self._design, self._plan, fit.shares, chosen, Strength.of(fit))

    @lazy
    def reduced_form(self) -> PCIVResults:
        """Results of the outcome on the instruments, with the same sample and covariance."""
        if not len(self._design.endog):
            raise self._no_instruments("reduced form")
        roster = self._roster(Note("This is the reduced form: the outcome on the instruments."))
        roster.design = on_instruments(roster.design, roster.design.outcome)
        chosen = self._coefficients.chosen
        return PCIVResults(**fit_fields(self._origin, roster, self._plan, False, chosen))

    @public
    def weak_iv_interval(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Return a confidence set for the average slope that holds however weak the instrument is.

        It always belongs to the bias-corrected estimate, and uses the analytic covariance with
        the clusters of the fit. It needs one endogenous regressor and one instrument.

        Returns
        -------
        list of (lower, upper)
            One interval; or, if the pooled first stage is insignificant, two rays or the whole
            line.
        """
        level = confidence_level(level, None, None)
        if reason := why_no_interval(self._design):
            raise OptionError(f"There is no weak-instrument-robust interval: {reason}.")
        announce(cautions.robust_interval(self._design))
        pairs = self._corrected.interval(self._plan, level)
        if np.isnan(pairs).any():
            announce([Note(f"weak_iv_interval is NaN: {_NO_CORRECTION}.", NotEstimableWarning)])
        return pairs

    @public
    def late(
        self, min_f: float = 10, *, sign: str | None = None, refit: bool = True
    ) -> PCIVResults:
        """Return results for the units whose first-stage F is above `min_f`.

        This changes whose average is estimated, and is no cure for bias: choosing units by their
        own data pulls the estimate towards OLS. That bias is estimated, and warned of. Inference
        takes the chosen set of units as given.

        Parameters
        ----------
        min_f
            The threshold. With several endogenous regressors it applies to the least of a unit's
            conditional F statistics.
        sign
            "positive" or "negative" also asks for that sign of the instrument's coefficient,
            which separates compliers from defiers.
        refit
            Whether to estimate everything again on the chosen units, as the paper does. If not,
            the common coefficients still come from all units, and only the average changes.
        """
        fit, refit = self._instrumented("first stage"), flag("refit", refit)
        late = Selection.of(self._design, fit, self._plan, self._coefficients.chosen, min_f, sign)
        roster = self._roster(late.remark(self.n_units, refit))
        roster.exclude(~late.chosen, f"does not have {late.reason}", remove=refit)
        chosen, corrected = None if refit else late.chosen, self.bias_correction
        return PCIVResults(**fit_fields(self._origin, roster, self._plan, corrected, chosen, late))

    @public
    def long_run(self, term: str) -> pd.DataFrame:
        """Return a tidy table of the average long-run effect of a regressor.

        In each unit, that is the sum of the slopes on `term` and its lags, over one less the sum
        of the slopes on lags of the outcome. Those slopes may be the unit's own or common. After
        the half-panel jackknife, it is the effect itself that is jackknifed.
        """
        design, fitted, panel = self._design, self._coefficients, self._panel
        term = self._term(term, [name for name in self.params.index if name != "Intercept"])
        effect = LongRun.of(design, panel, term)
        method, slopes = fitted.method, (fitted.unit_params, fitted.common_params)
        notes = effect.cautions(design, method, panel, *slopes)
        return self._tabulate(effect.estimator(method, panel), pd.Index([term]), notes)

    @public
    def hausman(self) -> HausmanTest:
        """Test that this fit and fixed-effects IV, on the same sample, estimate the same slopes.

        The covariance of the difference is always analytic, with the clusters of the fit. A bias
        of this fit counts as a difference, so test the corrected one.
        """
        announce(cautions.hausman(self._design))
        return super().hausman()

    @public
    def plot_first_stage(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw each unit's first-stage F in order, on a log scale."""
        unit_f = self.first_stage.conditional_f
        return plots.first_stage(ax, unit_f[self._term(term, list(unit_f))])

    @public
    def plot_first_stage_params(
        self, ax: Axes | None = None, *, term: str | None = None, instrument: str | None = None
    ) -> Axes:
        """Draw each unit's coefficient of `instrument` in order, ± 1.96 of its standard error.

        This is Figure 3 of Bates and Kim. By default it shows the first instrument, in the first
        stage of the first endogenous `term`.
        """
        first = self.first_stage
        term = self._term(term, self._design.endog.names)
        instrument = self._term(instrument, self._design.instruments.names)
        values, std_errors = (
            t[term, instrument] for t in (first.unit_params, first.unit_std_errors)
        )
        average, label = first.params[term][instrument], f"Effect of {instrument} on {term}"
        return plots.first_stage_params(ax, values, std_errors, average, label)

    @public
    def plot_late(
        self, ax: Axes | None = None, *, term: str | None = None, refit: bool = True
    ) -> Axes:
        """Draw `late` as its threshold rises to 20, and on until a quarter of the units remain.

        The intervals are analytic, whatever the covariance of the fit. Hollow points mark the fits
        that warn of the bias of their selection.
        """
        term, unit_f = self._slope(term), self.first_stage.conditional_f.min(axis=1)
        analytic = replace(self, _plan=replace(self._plan, cov_type="analytic"))
        late = partial(analytic.late, refit=flag("refit", refit))
        return plots.late(ax, late, unit_f, self.tidy().loc[term])

    @property
    def _panel(self) -> core.Panel:
        return replace(panel_of(self._design), weights=self._coefficients.shares)

    @lazy
    def _fit(self) -> core.Fit:
        """The paper's fit, whether or not `params` are corrected."""
        return core.Fit(self._panel)

    @lazy
    def _corrected(self) -> CorrectedSlopes:
        return CorrectedSlopes.of(self._panel)

    @property
    def _unit_slopes(self) -> UnitSlopes:
        fitted = self._coefficients
        return UnitSlopes(fitted.unit_params, fitted.own, fitted.shares, fitted.chosen)

    @lazy
    def _unit_fit(self) -> UnitFit:
        method = self._coefficients.method
        fit = method.fit(self._panel) if method.corrected else self._fit
        return unit_fit(self._design, method, fit)

    def _weak_units(self) -> Bools | None:
        if not len(self._design.endog):
            return None
        return ~(Strength.of(self._fit).conditional_f().min(axis=0) >= WEAK_F)

    def _instrumented(self, what: str) -> core.Fit:
        if not len(self._design.endog):
            raise self._no_instruments(what)
        return self._fit

    def _no_instruments(self, what: str) -> OptionError:
        return OptionError(
            f"This model has no instruments, so it has no {what}. Write the "
            "endogenous regressors as [x ~ z]."
        )

    def _roster(self, remark: Note) -> Roster:
        """Start from this fit's sample. Its notes on the data stay, but do not warn again."""
        notes = [note.quiet() for note in self._design.notes if note.lasting]
        return Roster(replace(self._design, notes=(remark, *notes)), self._dropped)

    def _estimator(self) -> Estimator:
        fitted = self._coefficients
        return draws.estimator(fitted.method, self._panel, fitted.own, fitted.common)

    def _from_scratch(self) -> Estimator:
        fitted, design = self._coefficients, self._design
        if not cce.mean_names(design):
            return self._estimator()
        parts = fitted.method, self._panel, fitted.own, fitted.common
        return partial(cce.from_scratch, design, *parts)

    def _predict(self, data: NewData) -> Floats:
        design, fitted, bound = self._design, self._coefficients, data.bound
        variables = data.variables(instruments=not len(design.endog))
        if cce.mean_names(design):
            variables = Block.stacked(variables, cce.means_for(data, design))
        codes = data.codes(bound.unit or (), units_of(design).levels)
        own = np.where(codes >= 0, fitted.unit_params[:, codes], np.nan)
        slopes = own_names(design)[design.intercept :]
        values = linear_combination(variables, slopes, own[design.intercept :])
        values += linear_combination(variables, design.exog.names, fitted.common_params)
        values += own[0] if design.intercept else 0
        return values + data.effects(design.effects, fitted.levels)

    def __column__(self, level: float = 0.95) -> Column:
        column, design = super().__column__(level), self._design
        if not design.unit_in_bar and design.intercept:
            column = replace(column, effects=(units_of(design).name, *column.effects))
        variants = ["CCE"] * bool(cce.mean_names(design)) + ["corrected"] * self.bias_correction
        column = replace(column, estimator=", ".join(["PCIV", *variants]), n_units=self.n_units)
        if not len(design.endog):
            return column
        first = self.first_stage
        column = replace(column, hotelling=first.hotelling.to_dict())
        if self.bias_correction:
            return replace(
                column,
                first_stage_f=first.pooled_f.to_dict(),
                first_stage_kind="Pooled first-stage F",
            )
        kind = "First-stage F of the average"
        return replace(column, first_stage_f=first.f_statistic.to_dict(), first_stage_kind=kind)

    def _summary(self) -> Summary:
        design, table, count = self._design, self.tidy(), len(self._coefficients.own)
        sections = {
            "Averages across units": table.iloc[:count],
            "Common to all units": table.iloc[count:],
        }
        tables, notes = [coefficient_grid(sections, self._plan.df)], list(self.notes)
        absorbed = [labels.name for labels in design.effects]
        means = cce.mean_names(design)
        absorbed += [f"unit slopes on {n}" for n in design.absorbed_slopes if n not in means]
        absorbed += ["unit slopes on the period means (CCE)"] * bool(means)
        facts = [self._units_fact(), ("Absorbed", ", ".join(absorbed) or "none")]
        title = "PCIV: mean-group estimator" + ", half-panel jackknife" * self.bias_correction
        first_stage: list[Grid] = []
        if len(design.endog):
            title = "PCIV: per-cluster instrumental variables"
            title += ", bias-corrected" * self.bias_correction
            facts.append(("Instruments", names_in_brief(design.instruments.names)))
            grids, remarks = self._correction_overview()
            first = self.first_stage.summary
            tables, first_stage = [*tables, *grids], [first.tables[-1]]
            notes += [*remarks, *first.notes]
        grids, remarks = self._slope_overview()
        return Summary(
            title, self._facts(*facts), [*tables, *grids, *first_stage], [*notes, *remarks]
        )

    def _correction_overview(self) -> tuple[list[Grid], list[str]]:
        """Return the corrected slopes with their robust interval, and why anything is missing."""
        reason = why_no_interval(self._design)
        remarks = [f"There is no weak-instrument-robust interval: {reason}."] if reason else []
        if reason and self.bias_correction:
            return [], remarks
        table = self._corrected.table(self._design, self._plan)
        if table.isna().any(axis=None):
            remarks.append(f"The bias-corrected figures are NaN: {_NO_CORRECTION}.")
        grid = frame_grid("Bias-corrected", table)
        if reason:
            return [grid], remarks
        remarks += [note.text for note in cautions.robust_interval(self._design)]
        header, row = grid.header, grid.rows[0]
        if self.bias_correction:
            header, row = ["Robust to a weak instrument"], row[:1]
        label = "95% interval" if self.bias_correction else "Weak-IV-robust 95% interval"
        interval = Figure(set_in_words(self._corrected.interval(self._plan, 0.95)))
        return [Grid([*header, label], [[[*row, interval]]])], remarks
