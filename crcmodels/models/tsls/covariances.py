"""The covariances that TSLS offers: their spellings, their options, and the sums that they take."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from crcmodels._messages import Note, announce
from crcmodels._options import number, one_of
from crcmodels.data.calendar import in_time_order
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Design
from crcmodels.exceptions import DataError, OptionError, OptionWarning
from crcmodels.inference.autocorrelation import KERNELS, plug_in_bandwidth, rule_of_thumb
from crcmodels.inference.plan import COV_TYPES, Plan
from crcmodels.models.base_model import plan_over_rows
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats, Ints

DRISCOLL_KRAAY = "driscoll-kraay"
# These leave out Lee's term, as linearmodels does.
CONVENTIONAL = ("robust", "clustered", "unadjusted", "kernel")
KNOWN = COV_TYPES | {name: name for name in (*CONVENTIONAL, DRISCOLL_KRAAY)}
_OTHER_SPELLINGS = {
    **dict.fromkeys(("homoskedastic", "homo", "homoskedasticcovariance"), "unadjusted"),
    **dict.fromkeys(("heteroskedastic", "hccm", "heteroskedasticcovariance"), "robust"),
    **dict.fromkeys(("one-way", "onewayclusteredcovariance"), "clustered"),
    "kernelcovariance": "kernel",
}


def our_spelling(cov_type: Any) -> Any:
    """Translate any of linearmodels' names for a covariance."""
    if not isinstance(cov_type, str):
        return cov_type
    return _OTHER_SPELLINGS.get(cov_type.lower(), cov_type.lower())


def with_kernel(plan: Plan, kernel: Any, bandwidth: Any) -> Plan:
    """Check `kernel` and `bandwidth`, and add them to the plan if they apply."""
    if plan.cov_type not in ("kernel", DRISCOLL_KRAAY):
        if kernel is None and bandwidth is None:
            return plan
        if plan.cov_type != "analytic":
            raise OptionError(
                f"cov_type={plan.cov_type!r} takes no kernel= or bandwidth=. Leave them out, or "
                "use cov_type='kernel' for a time series and 'driscoll-kraay' for a panel."
            )
    name = "bartlett" if kernel is None else one_of("kernel", str(kernel).lower(), KERNELS)
    width = None if bandwidth is None else number("bandwidth", bandwidth, 0)
    return replace(plan, kernel=name, bandwidth=width)


def with_extra_df(plan: Plan, extra_df: Any) -> Plan:
    """Check `extra_df`, and add it to the plan."""
    if isinstance(extra_df, bool) or not isinstance(extra_df, numbers.Integral):
        raise OptionError(f"extra_df must be a whole number, not {extra_df!r}.")
    if extra_df and not (plan.debiased and plan.uses_scores):
        text = (
            "Not used, as this covariance does not count coefficients: extra_df=. Leave it out, "
            "or pass debiased=True with the default covariance."
        )
        announce([Note(text, OptionWarning)])
        return plan
    return replace(plan, extra_df=int(extra_df))


def with_periods(design: Design, source: Source) -> Design:
    """Return the design with the periods that a Driscoll-Kraay covariance sums within."""
    if design.period is not None:
        return design
    if source.index.nlevels != 2:
        raise OptionError(
            "cov_type='driscoll-kraay' needs the period. Pass time= when you build the model, "
            "name the period second after the bar, or give the data a (unit, period) index."
        )
    name = str(source.index.names[1] or "the period")
    period = Labels.of(source.level(1), name)
    if (period.codes[design.rows] < 0).any():
        raise DataError(f"{name!r} is missing in the index of some rows. Drop those rows.")
    return replace(design, period=period.take(design.rows))


def over_sample(plan: Plan, design: Design, fit: TwoStage, df_resid: int) -> Plan:
    """Tie the plan to the rows of `design`, and choose a bandwidth if the user left it open."""
    if plan.debiased and df_resid - plan.extra_df < 1:
        raise OptionError(f"extra_df must be below the {df_resid:,} degrees of freedom of the fit.")
    if (kernel := plan.kernel) is None:
        plan = plan_over_rows(plan, design)
    else:
        plan = plan.over(design.nobs, _times(plan, design))
        plan = replace(plan, bandwidth=_bandwidth(plan, kernel, fit))
    grouped = design.clusters is not None or plan.cov_type == DRISCOLL_KRAAY
    return replace(plan, dof=None if grouped else df_resid).for_regression(design.nobs, df_resid)


def _times(plan: Plan, design: Design) -> Ints:
    """Return each row's place in time: its period, or else its place in the user's data."""
    period = design.period
    if period is None or (plan.cov_type != DRISCOLL_KRAAY and period.size < design.nobs):
        return np.argsort(np.argsort(design.rows))
    if period.size < 2:
        raise DataError(
            f"{period.name!r} has a single value in the sample, and a covariance over time needs "
            "several. Use the default covariance."
        )
    remedy = ". If it is not the period, pass time="
    return in_time_order(period, "A covariance over time", remedy).codes


def _bandwidth(plan: Plan, kernel: str, fit: TwoStage) -> float:
    if plan.bandwidth is not None:
        if plan.bandwidth >= plan.n_clusters:
            raise OptionError(
                f"bandwidth counts lags, so it must be below the {plan.n_clusters:,} periods of "
                f"the sample, not {plan.bandwidth:g}. Lower it, or leave it out."
            )
        return plan.bandwidth
    if plan.cov_type == DRISCOLL_KRAAY:
        return rule_of_thumb(plan.n_clusters)
    return plug_in_bandwidth(plan.totals(_pilot_scores(fit)[None])[0], kernel)


def _pilot_scores(fit: TwoStage) -> Floats:
    """Return the residuals times the sum of the fitted regressors, as linearmodels takes it."""
    data, root = fit.data, 1 if fit.root is None else fit.root
    if not data.plain_intercept:
        total = fit.exog.sum(axis=0) + fit.endog.sum(axis=0)
    else:
        # It leaves the intercept out only where that is constant after weighting, and not alone.
        intercept = bool(np.ptp(root)) or not len(fit.slopes)
        total = (data.exog.sum(axis=0) + data.endog.sum(axis=0) + intercept) * root
    return (total - fit.first_residuals.sum(axis=0)) * fit.residuals


def nested_effects(design: Design, rank: int) -> int:
    """Count the absorbed dimensions, other than the constant, that lie within single clusters."""
    ways = [way for way in (design.clusters, design.other_clusters) if way is not None]
    crossing = [effect for effect in design.absorbed if not any(w.nests(effect) for w in ways)]
    if len(crossing) == len(design.absorbed):
        return 0
    slopes = [e.size * len(design.absorbed_slopes) for e in crossing if e is design.unit]
    return max(rank - 1 - sum(effect.size - 1 for effect in crossing) - sum(slopes), 0)


def nested_dummies(design: Design) -> int:
    """Count the regressors that are zero outside a single cluster, as those of C(unit) are."""
    ways = [way.codes for way in (design.clusters, design.other_clusters) if way is not None]
    return sum(
        any(len(codes := way[column != 0]) and codes.min() == codes.max() for way in ways)
        for column in design.exog.values
    )


def in_words(plan: Plan, design: Design) -> str:
    """Say which errors may be correlated, where that is more than one way of clustering."""
    if design.clusters is not None and design.other_clusters is not None:
        ways = (f"{way.name} ({way.size:,})" for way in (design.clusters, design.other_clusters))
        return f"clustered by {' and '.join(ways)}"
    if plan.kernel is None:
        return ""
    along = "the rows in order"
    if design.period is not None and design.period.size == plan.n_clusters:
        along = f"{design.period.name} ({plan.n_clusters:,})"
    kind = "Driscoll-Kraay" if plan.cov_type == DRISCOLL_KRAAY else "HAC"
    return f"{kind} over {along}, {plan.kernel} kernel, bandwidth {plan.bandwidth:g}"
