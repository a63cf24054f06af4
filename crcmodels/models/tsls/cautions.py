"""What a user of a TSLS fit should be told."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.data.calendar import in_time_order
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Design
from crcmodels.exceptions import DataError, InferenceWarning, WeakInstrumentWarning
from crcmodels.inference.covariance import (
    FEW_CLUSTERS,
    FEW_FOR_NORMAL,
    WEAK_F,
    concentration,
    few_clusters,
    lone_cluster,
)
from crcmodels.inference.plan import Plan
from crcmodels.models.tsls.covariances import CONVENTIONAL, DRISCOLL_KRAAY, nested_effects
from crcmodels.models.tsls.moments import Moments
from crcmodels.numerics.types import Floats

_MANY_EFFECTS = 0.15
# When Lee's standard error is this many times the conventional one, the noise in the instruments'
# weights dominates, and intervals need a stronger first stage. See docs/coverage/tsls.md.
_UNEQUAL_LATES = 1.5
_STRONG_F = 50
# The same page shows how a kernel or two-way clusters cover with fewer periods than this.
_FEW_PERIODS = 50
# A standard error that is short by this factor makes a 5% test reject 10% of the time.
_SHORTFALL = 1.2
# A cluster with a smaller share of the weight in every estimate holds only rounding error.
_NO_SHARE = 1e-18


def instruments(design: Design, plan: Plan, moments: Moments, inflation: Floats) -> list[Note]:
    """Warn of weak or unequal instruments. `inflation` is Lee's errors over the conventional."""
    least, unequal, notes = moments.least_f(), inflation > _UNEQUAL_LATES, []
    alone = len(design.endog) == 1
    if weak := design.endog.flagged(least < WEAK_F):
        kinds = "robust, effective and classical" if alone else "robust and conditional"
        remedy = " Report weak_iv_interval()." if plan.informative > moments.count else ""
        remedy = " See instrument_effects." if unequal.any() else remedy
        text = (
            f"The instruments are weak for {listed(weak)}: the first-stage F is "
            f"{np.nanmin(least):.1f}, below {WEAK_F} (the least of the {kinds} F). The estimate "
            f"is biased towards OLS, and its interval may not cover.{remedy * alone}"
        )
        notes.append(Note(text, WeakInstrumentWarning))
    elif (moderate := unequal & (least < _STRONG_F)).any():
        text = (
            f"The instruments identify very different effects of "
            f"{listed(design.endog.flagged(moderate))}, and the first-stage F is only "
            f"{least[moderate].min():.1f}. Below {_STRONG_F}, even Lee's interval then covers too "
            f"rarely.{' See instrument_effects.' * alone}"
        )
        notes.append(Note(text, WeakInstrumentWarning))
    if plan.cov_type in CONVENTIONAL and unequal.any():
        remedy = f", with kernel={plan.kernel!r}" if plan.kernel else ""
        text = (
            f"The instruments identify different effects of {listed(design.endog.flagged(unequal))}"
            f", which this covariance ignores: Lee's standard error is {np.nanmax(inflation):.1f} "
            f"times the conventional one. Report the default covariance{remedy}."
        )
        notes.append(Note(text, InferenceWarning, "errors ignore unequal LATEs"))
    return notes


def _ways(design: Design, plan: Plan) -> Iterator[tuple[Labels, Plan]]:
    """Yield each way of clustering, with the plan that clusters in that way alone."""
    for labels in (design.clusters, design.other_clusters):
        if labels is not None and plan.cov_type != "none":
            yield labels, plan.over(design.nobs, labels.codes)


def clusters(design: Design, plan: Plan, weights: Floats, terms: Sequence[str]) -> list[Note]:
    """Warn of too few clusters, from the `weights` that each estimate gives the outcome's rows."""
    notes, few = [], [] if plan.kernel else few_clusters(plan)
    for labels, way in _ways(design, plan):
        totals = way.totals(weights**2)
        lone = lone_cluster(way.over(labels.size, None), totals, terms)
        notes += lone or _uneven(design, plan, labels, totals)
        count = int((totals > _NO_SHARE * totals.sum(axis=1, keepdims=True)).any(axis=0).sum())
        if count < min(labels.size, FEW_FOR_NORMAL) and count <= plan.informative:
            few = [_few_contribute(labels, count)]
    return [*dict.fromkeys(notes), *few]


def _uneven(design: Design, plan: Plan, labels: Labels, totals: Floats) -> list[Note]:
    """Warn if many clusters count as few, from each one's Σ h² in the endogenous slopes."""
    slopes = totals[len(totals) - len(design.endog) :]
    effective = slopes.sum(axis=1) ** 2 / (slopes**2).sum(axis=1)
    uneven = effective < min(FEW_CLUSTERS, labels.size / 3)
    if plan.cov_type == "jackknife" or plan.informative < FEW_CLUSTERS or not uneven.any():
        return []
    remedy = "" if plan.other_ways else " Try cov_type='jackknife'."
    if len(design.endog) == 1 and plan.informative > len(design.instruments):
        remedy = " Report weak_iv_interval(), which allows for that."
    text = (
        f"The instruments of {listed(design.endog.flagged(uneven))} vary mostly in a few clusters: "
        f"the {labels.size:,} of {labels.name!r} count as about {effective.min():.0f} equal ones, "
        f"so the standard error tends to be too small.{remedy}"
    )
    return [Note(text, InferenceWarning, "few effective clusters")]


def _few_contribute(labels: Labels, count: int) -> Note:
    effect = f"{FEW_CLUSTERS}, standard errors are unreliable and tend to be too small."
    if count >= FEW_CLUSTERS:
        effect = (
            f"{FEW_FOR_NORMAL}, intervals are too short. Drop the others, and pass debiased=True."
        )
    text = (
        f"There are only {counted(count, 'cluster')} that contribute, of {labels.size:,} "
        f"({labels.name}): in the others, such as singletons, the effects absorb every regressor. "
        f"With fewer than {effect}"
    )
    return Note(text, InferenceWarning, "few clusters")


def dominant_cluster(design: Design, plan: Plan, scores: Floats) -> list[Note]:
    """Warn if one cluster supplies most of the variance of an endogenous slope."""
    remedy = "Try cov_type='jackknife'."
    if plan.cov_type == "jackknife" or plan.other_ways:
        remedy = "See how the estimate moves without it."
    slopes, names = scores[len(scores) - len(design.endog) :], design.endog.names
    return [
        note
        for labels, way in _ways(design, plan)
        for note in concentration(way.totals(slopes), names, labels.levels, remedy)
    ]


def negative_variance(design: Design, cov: Floats, terms: Sequence[str]) -> list[Note]:
    """Explain a standard error that is NaN because two-way clustering subtracts."""
    negative = np.flatnonzero(np.diag(cov) < 0).tolist()
    if design.other_clusters is None or not negative:
        return []
    text = (
        f"Clustering in two ways gives {listed(terms[j] for j in negative)} a negative variance, "
        "as it can with few clusters, so the standard error is NaN. Cluster in one way."
    )
    return [Note(text, InferenceWarning, "negative variance")]


def over_time(design: Design, plan: Plan) -> list[Note]:
    """Warn if a kernel has few periods, or runs down the rows of a panel."""
    if plan.kernel is None:
        return []
    period = design.period
    if plan.cov_type != DRISCOLL_KRAAY and period is not None and period.size < design.nobs:
        text = (
            "The kernel takes the rows as one time series in the order of the data, but "
            f"{period.name!r} has several rows in a period. For a panel, use "
            "cov_type='driscoll-kraay', or the default without a kernel."
        )
        return [Note(text, InferenceWarning, "kernel on a panel")]
    if plan.n_clusters >= _FEW_PERIODS:
        return []
    panel = design.unit is not None and design.unit.size >= FEW_FOR_NORMAL
    text = (
        f"There are only {plan.n_clusters} periods. With fewer than {_FEW_PERIODS}, a covariance "
        "over time is too small, above all if errors persist."
        + " If units are independent, the default covariance is safer."
        * panel
    )
    return [Note(text, InferenceWarning, "few periods")]


def shared_shocks(design: Design, plan: Plan, scores: Floats, terms: Sequence[str]) -> list[Note]:
    """Warn of shocks that a kernel or two-way clusters measure badly.

    It judges the endogenous slopes if there are any, else the other slopes, else the intercept.
    `scores` has these in the opposite order.
    """
    if not (plan.kernel or plan.other_ways) or not plan.uses_scores:
        return []
    judged = np.array(design.endog.names or design.exog.names or terms, dtype=object)
    scores, plan = scores[-len(judged) :], replace(plan, debiased=False)
    variances = np.diag(plan.sandwich(scores))
    notes = _persistence(_in_time(design, plan), scores, variances, judged)
    if notes or plan.kernel or plan.informative < FEW_CLUSTERS:
        return notes
    return _few_in_one_way(design, plan, scores, variances, judged)


def _few_in_one_way(
    design: Design, plan: Plan, scores: Floats, variances: Floats, terms: np.ndarray
) -> list[Note]:
    """Warn if a way with few clusters more than doubles the variance of the other way alone."""
    for (labels, _), (_, other) in permutations(_ways(design, plan)):
        flags = variances > 2 * np.diag(other.sandwich(scores))
        if labels.size < _FEW_PERIODS and flags.any():
            absorbed = any(effect.name == labels.name for effect in design.absorbed)
            text = (
                f"Most of the variance of {listed(terms[flags])} comes from shocks shared within "
                f"{labels.name!r}, which has only {labels.size} clusters. With fewer than "
                f"{_FEW_PERIODS}, the standard error tends to be too small."
                + f" Absorb {labels.name!r} after the bar, if the model allows it."
                * (not absorbed)
            )
            return [Note(text, InferenceWarning, "few clusters")]
    return []


def _persistence(
    periods: Plan | None, scores: Floats, variances: Floats, terms: np.ndarray
) -> list[Note]:
    """Warn if `variances` fall short of the long-run ones of the periods' scores as an AR(1)."""
    if periods is None:
        return []
    series = periods.totals(scores)
    squares = (series**2).sum(axis=1)
    rho = (series[:, 1:] * series[:, :-1]).sum(axis=1) / squares
    shortfall = np.sqrt(squares * (1 + rho) / (1 - rho) / variances)
    flags = (shortfall > _SHORTFALL) & (rho * np.sqrt(periods.n_clusters) > 2)
    if not flags.any():
        return []
    limit, remedy = "the clusters allow", "cov_type='driscoll-kraay'"
    if periods.kernel:
        limit, remedy = "the kernel allows", "a larger bandwidth="
    text = (
        f"Shocks last longer than {limit} (their autocorrelation is {rho[flags].max():.2f}), so "
        f"the standard error of {listed(terms[flags])} may need to be "
        f"{shortfall[flags].max():.1f} times as large. Difference the data, or try {remedy}."
    )
    return [Note(text, InferenceWarning, "persistent shocks")]


def _in_time(design: Design, plan: Plan) -> Plan | None:
    """Return the plan that sums within periods, if the covariance cuts off lags between them."""
    if plan.kernel is not None:
        return plan
    period, ways = design.period, (design.clusters, design.other_clusters)
    if period and any(way and way.size == period.size and way.nests(period) for way in ways):
        with suppress(DataError):
            return plan.over(design.nobs, in_time_order(period, "").codes)
    return None


def many_effects(design: Design, plan: Plan, rank: int, df_resid: int) -> list[Note]:
    """Say what counting the absorbed effects, or not counting them, does to standard errors."""
    if not (design.absorbed and plan.uses_scores):
        return []
    if not plan.debiased and rank <= _MANY_EFFECTS * design.nobs:
        return []
    nested = nested_effects(design, rank)
    if not plan.debiased and rank - nested > _MANY_EFFECTS * design.nobs:
        text = (
            f"The effects use {(rank - nested) / design.nobs:.0%} of the degrees of freedom, so "
            "these standard errors are too small. Pass debiased=True"
            f"{'.' if design.clusters or plan.kernel else ', or cluster.'}"
        )
        return [Note(text, InferenceWarning, "errors ignore the effects")]
    added = np.sqrt((df_resid + nested) / (df_resid - plan.extra_df)) - 1 if plan.debiased else 0
    if not nested or added < 0.005:
        return []
    text = (
        f"debiased=True counts {counted(nested, 'effect')} nested in the clusters, which adds "
        f"{added:.0%} to the standard errors{' and lowers the robust F' * bool(len(design.endog))}"
        f". To leave them out, as fixest and reghdfe do, pass extra_df={-nested}."
    )
    return [Note(text)]


def classical_test(design: Design, plan: Plan, df_resid: int, name: str, remedy: str) -> list[Note]:
    """Warn that a test for independent rows ignores the fit's clusters, kernel or effects.

    `remedy` names a test of the same hypothesis that follows the fit's covariance.
    """
    counts_effects = name in ("basmann", "basmann_f", "wu_hausman")
    if design.clusters is not None or plan.kernel is not None:
        flaw = f"takes the errors as independent, unlike this fit. Use {remedy}"
    elif design.absorbed and df_resid < (1 - _MANY_EFFECTS) * design.nobs and not counts_effects:
        other = "basmann_f" if remedy == "j_stat" else "wu_hausman()"
        flaw = f"does not count the absorbed effects, so it rejects too often. Use {other}"
    else:
        return []
    return [Note(f"{name} {flaw}.", InferenceWarning)]
