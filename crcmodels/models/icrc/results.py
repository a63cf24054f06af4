"""The results of ICRC."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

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
from crcmodels.inference.covariance import Inference
from crcmodels.inference.hypotheses import WaldTest, combine, wald
from crcmodels.inference.tidy import tidy
from crcmodels.models.icrc import plots, scores, stayers, tables
from crcmodels.models.icrc.bandwidth import local_system, plug_in, to_compare
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.details import Details
from crcmodels.models.icrc.leverage import SLIGHT, Hidden, restored_from
from crcmodels.models.icrc.screening import Setup, random_names, reported_names
from crcmodels.models.icrc.units import Routes
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.results import PanelResults
from crcmodels.models.panel.roster import unit_weights, units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Bools, Floats
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERIODS_IN_SUMMARY = 6


@stored("ICRCResults")
@dataclass(frozen=True, eq=False, repr=False)
class ICRCResults(PanelResults):
    """A fit of `ICRC`. `params` holds the base period's averages, then the common slopes."""

    _estimator_name = "ICRC"

    _details: Details

    @property
    def bandwidth(self) -> float:
        """The size of determinant up to which a unit is a stayer.

        In an unbalanced panel it is that of most units. The summary gives the others' too.
        """
        return self._details.bandwidth

    @property
    def determinants(self) -> pd.Series:
        """Each unit's det X if it has as many rows as random coefficients, else its det X'X."""
        return pd.Series(self._details.determinants.copy(), self._units, name="determinant")

    @property
    def n_stayers(self) -> int:
        """The number of stayers, which the average leaves out."""
        return int(self._stayers.sum())

    @property
    def period_params(self) -> pd.DataFrame:
        """A tidy table of the average coefficients, indexed by (period, term)."""
        names, periods, shifts = self._averaged, self._periods, self._details.shifts
        matrix = np.zeros((len(periods), len(names), len(self._inference.params)))
        matrix[:, :, : len(names)] = np.eye(len(names))
        for at, (period, term) in enumerate(zip(*shifts.cells, strict=True), len(self.params)):
            if shifts.terms[term] in names:
                matrix[period, names.index(shifts.terms[term]), at] = 1
        index = pd.MultiIndex.from_product([periods, names], names=["period", "term"])
        flat = matrix.reshape(len(index), -1)
        values, cov = combine(flat, self._inference.params, self._inference.cov)
        return tidy(index, values, np.sqrt(np.diag(cov)), self._plan.df)

    @property
    def time_effects(self) -> pd.DataFrame:
        """A tidy table of the shifts from the base period, indexed by (period, term)."""
        shifts = self._details.shifts
        periods, terms = shifts.cells
        labels = [self._periods[periods], [shifts.terms[term] for term in terms]]
        index = pd.MultiIndex.from_arrays(labels, names=["period", "term"])
        return self._kept(index, slice(len(self.params), None))

    @property
    def time_effects_test(self) -> WaldTest:
        """The Wald test that all `time_effects` are zero."""
        every = np.ones(len(self._details.shifts), dtype=bool)
        null = "all period effects are zero"
        return self._shifts_test("Period effects", null, every, self._inference)

    @public
    def period_test(self, term: str | None = None) -> WaldTest:
        """Test that the average of a random coefficient is the same in every period.

        If stayers give the shifts, it allows for the few of them that carry most of the weight.
        So its p-value can be above the one in `time_effects`, which follows the paper.

        Parameters
        ----------
        term
            A bracketed term, or "Intercept". By default the first slope.
        """
        shifts, term = self._details.shifts, self._term(term, _slopes_first(self._averaged))
        if term not in shifts.terms:
            option = "period_effects=True" if term == INTERCEPT else "slope_shifts=True"
            timed = "" if self._design.period is not None else " and the period in time="
            raise OptionError(
                f"This model holds the average of {term!r} fixed over time, so there is nothing "
                f"to test. Build it with {option}{timed}."
            )
        null = f"the average of {term} is the same in every period"
        which, inference = shifts.cells[1] == shifts.terms.index(term), self._inference
        if self._routes.irregular:
            done = restored_from(self._design, self._problem, self._plan)
            rest = Hidden.of(self._problem, len(shifts), self._plan, SLIGHT, done)
            inference = rest.restored(scores.reported, inference)
        return self._shifts_test("Period test", null, which, inference)

    @public
    def average_effect(self, column: str) -> pd.DataFrame:
        """Return, by period, the average derivative of the outcome with respect to a data column.

        It goes through every term that uses the column, such as ``x + np.exp(-x)``.
        """
        bound, design = self._origin.bound, self._design
        periods = tables.gradients(design, self._details.shifts, derivative(bound, design, column))
        table, index = partial(tables.average_effects, periods), self._periods.rename("period")
        return self._table(table, self._problem, index, held_fixed(bound, design, column))

    @public
    def stayer_effects(self, bandwidth: float | None = None) -> pd.DataFrame:
        """Return the averages of "movers", "stayers" and "all", indexed by (group, term).

        The stayers' is the local linear fit of section 3.2 of the paper, among the units within
        `bandwidth` (by default, the stayers). It is a derivative, so expect it to be noisy.
        """
        if not self._routes.irregular:
            raise stayers.only_if_short(self._routes)
        width = self.bandwidth if bandwidth is None else number("bandwidth", bandwidth, 0)
        local = local_system(self._problem, width)
        notes = [stayers.not_identified(self._problem, width)] if local is None else []
        levels = [["movers", "stayers", "all"], self._averaged]
        index = pd.MultiIndex.from_product(levels, names=["group", "term"])
        problem = replace(self._problem, correction=None)
        return self._table(partial(tables.stayer_effects, local), problem, index, notes)

    @public
    def compare_stayers(
        self, traits: Any = None, *, near: float | None = None, data: Any = None
    ) -> pd.DataFrame:
        """Compare stayers with movers on their traits, as section 4 of the paper does.

        The average leaves stayers out, and may take its period effects from them. Both are safer
        if they resemble the movers.

        Parameters
        ----------
        traits, data
            As in `mechanisms`. By default, each unit's means of the outcome and the regressors.
        near
            Use only the movers within this multiple of the bandwidth. The paper takes 1.5.

        Returns
        -------
        DataFrame
            A tidy table of the stayers' mean less the movers', with those means in the columns
            ``stayers`` and ``movers``.
        """
        groups = stayers.to_compare(self._routes, self._details, near)
        block, notes = stayers.traits_of(self._origin.bound, self._design, traits, data)
        weights = self._unit_weights * groups * ~np.isnan(block.values).any(axis=0)
        count, cautions = stayers.smaller_side(self._plan, weights > 0, self._stayers)
        values = np.nan_to_num(block.values)
        estimator = partial(stayers.difference_in_means, values, weights, self._stayers)
        table = self._tabulate(estimator, pd.Index(block.names, name="trait"), notes + cautions)
        if self._plan.debiased:
            # The smaller side supplies most of the variance, so its size sets the distribution.
            estimates, errors = table[["estimate", "std_error"]].to_numpy().T
            table = tidy(table.index, estimates, errors, max(count - 1, 1))
        own = scores.mean(values, weights * self._stayers, False).params
        return table.assign(stayers=own, movers=own - table["estimate"])

    @public
    def sensitivity(self, bandwidths: Sequence[float] | None = None) -> pd.DataFrame:
        """Return a tidy table of `params` by (bandwidth, term), with ``n_stayers``.

        The default runs from a quarter to four times `bandwidth`. With more periods than random
        coefficients, or a bandwidth of zero, it trims from none to 16% of the units; with a binary
        regressor, it drops the units that switch least. No bias correction is applied.
        """
        if bandwidths is None:
            widths = to_compare(self._routes, self.bandwidth)
        else:
            widths = numbers_of("bandwidths", bandwidths, 0)
        problems = {}
        for width in sorted(set(widths)):
            with suppress(IdentificationError):
                problems[width] = self._setup.problem(width, self._details.other)
        if not problems:
            self._setup.problem(widths[0], self._details.other)
        notes = []
        if lost := [float(f"{width:.3g}") for width in sorted(set(widths) - set(problems))]:
            text = f"Left out for having too few stayers or movers: bandwidth {listed(lost)}."
            notes.append(Note(text, NotEstimableWarning))
        names, split = self.model.exog_names, list(problems.values())
        index = pd.MultiIndex.from_product([list(problems), names], names=["bandwidth", "term"])
        estimator = scores.staged(partial(tables.over_bandwidths, split, len(names)), split[0])
        table = self._tabulate(estimator, index, notes)
        hidden = [self._hidden(each).variances(scores.reported, len(names)) for each in split]
        counts = np.repeat([np.count_nonzero(~each.movers) for each in split], len(names))
        return self._widened(table, np.concatenate(hidden)).assign(n_stayers=counts)

    @public
    def plot_determinants(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution of `determinants`, with the band of stayers."""
        slopes = self._design.varying.names
        lone = slopes[0] if self._design.intercept and len(slopes) == 1 else None
        return plots.determinants(ax, self._routes, self.bandwidth, lone)

    @public
    def plot_sensitivity(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw `sensitivity` for one term, by default the first slope."""
        term, table = self._term(term, _slopes_first(self.model.exog_names)), self.sensitivity()
        return plots.sensitivity(ax, table, term, self._routes, self.bandwidth, self.n_stayers)

    @property
    def _periods(self) -> pd.Index:
        period = self._design.period
        return pd.Index(["all"]) if period is None else period.levels

    @property
    def _averaged(self) -> list[str]:
        return reported_names(self._design, self._details.shifts)

    @property
    def _unit_weights(self) -> Floats:
        return unit_weights(self._design, Groups.from_codes(units_of(self._design).codes))

    @lazy
    def _routes(self) -> Routes:
        return self._details.routes(self._design)

    @lazy
    def _stayers(self) -> Bools:
        return self._routes.stayers(self.bandwidth, self._details.other)

    @lazy
    def _setup(self) -> Setup:
        return self._details.setup(self._design)

    @lazy
    def _problem(self) -> Problem:
        problem = self._setup.problem(self.bandwidth, self._details.other)
        if self._details.pilot is None:
            return problem
        pilot = self._setup.problem(self._details.pilot, self._details.other)
        return replace(problem, correction=plug_in(pilot, self._plan))

    @property
    def _unit_slopes(self) -> UnitSlopes:
        shares, names = self._unit_weights * ~self._stayers, random_names(self._design)
        return UnitSlopes(
            params=np.where(self._stayers, np.nan, self._details.unit_params),
            reported=np.array([names.index(name) for name in self._averaged]),
            shares=shares / shares.sum(),
            listed=np.ones(len(shares), dtype=bool),
        )

    @lazy
    def _unit_fit(self) -> UnitFit:
        design, fit = self._design, scores.Averages(self._problem, None, True)
        moved = [fit.moved(d).unit_params for d in self._hidden(self._problem).directions]
        return UnitFit(
            refit=partial(scores.unit_params, self._problem),
            propagate=fit.propagate,
            staged=partial(scores.staged_units, self._problem),
            common=np.concatenate([self._details.shifts.columns(design), design.exog.values]),
            noise_weights=None if fit.weighting is None else fit.row_weights().__getitem__,
            hidden=np.array(moved) - fit.unit_params if moved else None,
        )

    def _estimator(self) -> Estimator:
        return scores.estimator(scores.reported, self._problem)

    def _shifts_test(self, name: str, null: str, which: Bools, kept: Inference) -> WaldTest:
        at = len(self.params) + np.flatnonzero(which)
        return wald(name, null, kept.params[at], kept.cov[np.ix_(at, at)], self._plan.df)

    def _table(
        self, table: scores.Table, problem: Problem, index: pd.Index, notes: Iterable[Note]
    ) -> pd.DataFrame:
        found = self._tabulate(scores.estimator(table, problem), index, notes)
        return self._widened(found, self._hidden(problem).variances(table, len(index)))

    def _hidden(self, problem: Problem) -> Hidden:
        shifts = len(self._details.shifts) * self._details.own_routes
        return Hidden.of(
            problem, shifts, self._plan, restored_from(self._design, problem, self._plan)
        )

    def _widened(self, table: pd.DataFrame, variance: Floats) -> pd.DataFrame:
        errors = np.sqrt(table["std_error"].to_numpy() ** 2 + variance)
        return tidy(table.index, table["estimate"].to_numpy(), errors, self._plan.df)

    def _predict(self, data: NewData) -> Floats:
        design, shifts, variables = self._design, self._details.shifts, data.variables()
        # An exact stayer has no coefficients of its own.
        known = self._details.determinants != 0
        codes = data.codes(data.bound.unit or (), units_of(design).levels[known])
        own = np.where(codes >= 0, self._details.unit_params[:, known][:, codes], np.nan)
        values = own[0].copy() if design.intercept else np.zeros(len(codes))
        values += linear_combination(variables, design.varying.names, own[design.intercept :])
        _, common, shifted = np.split(
            self._inference.params, [len(self._averaged), len(self.params)]
        )
        if shifts.terms:
            table = np.zeros((len(self._periods) + 1, len(shifts.terms)))
            table[shifts.cells], table[-1] = shifted, np.nan
            shift = table[data.codes(data.bound.period or (), self._periods)].T
            values += shift[0] + linear_combination(variables, shifts.terms[1:], shift[1:])
        return values + linear_combination(variables, design.exog.names, common)

    def __column__(self, level: float = 0.95) -> Column:
        design, unit = self._design, units_of(self._design).name
        effects = [unit] * design.intercept
        effects += [design.period.name] if design.period and self._details.shifts.periods else []
        effects += [f"{unit}[{name}]" for name in design.absorbed_slopes]
        movers = self.n_units - self.n_stayers if self.n_stayers else None
        return replace(super().__column__(level), effects=tuple(effects), n_movers=movers)

    def _summary(self) -> Summary:
        design, details, table = self._design, self._details, self.tidy()
        size, shifts = len(self._averaged), details.shifts
        facts, movers_only = details.facts(design, len(self._inference.params) > size)
        heading = "Averages across movers" if movers_only else "Averages across units"
        sections = {heading: table.iloc[:size], "Common to all units": table.iloc[size:]}
        facts["Period effects"] = "none"
        if len(shifts):
            kind = "intercepts and slopes" if len(shifts.terms) > 1 else "intercepts"
            base, test = self._periods[shifts.base], self.time_effects_test.outcome
            facts["Period effects"] = f"{kind}, base {base}; {test}"
            if len(shifts.periods) < _PERIODS_IN_SUMMARY:
                sections[f"Shifts from {base}"] = self.time_effects
        method, *others = facts.items()
        head = self._facts(method, self._units_fact(), *others)
        title = "ICRC: correlated random coefficients in a short panel"
        grids, remarks = self._slope_overview()
        notes = (*details.remarks(design), *self.notes, *remarks)
        return Summary(title, head, [coefficient_grid(sections, self._plan.df), *grids], notes)


def _slopes_first(names: Sequence[str]) -> list[str]:
    return sorted(names, key=lambda name: name == INTERCEPT)
