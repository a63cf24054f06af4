"""The results of GCRC."""

from __future__ import annotations

from collections.abc import Sequence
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
from crcmodels.exceptions import (
    IdentificationError,
    NotEstimableWarning,
    OptionError,
    WeakInstrumentWarning,
)
from crcmodels.inference.contract import Estimator
from crcmodels.models.base_results import Results
from crcmodels.models.gcrc import core, plots, scores
from crcmodels.models.gcrc.averaging import label, nearness
from crcmodels.models.gcrc.cautions import LEAST_COVERAGE
from crcmodels.models.gcrc.first_stage import GCRCFirstStage, strong_ranges
from crcmodels.models.gcrc.fitting import Details, fit_fields
from crcmodels.models.gcrc.screening import focus_of, require_scores
from crcmodels.numerics.types import Floats
from crcmodels.report.column import Column
from crcmodels.report.plots import sensitivity
from crcmodels.report.summary import Summary, coefficient_grid, names_in_brief

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MULTIPLES = (0.5, 0.75, 1, 1.5, 2, 3)
# late() warns when it keeps less than this share of the ranks.
_SLIVER = 0.1


@stored("GCRCResults")
@dataclass(frozen=True, eq=False, repr=False)
class GCRCResults(Results):
    """A fit of `GCRC`. `params` holds the average of every random coefficient.

    After a bootstrap, the methods that return further estimates run the same draws again.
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

    @property
    def first_stage(self) -> GCRCFirstStage:
        """The instruments' coefficients and F statistics by quantile."""
        if self._details.first_stage is None:
            raise OptionError("This model has no instruments, so it has no first stage.")
        return self._details.first_stage

    @public
    def local_effects(self, term: str | None = None) -> pd.DataFrame:
        """Return a tidy table of one coefficient of β(r), at about 50 evenly spread ranks."""
        names, term = self.model.exog_names, self._chosen(term)
        if len(self._details.ranks) > 1:
            raise OptionError("β(r) is a curve only for one rank. With several, see local_params.")
        curve = self._details.settings.averaging.curve(self.bandwidth)
        index = pd.Index(np.asarray(curve.points)[0], name="rank")
        if not self._plan.resamples:
            return self._answer([replace(curve, terms=np.array([names.index(term)]))], index)
        at = slice(names.index(term) - len(index) * len(names), None, len(names))
        return self._kept(index, at)

    @public
    def late(self, min_f: float = 10) -> GCRCResults:
        """Return results over the ranks at which the instruments' F is above `min_f`.

        The bandwidth stays the same, and inference takes the chosen ranks as given.
        """
        details, settings = self._details, self._details.settings
        if len(self._design.endog) > 1 or settings.ranks == "given":
            raise OptionError("late() needs one basic endogenous variable, with estimated ranks.")
        min_f = number("min_f", min_f, 0)
        ranges = strong_ranges(self.first_stage.quantile_f, min_f, settings.averaging.ranges)
        ranges = tuple(part for part in ranges if self._averages_over(part))
        if not ranges:
            raise IdentificationError(
                f"The instruments' F is above {min_f:g} at none of the ranks; its largest value is "
                f"{self.first_stage.quantile_f.max().max():.1f}. Lower min_f."
            )
        remark = Note(f"This is a LATE: the average over the ranks with an F above {min_f:g}.")
        notes = [Note(note.text) for note in self._design.notes if note.lasting and note.category]
        kept, whole = (np.diff(parts).sum() for parts in (ranges, settings.averaging.ranges))
        if kept < _SLIVER * whole:
            text = (
                f"The F is above {min_f:g} at only {kept / whole:.0%} of the ranks, which happens "
                "by chance even with irrelevant instruments. Do not rely on this estimate."
            )
            notes.append(Note(text, WeakInstrumentWarning))
        design = replace(self._design, notes=(remark, *notes))
        settings = replace(settings, averaging=replace(settings.averaging, ranges=ranges))
        return GCRCResults(
            **fit_fields(self._origin, design, self._plan, settings, details.bandwidth)
        )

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
        query = replace(self._details.settings.averaging.query(self.bandwidth), gradient=gradient)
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
        queries = [core.Query(self.bandwidth, ranges=ranges, row_weights=w) for w in weights]
        index = pd.MultiIndex.from_product([values, names], names=["x", "term"])
        several = np.ndim(x) > (len(design.endog) > 1)
        return self._answer(queries, index if several else index.droplevel(), notes)

    @public
    def sensitivity(self, bandwidths: Sequence[float] | None = None) -> pd.DataFrame:
        """Return a tidy table of `params` by (bandwidth, term).

        The default runs from half to three times `bandwidth`.
        """
        default = [self.bandwidth * multiple for multiple in _MULTIPLES]
        widths = (
            default if bandwidths is None else numbers_of("bandwidths", bandwidths, 0, above=True)
        )
        names, fit = self.model.exog_names, core.Fit(self._problem)
        queries = {h: self._details.settings.averaging.query(h) for h in sorted(set(widths))}
        key, notes = names.index(self._chosen(None)), []
        if small := [
            h for h, q in queries.items() if core.Average(fit, q).coverage[0, key] < LEAST_COVERAGE
        ]:
            text = (
                f"Too small to identify the slope: bandwidth {listed(f'{h:.3g}' for h in small)}."
            )
            if len(small) == len(queries):
                raise IdentificationError(f"{text} Use larger ones.")
            notes.append(Note(f"{text} The table leaves that out.", NotEstimableWarning))
        queries = {h: query for h, query in queries.items() if h not in small}
        index = pd.MultiIndex.from_product([list(queries), names], names=["bandwidth", "term"])
        return self._answer(list(queries.values()), index, notes)

    @public
    def plot_local_params(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw β(r) with a pointwise band, by default for the endogenous variable."""
        term, table = self._chosen(term), self.local_effects(term)
        given = self._details.settings.ranks == "given"
        xlabel = self._rank_names[0] if given else f"Conditional rank of {self._rank_names[0]}"
        ranges = self._details.settings.averaging.ranges
        return plots.curve(ax, table, ranges, xlabel, term, self.params[term])

    @public
    def plot_first_stage(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the instruments' F by quantile, on a scale that is logarithmic above 10."""
        by_quantile = self.first_stage.quantile_f
        return plots.strength(ax, by_quantile[self._term(term, list(by_quantile))])

    @public
    def plot_sensitivity(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw `sensitivity` for one term, by default the endogenous variable."""
        term = self._chosen(term)
        return sensitivity(ax, self.sensitivity(), term, self.bandwidth)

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

    def _averages_over(self, interval: tuple[float, float]) -> bool:
        """Whether the average has a point in `interval`."""
        integral = self._details.settings.averaging.kind == "integral"
        return integral or bool(core.within(self._details.points, (interval,)).any())

    def _answer(
        self, queries: Sequence[core.Query], index: pd.Index, notes: Sequence[Note] = ()
    ) -> pd.DataFrame:
        return self._tabulate(partial(scores.estimate, self._problem, queries), index, notes)

    def _estimator(self) -> Estimator:
        settings = self._details.settings
        require_scores(self._design, settings.kernel)
        return partial(scores.estimate, self._problem, [settings.averaging.query(self.bandwidth)])

    def _predict(self, data: NewData) -> Floats:
        intercept, slopes = np.split(self.params.to_numpy(), [int(self._design.intercept)])
        names = self.model.exog_names[len(intercept) :]
        return linear_combination(data.variables(), names, slopes) + intercept.sum()

    def __column__(self, level: float = 0.95) -> Column:
        first = self._details.first_stage
        strength = {} if first is None else first.f_statistic.to_dict()
        return replace(super().__column__(level), first_stage_f=strength)

    def _summary(self) -> Summary:
        design, details, settings = self._design, self._details, self._details.settings
        ranks = {
            "cells": "within cells of the exogenous variables",
            "quantile": f"from {settings.quantiles - 1:,} quantile regressions",
            "given": f"given ({', '.join(self._rank_names)}), and treated as known",
        }
        ranges = ", ".join(map(label, settings.averaging.ranges))
        kinds = {"integral": "integral", "sample": "sample ranks", "given": "given points"}
        facts = [
            ("Instruments", names_in_brief(design.instruments.names)),
            ("Ranks", ranks[settings.ranks]),
            ("Kernel", f"{settings.kernel}, bandwidth {self.bandwidth:.4g} ({details.rule})"),
            ("Average", f"{kinds[settings.averaging.kind]}, over {ranges}"),
        ]
        table = self.tidy()
        sections = {
            "Averages: endogenous": table.loc[list(design.endog.names)],
            "Averages: derived": table.loc[list(design.derived.names)],
            "Averages: exogenous": table.iloc[: design.intercept + len(design.exog)],
        }
        if len(settings.averaging.ranges) > 1:
            sections["By range"] = self.by_range.xs(
                self._chosen(None), level="term", drop_level=False
            )
        tables = [coefficient_grid(sections, self._plan.df)]
        tables += [] if details.first_stage is None else [details.first_stage.summary.tables[-1]]
        title = "GCRC: correlated random coefficients by a control function"
        return Summary(title, self._facts(*facts), tables, self.notes)
