"""The GCRC model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from crcmodels._messages import Note, counted
from crcmodels._options import flag, number, one_of, public, whole_number
from crcmodels._storage import stored
from crcmodels.data.frames import Source
from crcmodels.design.arrays import restate
from crcmodels.design.blocks import Design
from crcmodels.exceptions import DataError, FormulaError, OptionError
from crcmodels.formula.terms import Specification
from crcmodels.inference.plan import COV_TYPES, Plan
from crcmodels.models.base_model import Model, plan_over_rows
from crcmodels.models.gcrc.averaging import Averaging, checked_ranges
from crcmodels.models.gcrc.fitting import fit_fields
from crcmodels.models.gcrc.results import GCRCResults
from crcmodels.models.gcrc.screening import checked_degree, choose_ranks, require_scores, screen
from crcmodels.models.gcrc.settings import Settings
from crcmodels.numerics.kernels import KERNELS

_RANK_METHODS = ("auto", "cells", "quantile")
_ALL_RANKS = (0, 1)


@stored("GCRC")
class GCRC(Model):
    """Average effects in a cross-section, by a control function (Masten and Torgovitsky 2014).

    Every coefficient is random. Least squares among rows with about the same first-stage rank r
    gives β(r), and the estimate is its average. Most users start from `from_formula`.

    Parameters
    ----------
    dependent
        The outcome.
    exog
        Exogenous regressors. A column of ones is the intercept.
    endog, instruments
        Continuous basic endogenous variables, and their excluded instruments.
    unit
        The default clusters.
    weights
        Row weights.
    derived
        Names of columns of `exog` or `endog` that are functions of the basic endogenous variables.
    intercept
        Whether there is an intercept even if `exog` has no column of ones.
    """

    _panel = False

    @public
    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        endog: Any = None,
        instruments: Any = None,
        *,
        unit: Any = None,
        weights: Any = None,
        derived: str | Sequence[str] | None = None,
        intercept: bool = True,
    ) -> None:
        blocks = {"exog": exog, "endog": endog, "instruments": instruments}
        given = restate(dependent, blocks, intercept=flag("intercept", intercept))
        self.formula = None
        self._bind_derived(given.spec, given.source, unit, None, weights, derived)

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
        derived: str | Sequence[str] | None = None,
    ) -> GCRC:
        """Build the model from a formula.

        Parameters
        ----------
        formula
            ``outcome ~ regressors + [endogenous ~ instruments]``. Terms that use an endogenous
            variable, such as ``I(educ**2)``, are derived wherever they stand: they get a
            coefficient, but no rank and no place in the first stage.
        data
            A pandas or polars frame.
        weights
            Row weights: a column's name, an array or a Series.
        unit, time
            The unit and the period, for ``lag``, ``lead`` and ``diff``. The unit is the default
            cluster.
        derived
            Further regressors that were computed from an endogenous variable beforehand.
        """
        model, spec, source = cls._parsed(formula, data, unit, time, weights)
        if spec.bar:
            raise FormulaError(
                "GCRC takes no bar: it absorbs nothing, since every coefficient is random. Write "
                "effects as C(name) among the regressors, and pass clusters= to fit() to cluster."
            )
        model._bind_derived(spec, source, unit, time, weights, derived)
        return model

    def _bind_derived(
        self, spec: Specification, source: Source, unit: Any, time: Any, weights: Any, derived: Any
    ) -> None:
        names = [] if derived is None else [derived] if isinstance(derived, str) else derived
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise OptionError("derived must be a list of the names of regressors.")
        self._bind(spec, source, unit=unit, time=time, weights=weights, derived=names)
        if spec.endog and not self._bound.spec.endog:
            raise OptionError("derived= names every endogenous variable. Leave the basic one out.")
        screen(self._design)
        if len(self._design.endog) > len(self._bound.spec.endog):
            raise FormulaError(
                "A basic endogenous variable must be one column. Write the variable itself in the "
                "brackets, and its spline or polynomial among the regressors."
            )

    @public
    def fit(
        self,
        cov_type: str = "bootstrap",
        *,
        bandwidth: float | str = "auto",
        kernel: str = "epanechnikov",
        ranks: Any = "auto",
        quantiles: int | None = None,
        rank_range: Any = _ALL_RANKS,
        average: Any = None,
        degree: int = 0,
        clusters: Any = None,
        debiased: bool = False,
        reps: int = 500,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> GCRCResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            "bootstrap", which estimates the ranks again in every draw; "analytic" (also "robust"
            or "clustered"), for one continuous endogenous variable and any kernel but the
            uniform; "jackknife"; or "none".
        bandwidth
            A number; "auto", the default for the `degree`, widened if it leaves the slope
            undetermined at most ranks; or "rot", the rule of Stata's ivcrc (for several basic
            variables, a variant of it). Resampling keeps it fixed.
        kernel
            "uniform", "triangle", "epanechnikov", "biweight", "triweight", "cosine" or "gaussian".
        ranks
            "cells" of discrete exogenous variables; "quantile" regressions; "auto", which takes
            cells if each has 50 rows; or your own, as a column's name, a Series or an array (or
            several), which gives a varying-coefficient model.
        quantiles
            J, for quantile regressions at 1/J, ..., (J−1)/J. By default 2√n, within 50 to 1000.
        rank_range
            The ranks to average over: a pair, or a list of pairs. If your own ranks leave the
            unit interval, the default is all their values.
        average
            "integral" over the range, "sample" over the rows' own ranks, or an array of points.
            The default is the integral for one rank in the unit interval, else the sample.
        degree
            0 takes the coefficients as constant within a window, as the paper does. 1 lets them
            be linear in the rank, which removes most of the smoothing bias and costs precision.
        clusters, debiased, reps, seed, n_jobs, progress
            As in `PCIV.fit`, with rows in place of units.
        """
        plan = Plan.checked(cov_type, COV_TYPES, debiased, reps, seed, n_jobs, progress, 500)
        one_of("kernel", kernel, KERNELS)
        degree = checked_degree("degree", degree)
        if isinstance(bandwidth, str):
            one_of("bandwidth", bandwidth, ("auto", "rot"))
        elif np.ndim(bandwidth):
            raise OptionError(
                "fit takes one bandwidth. For several, use sensitivity([...]) after it."
            )
        else:
            bandwidth = number("bandwidth", bandwidth, 0, above=True)
        design, method = self._ranked(ranks, clusters)
        if quantiles is None:
            quantiles = int(np.clip(round(2 * np.sqrt(design.nobs)), 50, 1000))
        elif method != "quantile":
            design = design.noting(Note("quantiles= is not used: it applies to ranks='quantile'."))
        averaging = _averaging(design, rank_range, average)
        quantiles = whole_number("quantiles", quantiles, 3)
        settings = Settings(method, quantiles, kernel, averaging, degree)
        if plan.uses_scores:
            require_scores(design, kernel)
        plan = plan_over_rows(plan, design)
        return GCRCResults(**fit_fields(self._origin, design, plan, settings, bandwidth))

    def _ranked(self, ranks: Any, clusters: Any) -> tuple[Design, str]:
        """Return the sample, and where its ranks come from."""
        named = isinstance(ranks, str) and (
            ranks in _RANK_METHODS or ranks not in self._bound.source
        )
        if named:
            one_of("ranks", ranks, _RANK_METHODS)
        design = screen(self._sample(clusters, [] if named else self._columns(ranks, "ranks")))
        design = design.clustered_by_unit()
        if named and not len(design.endog):
            raise OptionError(
                "There is no endogenous variable to rank. Write [x ~ z] in the formula, or pass "
                "ranks= for a varying-coefficient model."
            )
        if design.extras is None:
            method, notes = choose_ranks(design, ranks)
            return design.noting(*notes), method
        if len(design.endog) not in (0, len(design.extras)):
            raise OptionError(
                f"ranks= needs {counted(len(design.endog), 'column')}, one for each basic "
                f"endogenous variable, but it has {len(design.extras)}."
            )
        if constant := design.extras.flagged(np.ptp(design.extras.values, axis=1) == 0):
            raise DataError(f"The ranks {constant[0]!r} are constant. Pass ones that vary.")
        return design, "given"


def _averaging(design: Design, rank_range: Any, average: Any) -> Averaging:
    given = None if design.extras is None else design.extras.values
    ranked = given is None or bool(given.min() >= 0 and given.max() <= 1)
    if given is not None and not ranked and rank_range is _ALL_RANKS:
        rank_range = (given.min(), given.max())
    dimensions = len(design.endog) if given is None else len(given)
    return Averaging.checked(average, checked_ranges(rank_range, ranked), dimensions, ranked)
