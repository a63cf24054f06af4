"""The unit slopes explained by traits of the units, or averaged within groups of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.contract import Estimate, Estimator, Staged
from crcmodels.inference.covariance import FEW_CLUSTERS
from crcmodels.inference.plan import Plan
from crcmodels.models.panel.contract import UnitFit
from crcmodels.numerics.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Projection:
    """Weighted least squares of the coefficients in `rows` on `traits`, (traits, units).

    If the traits are `exclusive` dummies, one that has no weight is NaN and spares the others.
    """

    rows: Ints
    traits: Floats
    weights: Floats
    exclusive: bool = False

    def loadings(self, weights: Floats) -> Floats:
        """Return the weight that each coefficient of the projection puts on each unit."""
        if self.exclusive:
            return self.traits * weights / (self.traits @ weights)[:, None]
        root = np.sqrt(weights / weights.sum())
        lengths = np.linalg.norm(self.traits * root, axis=1)[:, None]
        scaled = self.traits * root / lengths
        if not lengths.all() or np.linalg.matrix_rank(scaled) < len(scaled):
            raise np.linalg.LinAlgError("The traits are collinear.")
        return np.linalg.pinv(scaled.T) * root / lengths

    def finish(self, unit_params: Floats, _common: Floats | None, multiplicity: Floats) -> Estimate:
        """Project the coefficients of one draw."""
        weights = self.weights * multiplicity
        values = unit_params[self.rows][:, weights > 0]
        loadings = self.loadings(weights)[:, weights > 0]
        params = np.nan_to_num(values) @ loadings.T
        params[np.isnan(values) @ (loadings != 0).T] = np.nan
        return Estimate(params.ravel())

    def estimate(self, unit_params: Floats, fit: UnitFit, scores: bool) -> Estimate:
        """Project the coefficients of the fit, with scores that carry the common error through."""
        estimate = self.finish(unit_params, None, np.ones(len(self.weights)))
        if not scores:
            return estimate
        params = np.nan_to_num(estimate.params.reshape(len(self.rows), -1))
        loadings, parts = np.nan_to_num(self.loadings(self.weights)), []
        for row, coefficients in zip(self.rows, params, strict=True):
            direct = np.nan_to_num(unit_params[row] - coefficients @ self.traits) * loadings
            picked = np.eye(len(unit_params))[row][:, None] * loadings[:, None]
            parts.append(direct + fit.propagate(picked))
        return Estimate(estimate.params, np.concatenate(parts))

    def estimator(self, fit: UnitFit) -> Estimator:
        """Return the estimator that resampling runs. It gives no scores."""
        whole = partial(_refitted, self, fit.refit)
        if fit.staged is not None:
            return fit.staged(whole, self.finish)
        return Staged(whole, lambda: fit.refit, partial(_own_only, self), "unit params")


def _own_only(projection: Projection, unit_params: Floats, multiplicity: Floats) -> Estimate:
    return projection.finish(unit_params, None, multiplicity)


def _refitted(
    projection: Projection,
    refit: Callable[[Floats | None], Floats],
    multiplicity: Floats | None,
    _scores: bool,
) -> Estimate:
    counts = np.ones(len(projection.weights)) if multiplicity is None else multiplicity
    return projection.finish(refit(multiplicity), None, counts)


def small_groups(projection: Projection, labels: pd.Index, plan: Plan) -> tuple[Bools, list[Note]]:
    """Flag the groups that have no standard error, and warn of those whose own is unreliable."""
    counts = np.count_nonzero(plan.totals(projection.traits * projection.weights), axis=1)
    notes, inference = [], plan.cov_type != "none"
    where = f"where {labels.name} is"
    if (empty := counts == 0).any():
        text = f"The average {where} {listed(labels[empty])} is NaN: no unit there has a weight."
        notes.append(Note(text, NotEstimableWarning))
    if inference and (lone := counts == 1).any():
        text = (
            f"The standard error {where} {listed(labels[lone])} is NaN: a group needs "
            "several clusters to show its variance. Merge it with another."
        )
        notes.append(Note(text, NotEstimableWarning))
    if inference and (few := (counts > 1) & (counts < FEW_CLUSTERS)).any():
        text = (
            f"There are fewer than {FEW_CLUSTERS} clusters {where} {listed(labels[few])}, "
            "so those standard errors tend to be too small. Coarser groups are safer."
        )
        notes.append(Note(text, InferenceWarning))
    return counts < 2, notes
