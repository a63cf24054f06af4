"""The covariance of an estimate under a plan, and what should be said about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed, quoted
from crcmodels._storage import stored
from crcmodels.exceptions import DataError, InferenceWarning
from crcmodels.inference.contract import Estimate, Estimator
from crcmodels.inference.plan import Plan
from crcmodels.inference.resampling import replicate
from crcmodels.numerics.types import Floats

FEW_CLUSTERS = 10
# Below this many clusters, a normal 95% interval covers under 93% even with normal scores.
FEW_FOR_NORMAL = 20
# The rule of thumb of Staiger and Stock (1997) for a weak first stage.
WEAK_F = 10
_LONE_SHARE = 0.75


@stored("Inference")
@dataclass(frozen=True)
class Inference:
    """Estimates and their uncertainty. `cov` and `draws` may cover only the leading estimates."""

    params: Floats
    std_errors: Floats
    cov: Floats
    draws: Floats | None = None

    @classmethod
    def of(cls, params: Floats, cov: Floats) -> Inference:
        """Build from a covariance matrix."""
        return cls(params, np.sqrt(np.diag(cov)), cov)

    def failures(self, labels: Sequence[object]) -> list[Note]:
        """Report the replications that gave no value for the leading estimates, named `labels`."""
        if self.draws is None:
            return []
        failed = np.isnan(self.draws[:, : len(labels)]) & ~np.isnan(self.params[: len(labels)])
        if not failed.any():
            return []
        affected = [labels[j] for j in np.flatnonzero(failed.any(axis=0)).tolist()]
        text = (
            f"{failed.any(axis=1).sum():,} of {len(failed):,} replications gave no estimate of "
            f"{listed(affected)}, which few observations identify. A bootstrap standard error "
            "uses the other draws and is NaN if most failed; a jackknife one is NaN."
        )
        return [Note(text, InferenceWarning, "failed replications")]


def infer(
    estimator: Estimator, plan: Plan, estimate: Estimate | None = None, lead: int | None = None
) -> Inference:
    """Carry out `plan`. Pass the `estimate` if it is at hand, and `lead` to limit `cov`."""
    if estimate is None:
        estimate = estimator(None, plan.uses_scores)
    params, draws = estimate.params, None
    if plan.uses_scores and (plan.other_ways or plan.kernel):
        return Inference.of(params, plan.sandwich(estimate.influence))
    if plan.resamples:
        draws = replicate(estimator, plan, len(params))
        deviations = _deviations(draws, plan)
    elif plan.uses_scores:
        deviations = plan.totals(estimate.influence) * np.sqrt(plan.scale)
    else:
        deviations = np.full((len(params), 1), np.nan)
    deviations[np.isnan(params)] = np.nan
    std_errors = np.sqrt(np.einsum("kg,kg->k", deviations, deviations))
    inference = Inference(params, std_errors, deviations[:lead] @ deviations[:lead].T)
    return inference if draws is None else replace(inference, draws=draws[:, :lead].copy())


def _deviations(draws: Floats, plan: Plan) -> Floats:
    """Return D such that the covariance is DD'."""
    if plan.cov_type == "jackknife":
        return (draws - draws.mean(axis=0)).T * np.sqrt(1 - 1 / len(draws))
    valid = ~np.isnan(draws)
    counts = valid.sum(axis=0).astype(float)
    counts[counts < max(2, len(draws) / 2)] = np.nan
    centred = np.where(valid, draws - np.nansum(draws, axis=0) / counts, 0)
    return (centred * np.sqrt(plan.cluster_scale / (counts - 1))).T


def few_clusters(plan: Plan, count: int | None = None) -> list[Note]:
    """Warn if too few clusters enter the estimate (`count`, if not all) to trust any covariance."""
    count = plan.informative if count is None else count
    enough = FEW_CLUSTERS if plan.debiased else FEW_FOR_NORMAL
    if plan.cov_type in ("none", "unadjusted") or count >= enough:
        return []
    which = (
        ""
        if count == plan.n_clusters or plan.other_ways
        else f" in the average, of {plan.n_clusters:,}"
    )
    if count < 2:
        raise DataError(
            f"There is a single cluster{which}, and standard errors need several. Cluster more "
            "finely, average over more units, or pass cov_type='none'."
        )
    if count < FEW_CLUSTERS:
        effect = f"{FEW_CLUSTERS}, standard errors are unreliable and tend to be too small."
    else:
        effect = f"{FEW_FOR_NORMAL}, normal intervals are too short. Pass debiased=True."
    text = f"There are only {count} clusters{which}. With fewer than {effect}"
    return [Note(text, InferenceWarning, "few clusters")]


def lone_cluster(plan: Plan, leverage: Floats, terms: Sequence[str]) -> list[Note]:
    """Warn of terms that one cluster identifies, from each element's Σ h² in their estimates.

    That cluster's residuals are fitted away, so its share of the variance goes unseen.
    """
    if plan.informative < FEW_CLUSTERS or not len(terms):
        return []
    totals = plan.totals(leverage)
    lone = np.flatnonzero(totals.max(axis=1) > _LONE_SHARE * totals.sum(axis=1)).tolist()
    text = (
        f"The variation in {listed(terms[j] for j in lone)} comes almost all from one cluster, "
        "so its clustered standard error is far too small. Do not use it for inference."
    )
    return [Note(text, InferenceWarning, "a term rests on one cluster")] if lone else []


def concentration(
    scores: Floats, terms: Sequence[str], units: pd.Index, remedy: str, few: int = 1
) -> list[Note]:
    """Warn if `few` of the `units` supply more than half of the variance of one of `terms`."""
    if len(units) < FEW_CLUSTERS:
        return []
    for term, squares in zip(terms, scores**2, strict=True):
        largest = np.argpartition(squares, -few)[-few:]
        share = squares[largest].sum() / squares.sum()
        if share > 0.5:
            who = listed(units[largest[np.argsort(-squares[largest])]])
            text = (
                f"Most of the variance of {quoted(term)} ({share:.0%}) comes from {units.name} "
                f"{who}, so the estimate and its interval are fragile. {remedy}"
            )
            brief = "one cluster dominates" if few == 1 else "a few clusters dominate"
            return [Note(text, InferenceWarning, brief)]
    return []
