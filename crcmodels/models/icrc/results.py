"""The results of ICRC."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed
from crcmodels._options import lazy, number, numbers_of, public
from crcmodels._storage import stored
from crcmodels.design.derivatives import derivative, held_fixed
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import IdentificationError, NotEstimableWarning, OptionError
from crcmodels.formula.terms import INTERCEPT
from crcmodels.inference.contract import Estimator
from crcmodels.inference.hypotheses import WaldTest, combine, wald
from crcmodels.inference.tidy import tidy
from crcmodels.models.icrc import plots, scores
from crcmodels.models.icrc.bandwidth import plug_in, trimming
from crcmodels.models.icrc.core import Problem, unit_params
from crcmodels.models.icrc.scores import Gradient
from crcmodels.models.icrc.screening import Setup, Shifts, random_names
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.results import PanelResults
from crcmodels.models.panel.roster import unit_weights, units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Floats
from crcmodels.report.column import Column
from crcmodels.report.plots import sensitivity
from crcmodels.report.summary import Summary, coefficient_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4)
_TRIMS = (0, 0.01, 0.02, 0.04, 0.08, 0.16)
_PERIODS_IN_SUMMARY = 6


@stored("icrc.Details")
@dataclass(frozen=True)
class Details:
    """What a fit keeps beside its estimates. `pilot` is the bandwidth behind a plug-in one."""

    shifts: Shifts
    square: bool
    bandwidth: float
    pilot: float | None
    determinants: Floats
    unit_params: Floats


@stored("ICRCResults")
@dataclass(frozen=True, eq=False, repr=False)
class ICRCResults(PanelResults):
    """A fit of `ICRC`. `params` holds the base period's averages, then the common slopes."""

    _estimator_name = "ICRC"

    _details: Details

    @property
    def bandwidth(self) -> float:
        """The size of determinant up to which a unit is a stayer."""
        return self._details.bandwidth

    @property
    def determinants(self) -> pd.Series:
        """Each unit's det X with as many periods as random coefficients, else its det X'X."""
        return pd.Series(self._details.determinants.copy(), self._units, name="determinant")

    @property
    def n_stayers(self) -> int:
        """The number of stayers, which the average leaves out."""
        return int((np.abs(self._details.determinants) <= self.bandwidth).sum())

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each mover's coefficients in the base period; NaN for stayers."""
        table = pd.DataFrame(self._details.unit_params.T, self._units, random_names(self._design))
        return table.where(self.determinants.abs() > self.bandwidth, axis=0)

    @property
    def period_params(self) -> pd.DataFrame:
        """A tidy table of the average coefficients, indexed by (period, term)."""
        names, periods = random_names(self._design), self._periods
        matrix = np.zeros((len(periods), len(names), len(self._inference.params)))
        matrix[:, :, : len(names)] = np.eye(len(names))
        labels = product(self._details.shifts.periods, self._details.shifts.terms)
        for at, (period, term) in enumerate(labels, len(self.params)):
            if term in names:
                matrix[period, names.index(term), at] = 1
        index = pd.MultiIndex.from_product([periods, names], names=["period", "term"])
        flat = matrix.reshape(len(index), -1)
        values, cov = combine(flat, self._inference.params, self._inference.cov)
        return tidy(index, values, np.sqrt(np.diag(cov)), self._plan.df)

    @property
    def time_effects(self) -> pd.DataFrame:
        """A tidy table of the shifts from the base period, indexed by (period, term)."""
        shifts, at = self._details.shifts, slice(len(self.params), None)
        levels = [self._periods[list(shifts.periods)], list(shifts.terms)]
        index = pd.MultiIndex.from_product(levels, names=["period", "term"])
        return self._kept(index, at)

    @property
    def time_effects_test(self) -> WaldTest:
        """The Wald test that all `time_effects` are zero."""
        at, kept, df = slice(len(self.params), None), self._inference, self._plan.df
        null = "all period effects are zero"
        return wald("Period effects", null, kept.params[at], kept.cov[at, at], df)

    @public
    def average_effect(self, column: str) -> pd.DataFrame:
        """Return, by period, the average derivative of the outcome with respect to a data column.

        It goes through every term that uses the column, such as ``x + np.exp(-x)``.
        """
        design, groups, shifts = self._design, self._setup.groups, self._details.shifts
        slopes = derivative(self._origin.bound, design, column)
        padding = [(int(design.intercept), 0), (0, 0)]
        random = np.pad(slopes.select(design.varying.names).values, padding)
        common, codes = slopes.select(design.exog.names).values, units_of(design).codes
        if design.period is None:
            periods = [Gradient(np.arange(groups.size), groups.mean(random), groups.mean(common))]
        else:
            shifting = np.pad(random[design.intercept :], [(1, 0), (0, 0)])[: len(shifts.terms)]
            periods = []
            for period in range(design.period.size):
                at = np.flatnonzero(design.period.codes == period)
                own = (np.array(shifts.periods) == period)[:, None, None] * shifting[:, at]
                shared = np.concatenate([common[:, at], own.reshape(-1, len(at))])
                periods.append(Gradient(codes[at], random[:, at], shared))
        estimator = partial(scores.average_effects, self._problem, periods)
        notes = held_fixed(self._origin.bound, design, column)
        return self._tabulate(estimator, self._periods.rename("period"), notes)

    @public
    def stayer_effects(self, bandwidth: float | None = None) -> pd.DataFrame:
        """Return the averages of "movers", "stayers" and "all", indexed by (group, term).

        The stayers' is the local linear fit of section 3.2 of the paper, among the units within
        `bandwidth` (by default, the stayers). It is a derivative, so expect it to be noisy.
        """
        if not self._details.square:
            raise OptionError(
                "stayer_effects() is for as many periods as random coefficients. With more, "
                "sensitivity() shows what trimming does."
            )
        width = self.bandwidth if bandwidth is None else number("bandwidth", bandwidth, 0)
        local, notes = self._setup.units.local_system(width), []
        if local is None or not local.regressors.kept.all():
            text = (
                "The stayers' effect is not identified, so it and the mix are NaN: too few units "
                "are near-stayers, whose determinant is small but not zero. A binary regressor has "
                "none; otherwise pass a wider bandwidth=."
            )
            local, notes = None, [Note(text, NotEstimableWarning)]
        levels = [["movers", "stayers", "all"], random_names(self._design)]
        index = pd.MultiIndex.from_product(levels, names=["group", "term"])
        problem = replace(self._problem, correction=None)
        return self._tabulate(partial(scores.stayer_effects, problem, local), index, notes)

    @public
    def sensitivity(self, bandwidths: Sequence[float] | None = None) -> pd.DataFrame:
        """Return a tidy table of `params` by (bandwidth, term), with ``n_stayers``.

        The default runs from a quarter to four times `bandwidth`; with more periods than random
        coefficients, or a bandwidth of zero, it trims from none to 16% of the units. No bias
        correction is applied.
        """
        if bandwidths is not None:
            widths = numbers_of("bandwidths", bandwidths, 0)
        elif self._details.square and self.bandwidth > 0:
            widths = [self.bandwidth * multiple for multiple in _MULTIPLES]
        else:
            widths = [trimming(self._details.determinants, share) for share in _TRIMS]
        problems = {}
        for width in sorted(set(widths)):
            with suppress(IdentificationError):
                problems[width] = self._setup.problem(width)
        if not problems:
            self._setup.problem(widths[0])
        notes = []
        if lost := [float(f"{width:.3g}") for width in sorted(set(widths) - set(problems))]:
            text = f"Left out for having too few stayers or movers: bandwidth {listed(lost)}."
            notes.append(Note(text, NotEstimableWarning))
        names = self.model.exog_names
        index = pd.MultiIndex.from_product([list(problems), names], names=["bandwidth", "term"])
        estimator = partial(scores.over_bandwidths, list(problems.values()), len(names))
        stayers = np.repeat([self._setup.units.stayers(h).sum() for h in problems], len(names))
        return self._tabulate(estimator, index, notes).assign(n_stayers=stayers)

    @public
    def plot_determinants(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution of `determinants`, with the band of stayers."""
        return plots.determinants(ax, self.determinants, self.bandwidth, self._details.square)

    @public
    def plot_sensitivity(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw `sensitivity` for one term, by default the first slope."""
        names = self.model.exog_names
        term = self._term(term, sorted(names, key=lambda name: name == INTERCEPT))
        return sensitivity(ax, self.sensitivity(), term, self.bandwidth)

    @property
    def _periods(self) -> pd.Index:
        period = self._design.period
        return pd.Index(["all"]) if period is None else period.levels

    @lazy
    def _setup(self) -> Setup:
        return Setup(self._design, self._details.shifts)

    @lazy
    def _problem(self) -> Problem:
        problem = self._setup.problem(self.bandwidth)
        if self._details.pilot is None:
            return problem
        pilot = self._setup.problem(self._details.pilot)
        return replace(problem, correction=plug_in(pilot, self._plan))

    @property
    def _unit_slopes(self) -> UnitSlopes:
        movers = np.abs(self._details.determinants) > self.bandwidth
        shares = (
            unit_weights(self._design, Groups.from_codes(units_of(self._design).codes)) * movers
        )
        params = np.where(movers, self._details.unit_params, np.nan)
        return UnitSlopes(
            params, np.arange(len(params)), shares / shares.sum(), np.ones_like(movers)
        )

    @lazy
    def _unit_fit(self) -> UnitFit:
        fit = scores.Averages(self._problem, None, True)
        return UnitFit(partial(unit_params, self._problem), fit.propagate, self._setup.common)

    def _estimator(self) -> Estimator:
        return partial(scores.estimate, self._problem)

    def _predict(self, data: NewData) -> Floats:
        design, shifts, variables = self._design, self._details.shifts, data.variables()
        # An exact stayer has no coefficients of its own.
        known = self._details.determinants != 0
        codes = data.codes(data.bound.unit or (), units_of(design).levels[known])
        own = np.where(codes >= 0, self._details.unit_params[:, known][:, codes], np.nan)
        values = own[0].copy() if design.intercept else np.zeros(len(codes))
        slopes, params = own[design.intercept :], self._inference.params
        if len(shifts):
            table = np.full((len(self._periods) + 1, len(shifts.terms)), np.nan)
            table[shifts.base] = 0
            table[list(shifts.periods)] = params[-len(shifts) :].reshape(-1, len(shifts.terms))
            shift = table[data.codes(data.bound.period or (), self._periods)].T
            values += shift[0]
            slopes[: len(shift) - 1] += shift[1:]
        values += linear_combination(variables, design.varying.names, slopes)
        common = params[len(own) : len(self.params)]
        return values + linear_combination(variables, design.exog.names, common)

    def __column__(self, level: float = 0.95) -> Column:
        design = self._design
        effects = [units_of(design).name] * design.intercept
        effects += [design.period.name] if design.period and len(self._details.shifts) else []
        return replace(super().__column__(level), effects=tuple(effects))

    def _summary(self) -> Summary:
        design, details, table = self._design, self._details, self.tidy()
        size, shifts = len(random_names(design)), details.shifts
        exact = int((details.determinants == 0).sum())
        if not details.square:
            method = "Chamberlain (T > p)" + (", trimmed" if self.n_stayers > exact else "")
        elif self.bandwidth == 0 and len(self._inference.params) == size:
            method = "Mundlak (T = p, untrimmed)"
        else:
            method = "Graham and Powell (T = p)" + ", bias-corrected" * (details.pilot is not None)
        whom, movers_only = "all units", exact or (self.n_stayers and not details.square)
        if movers_only:
            whom = "movers only: it says nothing of the stayers' own slopes"
        elif self.n_stayers:
            whom = "all units, up to a trimming bias that shrinks with the bandwidth"
        stayers = f"{self.n_stayers:,} ({exact:,} exact), at bandwidth {self.bandwidth:.4g}"
        facts = [("Estimator", method), self._units_fact()]
        facts += [("Stayers", stayers), ("Average for", whom)]
        heading = "Averages across movers" if movers_only else "Averages across units"
        sections = {heading: table.iloc[:size], "Common to all units": table.iloc[size:]}
        if len(shifts):
            kind = "intercepts and slopes" if len(shifts.terms) > 1 else "intercepts"
            base, test = self._periods[shifts.base], self.time_effects_test.outcome
            facts.append(("Period effects", f"{kind}, base {base}; {test}"))
            if len(shifts.periods) < _PERIODS_IN_SUMMARY:
                sections[f"Shifts from {base}"] = self.time_effects
        else:
            facts.append(("Period effects", "none"))
        grid = coefficient_grid(sections, self._plan.df)
        title = "ICRC: correlated random coefficients in a short panel"
        return Summary(title, self._facts(*facts), [grid], self.notes)
