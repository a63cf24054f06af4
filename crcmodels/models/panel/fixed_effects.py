"""Fixed effects on the sample of a fit with a slope per unit, and the test between the two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._storage import stored
from crcmodels.design.blocks import Block
from crcmodels.inference.contract import Estimate
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.tidy import tidy
from crcmodels.models.panel.layout import Layout
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.types import Bools, Floats


class PooledFit:
    """The fit with unit effects and one slope for each of `terms`, on the `listed` units.

    Each slope is h'y, where h is the instrument net of the effects and the other regressors,
    scaled so that h'x = 1.
    """

    def __init__(self, layout: Layout, terms: Sequence[str], listed: Bools) -> None:
        design, weights = layout.design, layout.design.row_weights
        if not listed.all():
            weights = listed[units_of(design).codes] * (1.0 if weights is None else weights)
        self._fit = layout.pooled(design.varying.select(layout.controls), weights, intercepts=True)
        names = [*design.varying.without(layout.controls).names, *design.endog.names]
        self._at = len(layout.common) + np.array([names.index(term) for term in terms], dtype=int)
        self._in_params = self._at + self._fit.data.plain_intercept
        self._regressors = Block.stacked(design.varying, design.endog).select(terms).values

    @property
    def params(self) -> Floats:
        """The slopes."""
        return self._fit.params[self._in_params]

    def estimate(self) -> Estimate:
        """Return the slopes, with a score for each unit."""
        return Estimate(self.params, self._fit.data.groups.sum(self._fit.scores()[self._in_params]))

    def implicit_weights(self) -> Floats:
        """Return each unit's part of h'x, (slopes, units): what its own slope adds to h'y."""
        root = self._fit.root
        return self._shares(self._regressors if root is None else self._regressors * root)

    def variation_shares(self) -> Floats:
        """Return each unit's part of h'ẍ, where ẍ is net of the effects and controls too."""
        fit, partialled = self._fit, []
        for at in self._at:
            regressor = fit.exog[at] if at < len(fit.exog) else fit.endog[at - len(fit.exog)]
            controls = orthogonalize(fit.exog[np.arange(len(fit.exog)) != at])
            partialled.append(regressor - controls.coordinates(regressor) @ controls.basis)
        return self._shares(np.reshape(partialled, self._regressors.shape))

    def _shares(self, regressors: Floats) -> Floats:
        weights = self._fit.outcome_weights()[self._in_params]
        products = self._fit.data.groups.dot(weights, regressors)
        return products / products.sum(axis=1, keepdims=True)


@stored("HausmanTest")
@dataclass(frozen=True, repr=False, kw_only=True)
class HausmanTest(WaldTest):
    """A test that a fit and fixed effects estimate the same slopes.

    Attributes
    ----------
    estimates
        The two estimates of each slope, in columns ``pciv`` and ``feiv``, or ``icrc`` and ``fe``.
    difference
        A tidy table of the first less the second.
    """

    estimates: pd.DataFrame
    difference: pd.DataFrame

    def _tables(self) -> list[pd.DataFrame]:
        table = self.estimates.join(self.difference[["estimate", "std_error"]])
        pooled = "Fixed-effects IV" if "fixed-effects IV" in self.null else "Fixed effects"
        headings = [table.columns[0].upper(), pooled, "Difference", "Std. error"]
        return [table.set_axis(headings, axis=1)]


def hausman(
    names: list[str],
    ours: Estimate,
    pooled: Estimate,
    hidden: Floats,
    plan: Plan,
    estimators: tuple[str, str],
) -> HausmanTest:
    """Test the difference with the difference of the scores. Neither need be efficient.

    `hidden` is the covariance of `ours` that its scores do not show.
    """
    gap, cov = ours.params - pooled.params, plan.sandwich(ours.influence - pooled.influence)
    cov += np.nan if plan.n_clusters < 2 else hidden
    estimator, other = estimators
    column = "feiv" if estimator == "PCIV" else "fe"
    null = f"{estimator} and {other} estimate the same slopes"
    return HausmanTest(
        **vars(wald("Hausman test", null, gap, cov, plan.df)),
        estimates=pd.DataFrame({estimator.lower(): ours.params, column: pooled.params}, names),
        difference=tidy(pd.Index(names), gap, np.sqrt(np.diag(cov)), plan.df),
    )
