"""The estimates without each cluster in turn."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.contract import Estimator
from crcmodels.inference.plan import Plan
from crcmodels.inference.resampling import replicate
from crcmodels.numerics.types import Floats

# Refitting for every cluster takes clusters × rows. Above this, only the most influential are.
_WORK = 20_000_000
_REFITTED = 50
_ROUNDING = 1e-8


def is_quick(plan: Plan, rows: int) -> bool:
    """Whether refitting without every cluster is little work, or was done in the fit."""
    few = plan.n_clusters <= 2 * _REFITTED or plan.n_clusters * rows <= _WORK
    return few or plan.cov_type == "jackknife"


def refitted(estimator: Estimator, plan: Plan, width: int) -> Floats:
    """Return the `width` estimates without each cluster, (clusters, estimates)."""
    return replicate(estimator, replace(plan, cov_type="jackknife"), width)


def approximated(
    estimator: Estimator, plan: Plan, shares: Floats, count: int
) -> tuple[Floats, list[Note]]:
    """Return the first `count` estimates from the scores, and refit the influential clusters.

    Subtracting a cluster's score, over the weight that remains, is exact for a plain average.
    """
    estimate = estimator(None, True)[:count]
    totals = plan.totals(estimate.influence)
    first_order = (estimate.params[:, None] - totals / (1 - plan.totals(shares[None]))).T
    std_errors = np.linalg.norm(totals, axis=1)
    picked = np.argsort(-np.nan_to_num(np.abs(totals.T) / std_errors).max(axis=1))[:_REFITTED]
    clusters = np.arange(len(shares)) if plan.clusters is None else plan.clusters
    table = first_order.copy()
    for cluster in picked:
        table[cluster] = np.nan
        with suppress(np.linalg.LinAlgError):
            table[cluster] = estimator(1.0 * (clusters != cluster), False).params[:count]
    miss = np.nan_to_num(np.abs(table - first_order) / std_errors).max()
    if miss < _ROUNDING:
        return table, []
    text = (
        f"To save time, leave_one_out() refitted only without the {len(picked)} most influential "
        f"of {plan.n_clusters:,} clusters. The other rows are first-order approximations, which "
        f"for those {len(picked)} were off by at most {miss:.2g} standard errors. Pass "
        "exact=True to refit for every cluster."
    )
    return table, [Note(text, InferenceWarning)]


def gaps(table: pd.DataFrame) -> list[Note]:
    """Say why some estimates of the `table` are NaN."""
    missing = table.isna()
    text = (
        f"Without {table.index.name} {listed(table.index[missing.any(axis=1)])}, the other "
        f"clusters do not identify {listed(table.columns[missing.any()])}, so it is NaN there."
    )
    return [Note(text, NotEstimableWarning)] if missing.to_numpy().any() else []
