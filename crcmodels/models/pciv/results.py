"""The results of PCIV."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note
from crcmodels._options import flag, lazy, number, one_of, public
from crcmodels._storage import stored
from crcmodels.design.blocks import Block
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.design.unit_traits import unit_traits
from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.contract import Estimator
from crcmodels.models.base_model import callers_namespace
from crcmodels.models.panel import plots as unit_plots
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.fixed_effects import FixedEffects, HausmanTest, hausman
from crcmodels.models.panel.results import PanelResults
from crcmodels.models.panel.roster import Roster, units_of
from crcmodels.models.pciv import averages, core, draws, plots, scores
from crcmodels.models.pciv.corrected import CorrectedFit
from crcmodels.models.pciv.first_stage import PCIVFirstStage
from crcmodels.models.pciv.fitting import Coefficients, fit_fields
from crcmodels.models.pciv.screening import own_names, panel_of
from crcmodels.models.pciv.strength import Strength
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid, frame_grid, names_in_brief

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("PCIVResults")
@dataclass(frozen=True, eq=False, repr=False)
class PCIVResults(PanelResults):
    """A fit of `PCIV`. `params` holds the averages across units, then the common coefficients."""

    _estimator_name = "PCIV"

    _coefficients: Coefficients

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients."""
        return self._by_unit(self._coefficients.unit_params[self._coefficients.own])

    @property
    def unit_std_errors(self) -> pd.DataFrame:
        """Classical standard errors of `unit_params`.

        They treat the common coefficients and effects as known, and errors as independent.
        """
        return self._by_unit(self._coefficients.unit_std_errors[self._coefficients.own])

    @property
    def unit_weights(self) -> pd.Series:
        """Each unit's share of the average."""
        shares = self._coefficients.shares[self._coefficients.chosen]
        return pd.Series(shares, self._units, name="weight")

    @lazy
    def first_stage(self) -> PCIVFirstStage:
        """The first stage, on average and in each unit."""
        fit, chosen = self._fit, self._coefficients.chosen
        if fit.first is None:
            raise self._no_instruments("first stage")
        return PCIVFirstStage(self._design, self._plan, fit.shares, chosen, Strength.of(fit))

    @lazy
    def reduced_form(self) -> PCIVResults:
        """Results of the outcome on the instruments, with the same sample and covariance."""
        design = self._design
        if not len(design.endog):
            raise self._no_instruments("reduced form")
        roster = self._roster(Note("This is the reduced form: the outcome on the instruments."))
        roster.design = replace(
            roster.design,
            varying=Block.stacked(design.varying, design.instruments),
            endog=design.endog.select([]),
            instruments=design.instruments.select([]),
        )
        return self._refit(roster, self._coefficients.chosen)

    @public
    def late(
        self, min_f: float = 10, *, sign: str | None = None, refit: bool = True
    ) -> PCIVResults:
        """Return results for the units whose first-stage F is above `min_f`.

        Inference takes the chosen set of units as given.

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
        chosen, reason = self._strong(number("min_f", min_f, 0), sign)
        if np.count_nonzero(self._coefficients.shares[chosen]) < 2:
            raise IdentificationError(
                f"Fewer than two units with any weight have {reason}. Lower min_f or drop sign=; "
                "first_stage.unit_f lists the statistics."
            )
        kept = f"{chosen.sum():,} of {self.n_units:,} units"
        roster = self._roster(Note(f"This is a LATE: the average over the {kept} with {reason}."))
        roster.exclude(~chosen, f"does not have {reason}", remove=flag("refit", refit))
        return self._refit(roster, None if refit else chosen)

    @property
    def implicit_weights(self) -> pd.Series | pd.DataFrame:
        """The weight that fixed-effects IV gives each unit. It can be negative.

        A Series; with several endogenous regressors, a frame with a column for each. The model's
        weights, if any, weight the rows of fixed-effects IV, as they would in `TSLS`.
        """
        table = self._implicit[self._focus]
        return table.squeeze(axis=1).copy()

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """The spread of each slope across units, weighted as the average is.

        ``sd_net`` takes the mean squared `unit_std_errors` out of the variance. ``correlation``
        is with `implicit_weights`: it is what separates fixed-effects IV from the average.
        """
        slopes, shares = self.unit_params[self._slope_names], self.unit_weights
        x, y = (frame - shares @ frame for frame in (slopes, self._implicit))
        correlation = shares @ (x * y) / np.sqrt((shares @ x**2) * (shares @ y**2))
        return self._spread().assign(correlation=correlation)

    @public
    def mechanisms(self, traits: Any, *, term: str | None = None, data: Any = None) -> pd.DataFrame:
        """Regress the unit slopes on traits of the units, and return a tidy table.

        The units are weighted as in the average. The standard errors include the error in the
        common coefficients.

        Parameters
        ----------
        traits
            Terms such as ``"urbanization + C(region)"``, a list of them, or a Series or frame.
            A trait that varies within a unit is averaged there.
        term
            The slope to explain. By default the endogenous ones, or else all; with several, the
            table is indexed by (term, trait).
        data
            A frame that holds the traits and the unit, if the model's data do not.
        """
        terms = self._focus if term is None else [self._term(term, self._slope_names)]
        bound, names = self._origin.bound, own_names(self._design)
        block, notes = unit_traits(bound, self._design, traits, data, callers_namespace())
        weights = self._coefficients.shares * ~np.isnan(block.values).any(axis=0)
        panel, own = replace(self._panel, weights=weights), np.array([*map(names.index, terms)])
        estimator = partial(
            averages.mechanisms, self._coefficients.method, panel, own, np.nan_to_num(block.values)
        )
        index = pd.MultiIndex.from_product([terms, block.names], names=["term", "trait"])
        try:
            return self._tabulate(estimator, index if len(terms) > 1 else index.droplevel(), notes)
        except IdentificationError:
            raise IdentificationError(
                f"The traits {', '.join(block.names[1:])} are constant or collinear across the "
                "units. Use fewer traits, each of which differs between units."
            ) from None

    @public
    def hausman(self) -> HausmanTest:
        """Test that PCIV and fixed-effects IV on the same sample estimate the same slopes.

        The covariance of the difference is always analytic, with the clusters of the fit.
        """
        pciv = averages.average(self._final, self._slopes, True)
        return hausman(self._slope_names, pciv, self._fixed_effects.estimate(), self._plan)

    @public
    def plot_unit_slopes(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the unit slopes in order, each ± 1.96 of its `unit_std_errors`."""
        term = self._slope(term)
        return unit_plots.slopes(
            ax, self.unit_params[term], self.unit_std_errors[term], self.params[term]
        )

    @public
    def plot_heterogeneity(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the unit slopes against each unit's share of the first-stage variation."""
        term = self._slope(term)
        return unit_plots.heterogeneity(
            ax, self.unit_params[term], self._implicit[term], self.params[term]
        )

    @public
    def plot_weights(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the weight that fixed-effects IV gives each unit against the one that you chose."""
        return unit_plots.weights(ax, self._implicit[self._slope(term)], self.unit_weights)

    @public
    def plot_first_stage(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw each unit's first-stage F in order, on a log scale."""
        unit_f = self.first_stage.conditional_f
        return plots.first_stage(ax, unit_f[self._term(term, list(unit_f))])

    @public
    def plot_late(
        self, ax: Axes | None = None, *, term: str | None = None, refit: bool = True
    ) -> Axes:
        """Draw `late` as its threshold rises until a quarter of the units remain.

        The intervals are analytic, whatever the covariance of the fit.
        """
        term, unit_f = self._slope(term), self.first_stage.conditional_f.min(axis=1)
        analytic = replace(self, _plan=replace(self._plan, cov_type="analytic"))
        late = partial(analytic.late, refit=flag("refit", refit))
        return plots.late(ax, late, unit_f, self.tidy().loc[term])

    def _slope(self, term: str | None) -> str:
        return self._term(term, list(dict.fromkeys([*self._focus, *self._slope_names])))

    @property
    def _units(self) -> pd.Index:
        return units_of(self._design).levels[self._coefficients.chosen]

    @property
    def _slopes(self) -> Ints:
        own = self._coefficients.own
        return own[own >= self._design.intercept]

    @property
    def _slope_names(self) -> list[str]:
        return [own_names(self._design)[j] for j in self._slopes]

    @property
    def _focus(self) -> list[str]:
        """The slopes that diagnostics are about by default."""
        if not self._slope_names:
            raise OptionError("No regressor has a slope in each unit. Put one in brackets.")
        return list(self._design.endog.names) or self._slope_names

    @property
    def _panel(self) -> core.Panel:
        return replace(panel_of(self._design), weights=self._coefficients.shares)

    @lazy
    def _fit(self) -> core.Fit:
        return core.Fit(self._panel)

    @lazy
    def _final(self) -> core.PanelFit:
        """The fit that `params` come from."""
        method = self._coefficients.method
        return method.fit(self._panel) if method.corrected else self._fit

    @property
    def _unit_slopes(self) -> UnitSlopes:
        fitted = self._coefficients
        return UnitSlopes(fitted.unit_params, fitted.own, fitted.shares, fitted.chosen)

    @lazy
    def _unit_fit(self) -> UnitFit:
        fit, method, fitted = self._final, self._coefficients.method, None
        if isinstance(fit, CorrectedFit):
            fitted = fit.panel.endog - fit.endog + fit.instruments
        elif isinstance(fit, core.Fit) and fit.first is not None:
            fitted = fit.panel.endog - fit.first.solution.residuals
        return UnitFit(
            refit=draws.Refit(method, fit.panel).unit_params,
            propagate=partial(scores.propagate, fit),
            fitted=fitted,
            noise_weights=partial(scores.noise_weights, fit) if method.corrected else None,
        )

    @lazy
    def _fixed_effects(self) -> FixedEffects:
        slopes = self._slopes - self._design.intercept
        weights, chosen = self._design.row_weights, self._coefficients.chosen
        if not chosen.all():
            weights = chosen[units_of(self._design).codes] * (1.0 if weights is None else weights)
        return FixedEffects(self._design, weights, slopes)

    @lazy
    def _implicit(self) -> pd.DataFrame:
        units = units_of(self._design).levels
        weights = self._fixed_effects.implicit_weights().reshape(-1, len(units))
        return pd.DataFrame(weights.T, units, self._slope_names)[self._coefficients.chosen]

    def _by_unit(self, values: Floats) -> pd.DataFrame:
        names = self.model.exog_names[: len(values)]
        return pd.DataFrame(values.T[self._coefficients.chosen], self._units, names)

    def _no_instruments(self, what: str) -> OptionError:
        return OptionError(
            f"This model has no instruments, so it has no {what}. Write the "
            "endogenous regressors as [x ~ z]."
        )

    def _strong(self, min_f: float, sign: str | None) -> tuple[Bools, str]:
        """Flag the units that `late` keeps, and say what they have."""
        if self._fit.first is None:
            raise self._no_instruments("first stage")
        strength = Strength.of(self._fit)
        chosen = self._coefficients.chosen & (strength.conditional_f().min(axis=0) > min_f)
        reason = f"a first-stage F above {min_f:g}"
        if sign is None:
            return chosen, reason
        direction = 1 if one_of("sign", sign, ("positive", "negative")) == "positive" else -1
        if len(self._design.instruments) > 1:
            raise OptionError("sign= needs a single instrument, whose coefficient has one sign.")
        chosen &= direction * strength.unit_params[0, 0] > 0
        return chosen, f"{reason} and a {sign} first stage"

    def _roster(self, remark: Note) -> Roster:
        """Start from this fit's sample. Its notes on the data stay, but do not warn again."""
        notes = [Note(note.text) for note in self._design.notes if note.lasting]
        return Roster(replace(self._design, notes=(remark, *notes)), self._dropped)

    def _refit(self, roster: Roster, chosen: Bools | None) -> PCIVResults:
        return PCIVResults(
            **fit_fields(
                self._origin, roster, self._plan, self._coefficients.method.corrected, chosen
            )
        )

    def _estimator(self) -> Estimator:
        fitted = self._coefficients
        return draws.estimator(fitted.method, self._panel, fitted.own, fitted.common)

    def _predict(self, data: NewData) -> Floats:
        design, fitted, bound = self._design, self._coefficients, data.bound
        variables = data.variables(instruments=not len(design.endog))
        codes = data.codes(bound.unit or (), units_of(design).levels)
        own = np.where(codes >= 0, fitted.unit_params[:, codes], np.nan)
        slopes = own_names(design)[design.intercept :]
        values = linear_combination(variables, slopes, own[design.intercept :])
        values += linear_combination(variables, design.exog.names, fitted.common_params)
        values += own[0] if design.intercept else 0
        return values + data.effects(design.effects, fitted.levels)

    def _spread(self) -> pd.DataFrame:
        slopes, shares = self.unit_params[self._slope_names], self.unit_weights
        # With equal weights, the divisor makes this the usual variance with n − 1.
        variance = shares @ (slopes - shares @ slopes) ** 2 / (1 - shares @ shares or np.nan)
        noise = shares @ self.unit_std_errors[self._slope_names] ** 2
        table = {
            "mean": shares @ slopes,
            "sd": np.sqrt(variance),
            "sd_net": np.sqrt((variance - noise).clip(lower=0)),
            "min": slopes.min(),
            "median": slopes.median(),
            "max": slopes.max(),
        }
        return pd.DataFrame(table)

    def __column__(self, level: float = 0.95) -> Column:
        column, design = super().__column__(level), self._design
        if not design.unit_in_bar and design.intercept:
            column = replace(column, effects=(units_of(design).name, *column.effects))
        column = replace(column, n_units=self.n_units)
        if not len(design.endog):
            return column
        first = self.first_stage
        return replace(
            column, first_stage_f=first.f_statistic.to_dict(), hotelling=first.hotelling.to_dict()
        )

    def _summary(self) -> Summary:
        design, table, count = self._design, self.tidy(), len(self._coefficients.own)
        sections = {
            "Averages across units": table.iloc[:count],
            "Common to all units": table.iloc[count:],
        }
        tables, notes = [coefficient_grid(sections, self._plan.df)], list(self.notes)
        if self._slope_names:
            headings = ["Std. dev.", "Net of noise", "Least", "Median", "Greatest"]
            spread = self._spread().drop(columns="mean").set_axis(headings, axis=1)
            tables.append(frame_grid("Unit slopes", spread))
            if design.effects or len(design.exog):
                notes.append("The noise in a unit's slope treats the common part as known.")
        facts = [self._units_fact()]
        facts.append(("Absorbed", ", ".join(e.name for e in design.effects) or "none"))
        title = "PCIV: mean-group estimator"
        if len(design.endog):
            title = "PCIV: per-cluster instrumental variables"
            facts.append(("Instruments", names_in_brief(design.instruments.names)))
            first = self.first_stage.summary
            tables.append(first.tables[-1])
            notes += first.notes
        return Summary(title, self._facts(*facts), tables, notes)
