"""The results of GCRC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, number, one_of, public
from crcmodels._storage import stored
from crcmodels.design.derivatives import derivative, held_fixed
from crcmodels.design.new_data import NewData, linear_combination
from crcmodels.exceptions import OptionError
from crcmodels.formula.terms import as_spelt
from crcmodels.inference.contract import Estimator
from crcmodels.inference.covariance import infer
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.models.base_results import Results
from crcmodels.models.gcrc import core, first_stage, plots, ties
from crcmodels.models.gcrc.averaging import in_brief, label, nearness, slivered
from crcmodels.models.gcrc.bandwidth import for_curve
from crcmodels.models.gcrc.cautions import late_notes, no_strong_rank
from crcmodels.models.gcrc.estimator import estimator_of
from crcmodels.models.gcrc.fitting import Details, fit_fields
from crcmodels.models.gcrc.screening import focus_of, is_discrete, require_scores
from crcmodels.models.gcrc.sensitivity import variants
from crcmodels.numerics.types import Floats
from crcmodels.report.column import Column
from crcmodels.report.summary import Summary, coefficient_grid, names_in_brief

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("GCRCResults")
@dataclass(frozen=True, eq=False, repr=False)
class GCRCResults(Results):
    """A fit of `GCRC`. `params` holds the average of every random coefficient.

    After a bootstrap, the methods that return further estimates use the same draws. They reuse
    each draw's ranks, and repeat only its local fits.
    """

    _estimator_name = "GCRC"

    _details: Details

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the local fits."""
        return self._details.bandwidth

    @property
    def ranks(self) -> pd.Series | pd.DataFrame:
        """Each row's conditional rank. A frame if there are several."""
        pairs = zip(self._details.ranks, self._rank_names, strict=True)
        columns = [self._by_row(values, name) for values, name in pairs]
        return columns[0] if len(columns) == 1 else pd.concat(columns, axis=1)

    @property
    def local_params(self) -> pd.DataFrame:
        """β(r) at the points of the average, indexed by r; NaN where it is not estimable."""
        points = self._details.points
        index = pd.MultiIndex.from_arrays(points, names=self._rank_names)
        index = index if len(points) > 1 else pd.Index(points[0], name="rank")
        return pd.DataFrame(self._details.local_params.copy(), index, self.model.exog_names)

    @property
    def by_range(self) -> pd.DataFrame:
        """A tidy table of the averages over each interval, indexed by (range, term)."""
        names, ranges = self.model.exog_names, self._details.settings.averaging.ranges
        index = pd.MultiIndex.from_product([[*map(label, ranges)], names], names=["range", "term"])
        start = len(names) * (len(ranges) > 1)
        return self._kept(index, slice(start, start + len(index)))

    @lazy
    def first_stage(self) -> first_stage.GCRCFirstStage:
        """The instruments' coefficients and F statistics by quantile."""
        first, count = self._details.first_stage, len(self._design.instruments)
        if first is None:
            raise OptionError("This model has no instruments, so it has no first stage.")
        if first.robust_f.isna().all():  # Early pickles lack it.
            return replace(first, _robust_f=first_stage.mean_f(self._problem, self._plan, count)[1])
        return first

    @public
    def local_effects(self, term: str | None = None, *, bandwidth: Any = None) -> pd.DataFrame:
        """Return a tidy table of one coefficient of β(r), at about 50 evenly spread ranks.

        `bandwidth` is by default that of the average, which makes a rough curve. It may be a
        number, or "curve" for the wide local linear fit that `plot_local_params` draws.
        """
        curve = self._curve(self._chosen(term), bandwidth)
        return self._answer([curve], pd.Index(np.asarray(curve.points)[0], name="rank"))

    @public
    def range_test(self, term: str | None = None) -> WaldTest:
        """Test that a coefficient's average is the same over every interval of `rank_range`."""
        names, term, inference = self.model.exog_names, self._chosen(term), self._inference
        parts = self._details.settings.parts(self.bandwidth)
        if not parts:
            low, middle, high = np.linspace(*self._details.settings.averaging.ranges[0], 3)
            raise OptionError(
                "range_test compares intervals of ranks, and this fit has one. Fit with several, "
                f"such as rank_range=[({low:g}, {middle:g}), ({middle:g}, {high:g})]."
            )
        at = names.index(term) + len(names) * np.arange(1, len(parts) + 1)
        if at[-1] >= len(inference.cov):  # Early pickles lack the covariance across intervals.
            inference = infer(estimator_of(self._problem, parts), self._plan)
            at -= len(names)
        gaps = np.diff(np.eye(len(at)), axis=0)
        cov = gaps @ inference.cov[np.ix_(at, at)] @ gaps.T
        ranges = in_brief(self._details.settings.averaging.ranges)
        null = f"the average of {term} is the same over {ranges}"
        return wald("Range test", null, gaps @ inference.params[at], cov, self._plan.df)

    @public
    def late(self, min_f: float = 10) -> GCRCResults:
        """Return results over the ranks at which the instruments' F is above `min_f`.

        The bandwidth stays the same, and inference takes the chosen ranks as given.
        """
        settings, averaging = self._details.settings, self._details.settings.averaging
        if len(self._design.endog) > 1 or settings.ranks == "given":
            raise OptionError("late() needs one basic endogenous variable, with estimated ranks.")
        min_f, by_quantile = number("min_f", min_f, 0), self.first_stage.quantile_f
        ranges = first_stage.strong_ranges(by_quantile, min_f, averaging.ranges)
        if not (ranges := averaging.reached(ranges, self._details.points)):
            raise no_strong_rank(by_quantile, min_f, averaging, self._details.points)
        notes = late_notes(self._design, min_f, ranges, averaging.ranges)
        design = replace(self._design, notes=tuple(notes))
        fields = fit_fields(self._origin, design, self._plan, settings.over(ranges), self.bandwidth)
        fields["_details"] = replace(fields["_details"], rule=self._details.rule)
        return GCRCResults(**fields)

    @public
    def average_effect(self, column: str) -> pd.DataFrame:
        """Return the average derivative of the outcome with respect to a data column.

        It goes through every term of the formula that uses the column. Precomputed columns named
        in ``derived=`` cannot be followed.
        """
        design, names = self._design, self.model.exog_names
        slopes = derivative(self._origin.bound, design, column).select(names[design.intercept :])
        notes = held_fixed(self._origin.bound, design, column)
        gradient = np.vstack([np.zeros((int(design.intercept), design.nobs)), slopes.values])
        query = replace(self._details.settings.query(self.bandwidth), gradient=gradient)
        return self._answer([query], pd.Index([column]), notes)

    @public
    def effect_on_treated(self, x: Any, *, bandwidth: float | None = None) -> pd.DataFrame:
        """Return a tidy table of E[B | X = x]: β(r) averaged over the rows with X near `x`.

        Parameters
        ----------
        x
            A value of the basic endogenous variable, or a list of values, which gives a table
            indexed by (x, term). With several such variables, a value is a tuple.
        bandwidth
            How near, in the units of X. By default rows at exactly `x` if X is discrete, and
            otherwise an Epanechnikov kernel with Silverman's bandwidth.
        """
        design, names = self._design, self.model.exog_names
        ranges = self._details.settings.averaging.ranges
        inside = core.within(self._details.ranks, ranges)
        values, weights, notes = nearness(design, x, bandwidth, inside)
        query = core.Query(self.bandwidth, ranges=ranges, degree=self._details.settings.degree)
        queries = [replace(query, row_weights=near) for near in weights]
        index = pd.MultiIndex.from_product([values, names], names=["x", "term"])
        several = np.ndim(x) > (len(design.endog) > 1)
        return self._answer(queries, index if several else index.droplevel(), notes)

    @public
    def sensitivity(
        self,
        bandwidths: Sequence[float] | None = None,
        *,
        degrees: Any = None,
        quantiles: Any = None,
    ) -> pd.DataFrame:
        """Return a tidy table of `params` under other choices, indexed by (bandwidth, term).

        Parameters
        ----------
        bandwidths
            By default from half to three times the bandwidth, which for another degree is that
            degree's default. With `quantiles`, by default just the one that `GCRC.fit` would use.
        degrees, quantiles
            Values of the options ``degree`` and ``quantiles`` of `GCRC.fit`, such as ``[0, 1]``
            and ``[40, 60, 100]``. Each adds a level at the front of the index.
        """
        work, index, notes = variants(self._design, self._details, bandwidths, degrees, quantiles)
        estimators = [estimator_of(problem, queries) for problem, queries in work]
        sizes = np.cumsum([0, *(len(queries) for _, queries in work)]) * len(self.model.exog_names)
        announce(notes)
        return pd.concat(
            self._tabulate(estimator, index[start:stop])
            for estimator, (start, stop) in zip(estimators, pairwise(sizes), strict=True)
        )

    @public
    def plot_local_params(
        self, ax: Axes | None = None, *, term: str | None = None, bandwidth: Any = "curve"
    ) -> Axes:
        """Draw β(r) with a pointwise band, by default for the endogenous variable.

        `bandwidth` is as in `local_effects`: None gives the curve that was averaged.
        """
        term, settings = self._chosen(term), self._details.settings
        table, curve = self.local_effects(term, bandwidth=bandwidth), self._curve(term, bandwidth)
        xlabel = "Conditional rank of " * (settings.ranks != "given") + self._rank_names[0]
        labels = xlabel, f"Coefficient of {term}"
        ranges = settings.averaging.ranges
        ax = plots.curve(ax, table, curve, ranges, labels, self.params[term])
        if settings.ranks == "given" or not is_discrete(self._design.endog.values[0]):
            return ax
        bands = ties.flat_bands(self._design, first_stage.processes_of(core.Fit(self._problem)))
        return plots.unmoved(ax, [band for band in bands if band.overlap(ranges)])

    @public
    def plot_first_stage(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the instruments' F by quantile."""
        by_quantile = self.first_stage.quantile_f
        return plots.strength(ax, by_quantile[self._term(term, list(by_quantile))])

    @public
    def plot_first_stage_params(
        self, ax: Axes | None = None, *, term: str | None = None, instrument: str | None = None
    ) -> Axes:
        """Draw an instrument's coefficient by quantile, as in the paper's Figure 2.

        The shaded band is pointwise, and the dotted one holds at all the quantiles at once. By
        default it shows the first endogenous variable and the first instrument.
        """
        endog, names = self._design.endog.names, self._design.instruments.names
        params, std_errors = self.first_stage.params, self.first_stage.std_errors
        term = self._term(term, endog)
        name = names[0] if instrument is None else as_spelt(instrument, names)
        at = names.index(one_of("instrument", name, names))
        process = first_stage.processes_of(core.Fit(self._problem))[endog.index(term)]
        critical = first_stage.simultaneous_critical(self._design, process, at)
        return plots.instrument(ax, params[term, name], std_errors[term, name], critical)

    @public
    def plot_sensitivity(
        self, ax: Axes | None = None, *, term: str | None = None, degrees: Any = None
    ) -> Axes:
        """Draw `sensitivity` for one term, by default the endogenous variable."""
        term = self._chosen(term)
        ax = plots.sensitivity(ax, self.sensitivity(degrees=degrees), term, self.bandwidth)
        ax.set_xlabel(
            "Bandwidth" + " (a wider one leans towards OLS)" * (len(self._design.endog) > 0)
        )
        return ax

    @property
    def _rank_names(self) -> tuple[str, ...]:
        return (
            self._design.endog.names if self._design.extras is None else self._design.extras.names
        )

    @lazy
    def _problem(self) -> core.Problem:
        return self._details.settings.problem(self._design)

    def _chosen(self, term: str | None) -> str:
        return self._term(
            term, list(dict.fromkeys([*focus_of(self._design), *self.model.exog_names]))
        )

    def _curve(self, term: str, bandwidth: Any) -> core.Query:
        details, width, degree = self._details, self.bandwidth, self._details.settings.degree
        if len(details.ranks) > 1:
            raise OptionError("β(r) is a curve only for one rank. With several, see local_params.")
        if isinstance(bandwidth, str):
            one_of("bandwidth", bandwidth, ["curve"])
            width, degree = for_curve(details.ranks, details.settings, details.rule, width)
        elif bandwidth is not None:
            width = number("bandwidth", bandwidth, 0, above=True)
        terms = np.array([self.model.exog_names.index(term)])
        return replace(details.settings.averaging.curve(width), terms=terms, degree=degree)

    def _answer(
        self, queries: Sequence[core.Query], index: pd.Index, notes: Sequence[Note] = ()
    ) -> pd.DataFrame:
        return self._tabulate(estimator_of(self._problem, queries), index, notes)

    def _estimator(self) -> Estimator:
        settings = self._details.settings
        require_scores(self._design, settings.kernel)
        return estimator_of(self._problem, [settings.query(self.bandwidth)])

    def _predict(self, data: NewData) -> Floats:
        intercept, slopes = np.split(self.params.to_numpy(), [int(self._design.intercept)])
        names = self.model.exog_names[len(intercept) :]
        return linear_combination(data.variables(), names, slopes) + intercept.sum()

    def __column__(self, level: float = 0.95) -> Column:
        strength = self.first_stage.robust_f.to_dict() if len(self._design.endog) else {}
        return replace(super().__column__(level), first_stage_f=strength)

    def _summary(self) -> Summary:
        design, details, settings = self._design, self._details, self._details.settings
        ranks = {
            "cells": "within cells of the exogenous variables",
            "quantile": f"from {settings.quantiles - 1:,} quantile regressions",
            "given": f"given ({', '.join(self._rank_names)}), and treated as known",
        }
        ranges, fits = settings.averaging.ranges, ", local linear" * settings.degree
        kinds = {"integral": "integral", "sample": "sample ranks", "given": "given points"}
        facts = [
            ("Instruments", names_in_brief(design.instruments.names)),
            ("Ranks", ranks[settings.ranks]),
            ("Kernel", f"{settings.kernel}, bandwidth {self.bandwidth:.4g} ({details.rule}){fits}"),
            ("Average", f"{kinds[settings.averaging.kind]}, over {in_brief(ranges)}"),
        ]
        table = self.tidy()
        sections = {
            "Averages: endogenous": table.loc[list(design.endog.names)],
            "Averages: derived": table.loc[list(design.derived.names)],
            "Averages: exogenous": table.iloc[: design.intercept + len(design.exog)],
        }
        if len(ranges) > 1 and not slivered(ranges):
            sections["By range"] = self.by_range.xs(
                self._chosen(None), level="term", drop_level=False
            )
        tables = [coefficient_grid(sections, self._plan.df)]
        tables += [] if details.first_stage is None else [self.first_stage.summary.tables[-1]]
        title = "GCRC: correlated random coefficients by a control function"
        return Summary(title, self._facts(*facts), tables, self.notes)
