"""The ICRC model."""

from dataclasses import replace
from typing import Any, Self

from crcmodels._messages import counted, listed, quoted, suggestion
from crcmodels._options import flag, number, one_of, public
from crcmodels._storage import stored
from crcmodels.data.calendar import check_one_row_each, in_time_order
from crcmodels.design.arrays import restate
from crcmodels.design.blocks import Design
from crcmodels.exceptions import FormulaError, IdentificationError, OptionError
from crcmodels.formula.terms import INTERCEPT, term_name
from crcmodels.inference.plan import COV_TYPES, Plan
from crcmodels.models.base_model import Model
from crcmodels.models.icrc.fitting import Options, fit_design
from crcmodels.models.icrc.results import ICRCResults
from crcmodels.models.icrc.screening import random_names
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.panel.roster import Roster, slopes_by_default, units_of


@stored("ICRC")
class ICRC(Model):
    """Average effects in a short panel with a slope for each unit (Graham and Powell 2012).

    With as many periods T as random coefficients p, units whose regressors barely change
    (stayers) give the period effects, and the others (movers) give the average. With T > p it is
    Chamberlain's estimator. In an unbalanced panel each unit goes the way that its own rows
    allow. Most users start from `from_formula`.

    Parameters
    ----------
    dependent
        The outcome.
    exog
        Regressors with a slope per unit. A column of ones is the intercept.
    unit, time
        Each row's unit and period. By default, the levels of a two-level index.
    common
        Regressors with a common slope.
    intercept
        Whether each unit has an intercept even if `exog` has no column of ones.
    weights, slope_shifts, base, period_effects
        As in `from_formula`.
    """

    _panel = True

    @public
    def __init__(
        self,
        dependent: Any,
        exog: Any,
        *,
        unit: Any = None,
        time: Any = None,
        common: Any = None,
        weights: Any = None,
        intercept: bool = True,
        slope_shifts: bool = False,
        base: Any = None,
        period_effects: bool | None = None,
    ) -> None:
        blocks = {"varying": exog, "exog": common}
        names = {"varying": "exog", "exog": "common"}
        given = restate(dependent, blocks, intercept=flag("intercept", intercept), arguments=names)
        self.formula = None
        self._bind(given.spec, given.source, unit=unit, time=time, weights=weights)
        self._set_periods(slope_shifts, base, period_effects)

    @classmethod
    @public
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        unit: Any = None,
        time: Any = None,
        slope_shifts: bool = False,
        base: Any = None,
        period_effects: bool | None = None,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula
            ``outcome ~ common + [random] | unit + period``. Bracketed terms get a slope per unit;
            with no brackets, every regressor does.
        data
            A pandas or polars frame.
        weights
            Each unit's share of the average. A weight that varies within a unit is averaged there.
        unit, time
            The unit and the period, if they do not follow the bar.
        slope_shifts
            Whether the slopes shift from period to period, as the intercept does.
        base
            The period whose averages are `params`. By default the first.
        period_effects
            Whether there are period effects. By default there are if the period is named after
            the bar or by `time`, or if there is no bar and the index holds it.
        """
        model, spec, source = cls._parsed(formula, data, unit, time, weights)
        if spec.endog:
            raise FormulaError(
                "ICRC has no instruments, but the formula instruments "
                f"{term_name(spec.endog[0])!r}. Use PCIV for [x ~ z], or write [x] for an "
                "exogenous random slope."
            )
        model._bind(slopes_by_default(spec), source, unit=unit, time=time, weights=weights)
        model._set_periods(slope_shifts, base, period_effects)
        return model

    def _set_periods(self, slope_shifts: Any, base: Any, period_effects: Any) -> None:
        bound = self._bound
        if extra := [t for t in bound.spec.bar if t not in (bound.unit, bound.period)]:
            raise FormulaError(
                "ICRC takes only the unit and the period after the bar, not "
                f"{term_name(extra[0])!r}. Write other effects as C(...) outside the brackets."
            )
        self._slope_shifts, self._base = flag("slope_shifts", slope_shifts), base
        self._dated = bound.period is not None and (bound.period_named or not bound.spec.bar)
        needed = self._slope_shifts or base is not None
        chosen = self._dated or needed if period_effects is None else period_effects
        self._period_effects = flag("period_effects", chosen)
        self._dated |= self._period_effects
        if (self._period_effects and bound.period is None) or (needed and not chosen):
            raise OptionError(
                "slope_shifts=, base= and period_effects=True need period effects, and so the "
                "period. Name it second after the bar, as in '| household + year', or pass time=."
            )
        if not random_names(self._design):
            raise FormulaError("ICRC needs a random coefficient. Put a regressor in brackets.")
        self._roster(self._design)

    def _roster(self, design: Design) -> Roster:
        """Check the panel's shape, and drop the units with too few rows."""
        unit, names = units_of(design), random_names(design)
        if design.period is not None:
            check_one_row_each(unit, design.period, slice(None), "ICRC")
        roster = Roster(replace(design, effects=(), period=design.period if self._dated else None))
        counts = roster.groups.counts
        if counts.max() < len(names):
            raise IdentificationError(
                f"There are too few periods: {counted(len(names), 'random coefficient')} "
                f"({listed(names)}) need as many rows in a unit, but no unit has more than "
                f"{counts.max()}. Move terms out of the brackets, for common slopes, or add "
                "periods."
            )
        reason = f"fewer rows than the {counted(len(names), 'random coefficient')}"
        roster.drop(counts < len(names), reason, "")
        return roster

    def _shifts(self, design: Design) -> Shifts:
        period = design.period
        if period is None or not self._period_effects:
            return Shifts()
        base = self._base
        if base is None:
            base = in_time_order(period, "The default base", ", or pass base=").levels[0]
        try:
            (at,) = period.levels.get_indexer([base])
        except (TypeError, ValueError):
            at = -1
        if at < 0:
            raise OptionError(
                f"base={quoted(base)} is not a period of the "
                f"sample.{suggestion(base, period.levels)} The periods are {listed(period.levels)}."
            )
        slopes = design.varying.without(design.absorbed_slopes).names
        terms = (INTERCEPT, *(slopes if self._slope_shifts else ()))
        return Shifts(tuple(code for code in range(period.size) if code != at), terms, int(at))

    @public
    def fit(
        self,
        cov_type: str = "analytic",
        *,
        bandwidth: float | str | None = None,
        trim: float | None = None,
        common: str = "stayers",
        efficient: bool = False,
        clusters: Any = None,
        debiased: bool = True,
        reps: int = 999,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ICRCResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            "analytic" (also "robust" or "clustered"), "bootstrap", "jackknife" or "none".
        bandwidth
            Units whose determinant is at most this in size are stayers. By default the paper's
            rule if T = p, and zero if T > p. "plugin" minimises the mean squared error of the
            first slope, and corrects the bias. Resampling keeps the bandwidth fixed. If some
            units have p rows and others more, it is for the kind that most are of, and the
            others keep their default.
        trim
            Instead of `bandwidth`, the share of the units to treat as stayers.
        common
            Where the slopes of common regressors come from. With "stayers", they are estimated
            with the period effects: from stayers if T = p. "partial" uses every unit, net of a
            polynomial in its bracketed regressors. It is far more precise if T = p, but needs the
            common regressors to be unrelated to the unit's slopes, given the bracketed ones.
        efficient
            Whether to weight the rows of units with T > p by the errors' covariance, which is
            estimated as common to the units. It gains precision under serial correlation.
        clusters, debiased, reps, seed, n_jobs, progress
            As in `PCIV.fit`.
        """
        plan = Plan.checked(cov_type, COV_TYPES, debiased, reps, seed, n_jobs, progress)
        if bandwidth is not None and trim is not None:
            raise OptionError("Give bandwidth= or trim=, not both: each decides who is a stayer.")
        if isinstance(bandwidth, str):
            one_of("bandwidth", bandwidth, ["plugin"])
        elif bandwidth is not None:
            bandwidth = number("bandwidth", bandwidth, 0)
        trim = None if trim is None else number("trim", trim, 0, 1)
        partial = one_of("common", common, ["stayers", "partial"]) == "partial"
        if flag("efficient", efficient) and (partial or bandwidth == "plugin"):
            other = "common='partial'" if partial else "bandwidth='plugin'"
            raise OptionError(
                f"efficient=True is for more periods than random coefficients, and {other} is for "
                "as many. Pass only the one that suits your panel."
            )
        options = Options(bandwidth, trim, partial, bool(efficient))
        roster = self._roster(self._sample(clusters))
        return fit_design(self._origin, roster, self._shifts(roster.design), plan, options)
