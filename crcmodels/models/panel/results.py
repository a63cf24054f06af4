"""The questions that the results of PCIV and ICRC both answer about their unit slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce, listed
from crcmodels._options import flag, lazy, public, whole_number
from crcmodels.design.unit_traits import unit_groups, unit_traits
from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.contract import Estimator
from crcmodels.inference.covariance import infer
from crcmodels.inference.tidy import tidy
from crcmodels.models.base_model import callers_namespace
from crcmodels.models.panel import leave_one_out, overview, plots
from crcmodels.models.panel.dependence import DependenceTest, dependence
from crcmodels.models.panel.fixed_effects import HausmanTest, PooledFit, hausman
from crcmodels.models.panel.homogeneity import REPS, HomogeneityTest, homogeneity, is_quick
from crcmodels.models.panel.roster import units_of
from crcmodels.models.panel.traits import Projection, small_groups
from crcmodels.models.panel.unit_results import UnitResults
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.report.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PanelResults(UnitResults):
    """Results that average over units."""

    @property
    @public
    def heterogeneity(self) -> pd.DataFrame:
        """The spread of each slope across units, weighted as the average is.

        ``sd_net`` takes the units' own noise out of ``sd``; zero means that noise accounts for it
        all. ``correlation`` is that of the estimated slopes, noise and all, with
        `implicit_weights`. To test whether it matters, use `hausman`.
        """
        shares = self.unit_weights[self.unit_weights > 0]
        frames = self.unit_params[self._slope_names], self._implicit_weights
        x, y = (frame.loc[shares.index] - shares @ frame.loc[shares.index] for frame in frames)
        correlation = shares @ (x * y) / np.sqrt((shares @ x**2) * (shares @ y**2))
        announce(self._noise.gaps("sd_net") or self._layout.order_notes())
        return self._slope_spread.assign(correlation=correlation)

    @public
    def homogeneity_test(
        self, seed: Any = None, *, term: str | None = None, reps: int = REPS
    ) -> HomogeneityTest:
        """Test that every unit has the same slopes, allowing for serial correlation.

        Parameters
        ----------
        seed, reps
            The seed and the number of the simulated panels that give the p-value. The default
            seed is fixed, so that the test agrees with the summary.
        term
            One slope to test, leaving the others free to differ. By default, all of them.
        """
        terms = self._slope_names if term is None else [self._slope(term)]
        if not set(endog := self._design.endog.names) <= set(terms or self._focus):
            raise OptionError(
                f"The test needs one slope for all units on {listed(endog)}, so it cannot test "
                f"{term!r} alone. Leave out term=."
            )
        announce(self._layout.order_notes())
        if (seed, term, reps) == (None, None, REPS):
            return self._homogeneity
        layout = self._layout.among(self._unit_slopes.listed)
        return homogeneity(layout, terms, whole_number("reps", reps, 19), _generator(seed))

    @property
    def implicit_weights(self) -> pd.Series | pd.DataFrame:
        """The weight that the fixed-effects estimator gives each unit's slope. It can be negative.

        A Series; with several slopes, a frame with a column for each. The model's weights, if
        any, weight the rows of the fixed-effects fit, as they would in `TSLS`.
        """
        return self._implicit_weights[self._focus].squeeze(axis=1).copy()

    @property
    def variation_shares(self) -> pd.Series | pd.DataFrame:
        """Each unit's share of the first-stage variation, net of the effects and controls.

        Without instruments it is the regressor's own variation. These are the shares in Figure 2
        of Bates and Kim; they equal `implicit_weights` only if nothing is common to the units.
        """
        return self._variation_shares[self._focus].squeeze(axis=1).copy()

    @public
    def hausman(self) -> HausmanTest:
        """Test that this fit and fixed effects, on the same sample, estimate the same slopes.

        The covariance of the difference is always analytic, with the clusters of the fit.
        """
        ours, pooled = self._estimator()(None, True)[self._slopes_at], self._pooled.estimate()
        slopes, names = self._unit_slopes, (self._estimator_name, self._pooled_name)
        moves = self._unit_fit.hidden_moves(slopes.reported[self._slopes_at], slopes.shares[None])
        return hausman(self._slope_names, ours, pooled, moves.T @ moves, self._plan, names)

    @public
    def mechanisms(self, traits: Any, *, term: str | None = None, data: Any = None) -> pd.DataFrame:
        """Regress the unit slopes on traits of the units, and return a tidy table.

        The units are weighted as in the average. The standard errors include the error in the
        common coefficients.

        Parameters
        ----------
        traits
            Terms such as ``"urbanization + C(region)"``, a list of them, or a Series or frame.
            ``0 +`` removes the intercept. A trait that varies within a unit is averaged there,
            with a warning.
        term
            The slope to explain. By default the endogenous ones, or else all; with several, the
            table is indexed by (term, trait).
        data
            A frame that holds the traits and the unit, if the model's data do not.
        """
        terms, rows = self._explained(term)
        bound = self._origin.bound
        block, notes = unit_traits(bound, self._design, traits, data, callers_namespace())
        weights = self._unit_slopes.shares * ~np.isnan(block.values).any(axis=0)
        projection = Projection(rows, np.nan_to_num(block.values), weights)
        try:
            return self._projected(projection, terms, pd.Index(block.names, name="trait"), notes)
        except np.linalg.LinAlgError:
            raise IdentificationError(
                f"The traits {listed(block.names, 12)} are constant or collinear across the "
                "units. Use fewer traits, each of which differs between units."
            ) from None

    @public
    def by_group(self, groups: Any, *, term: str | None = None, data: Any = None) -> pd.DataFrame:
        """Return a tidy table of the average slope in each group of units.

        The common coefficients and effects still come from all units, and the standard errors
        include their error. To test a difference between groups, use `mechanisms`.

        Parameters
        ----------
        groups
            Each unit's group: a column's name, an array, or a Series by row or by unit.
        term, data
            As in `mechanisms`.
        """
        terms, rows = self._explained(term)
        labels, notes = unit_groups(self._origin.bound, self._design, groups, data)
        dummies = 1.0 * (labels.codes == np.arange(labels.size)[:, None])
        weights = self._unit_slopes.shares * (labels.codes >= 0)
        projection = Projection(rows, dummies, weights, exclusive=True)
        lone, cautions = small_groups(projection, labels.levels, self._plan)
        return self._projected(projection, terms, labels.levels, [*notes, *cautions], lone)

    @public
    def leave_one_out(self, *, exact: bool = False) -> pd.DataFrame:
        """Return `params` without each cluster in turn, indexed by the cluster that is left out.

        Everything is estimated again, at the fit's own bandwidth and tuning. Where that would be
        slow, only the most influential clusters are refitted, with a warning, unless `exact`.
        """
        design, names = self._design, self.model.exog_names
        if flag("exact", exact) or leave_one_out.is_quick(self._plan, design.nobs):
            values = self._refitted_without
        else:
            values, notes = self._approximated_without
            announce(notes)
        clusters = design.clusters or units_of(design)
        table = pd.DataFrame(values[:, : len(names)].copy(), clusters.levels.copy(), names)
        announce(leave_one_out.gaps(table.loc[:, self.params.notna()]))
        return table

    @public
    def dependence_test(self, seed: Any = None) -> DependenceTest:
        """Test that the residuals of different units are uncorrelated, by Pesaran's CD.

        After period effects or CCE, each unit's residuals first get a random sign, from `seed`.
        The default seed is fixed.
        """
        listed_units = self._unit_slopes.listed
        residuals = self._residuals[listed_units[units_of(self._design).codes]]
        layout = self._layout.among(listed_units)
        test = dependence(layout, residuals, _generator(seed), cce=bool(self._unit_fit.controls))
        announce(layout.order_notes())
        return test

    @public
    def plot_unit_slopes(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the unit slopes in order, each ± 1.96 of its `unit_std_errors`.

        Lines show the average and the fixed-effects estimate. Units with a weak first stage are
        marked.
        """
        term, weak = self._slope(term), self._weak_units()
        pooled = self._pooled.params[self._slope_names.index(term)], self._pooled_name
        values, std_errors = self.unit_params[term], self._unit_frame(self._unit_errors)[term]
        weak = None if weak is None else weak[self._unit_slopes.listed]
        return plots.slopes(ax, values, std_errors, self.params[term], pooled, weak)

    @public
    def plot_heterogeneity(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the unit slopes against their `variation_shares`."""
        term = self._slope(term)
        what = "first-stage variation" if term in self._design.endog.names else "the variation"
        values, shares = self.unit_params[term], self._variation_shares[term]
        return plots.heterogeneity(ax, values, shares, self.params[term], what)

    @public
    def plot_weights(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the weight that fixed effects gives each unit against the one that you chose."""
        implicit = self._implicit_weights[self._slope(term)]
        return plots.weights(ax, implicit, self.unit_weights, self._pooled_name)

    @public
    def plot_leave_one_out(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw the estimates of `leave_one_out` in order, for one term."""
        first = self._focus if self._slope_names else []
        term = self._term(term, list(dict.fromkeys([*first, *self.model.exog_names])))
        return plots.leave_one_out(ax, self.leave_one_out()[term], self.tidy().loc[term])

    def _weak_units(self) -> Bools | None:
        """Flag the units whose first stage is weak, if there is a first stage."""
        return None

    def _from_scratch(self) -> Estimator:
        """Return `_estimator`, which here must also recompute what draws hold fixed in the data."""
        return self._estimator()

    def _slope_overview(self) -> tuple[list[Grid], list[str]]:
        """Return the tables and the remarks about the unit slopes, for the summary."""
        if not self._slope_names:
            return [], []
        spread, (net, std_errors), at = self._slope_spread, self._noise.net, self._slopes_at
        if gaps := self._noise.gaps("The spread net of noise"):
            return [overview.spread_grid(spread)], [note.text for note in gaps]
        test = self._homogeneity if is_quick(self._layout) else None
        remarks = overview.remarks(spread, net[at], std_errors[at], test)
        remarks += [note.text for note in self._layout.order_notes()]
        return [overview.spread_grid(spread)], remarks

    def _explained(self, term: str | None) -> tuple[list[str], Ints]:
        """Return the slopes that a table is about, and their rows in `UnitSlopes.params`."""
        terms = self._focus if term is None else [self._term(term, self._slope_names)]
        return terms, self._unit_slopes.reported[[*map(self._reported_names.index, terms)]]

    def _projected(
        self,
        projection: Projection,
        terms: list[str],
        labels: pd.Index,
        notes: Sequence[Note],
        no_errors: Bools | None = None,
    ) -> pd.DataFrame:
        plan, fit, index = self._plan, self._unit_fit, labels
        if len(terms) > 1:
            index = pd.MultiIndex.from_product([terms, labels], names=["term", labels.name])
        estimate = projection.estimate(self._unit_slopes.params, fit, plan.uses_scores)
        inference = infer(projection.estimator(fit), plan, estimate)
        announce([*notes, *inference.failures(list(index))])
        moves = fit.hidden_moves(projection.rows, projection.loadings(projection.weights))
        std_errors = np.sqrt(inference.std_errors**2 + (moves**2).sum(axis=0))
        if no_errors is not None:
            std_errors[np.tile(no_errors, len(terms))] = np.nan
        return tidy(index, inference.params, std_errors, plan.df)

    @lazy
    def _slope_spread(self) -> pd.DataFrame:
        return self._noise.spread(self._reported_names).iloc[self._slopes_at]

    @lazy
    def _homogeneity(self) -> HomogeneityTest:
        layout = self._layout.among(self._unit_slopes.listed)
        return homogeneity(layout, self._slope_names, REPS, _generator(None))

    @lazy
    def _pooled(self) -> PooledFit:
        return PooledFit(self._layout, self._slope_names, self._unit_slopes.listed)

    @property
    def _pooled_name(self) -> str:
        return "fixed-effects IV" if len(self._design.endog) else "fixed effects"

    @lazy
    def _implicit_weights(self) -> pd.DataFrame:
        return self._unit_frame(self._pooled.implicit_weights(), self._slope_names)

    @lazy
    def _variation_shares(self) -> pd.DataFrame:
        return self._unit_frame(self._pooled.variation_shares(), self._slope_names)

    @lazy
    def _refitted_without(self) -> Floats:
        inference = self._inference
        same = self.cov_type == "jackknife" and not self._unit_fit.controls
        if same and inference.draws is not None:
            return inference.draws
        return leave_one_out.refitted(self._from_scratch(), self._plan, len(inference.params))

    @lazy
    def _approximated_without(self) -> tuple[Floats, list[Note]]:
        shares, count = self._unit_slopes.shares, len(self.params)
        return leave_one_out.approximated(self._from_scratch(), self._plan, shares, count)


def _generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(0 if seed is None else whole_number("seed", seed, 0))
