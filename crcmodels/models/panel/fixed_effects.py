"""Fixed-effects IV on the sample of a per-cluster fit, and the test between the two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.inference.contract import Estimate
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.tidy import tidy
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.two_stage import Pooled, TwoStage
from crcmodels.numerics.types import Floats, Ints


class FixedEffects:
    """The pooled fit with unit effects. `slopes` count `varying`, then `endog`, from zero."""

    def __init__(self, design: Design, row_weights: Floats | None, slopes: Ints) -> None:
        exog = np.concatenate([design.exog.values, design.varying.values])
        variables = design.outcome.values[0], exog, design.endog.values, design.instruments.values
        groups = Groups.from_codes(units_of(design).codes)
        effects = tuple((labels.codes, labels.size) for labels in design.effects)
        self._fit = TwoStage(Pooled(*variables, groups, True, effects, row_weights))
        self._at = len(design.exog) + slopes
        self._in_params = self._at + self._fit.data.plain_intercept

    def estimate(self) -> Estimate:
        """Return the slopes, with a score for each unit."""
        scores = self._fit.data.groups.sum(self._fit.scores()[self._in_params])
        return Estimate(self._fit.params[self._in_params], scores)

    def implicit_weights(self) -> Floats:
        """Return each unit's share of Σ z̈ẍ, (slopes, units), for the effective instrument z."""
        fit, regressors = self._fit, np.concatenate([self._fit.exog, self._fit.endog])
        shares = []
        for at, weights in zip(self._at, fit.outcome_weights()[self._in_params], strict=True):
            controls = orthogonalize(fit.exog[np.arange(len(fit.exog)) != at])
            partialled = regressors[at] - controls.coordinates(regressors[at]) @ controls.basis
            products = fit.data.groups.dot(weights, partialled)
            shares.append(products / products.sum())
        return np.array(shares)


@stored("HausmanTest")
@dataclass(frozen=True, repr=False, kw_only=True)
class HausmanTest(WaldTest):
    """A test that PCIV and fixed-effects IV estimate the same slopes.

    Attributes
    ----------
    estimates
        The two estimates of each slope, in columns ``pciv`` and ``feiv``.
    difference
        A tidy table of PCIV less fixed-effects IV.
    """

    estimates: pd.DataFrame
    difference: pd.DataFrame

    def __repr__(self) -> str:
        gap = self.difference[["estimate", "std_error"]].rename(columns={"estimate": "difference"})
        return f"{super().__repr__()}\n{self.estimates.join(gap)}"


def hausman(names: list[str], pciv: Estimate, feiv: Estimate, plan: Plan) -> HausmanTest:
    """Test the difference with the difference of the scores. Neither need be efficient."""
    gap, cov = pciv.params - feiv.params, plan.sandwich(pciv.influence - feiv.influence)
    cov *= np.nan if plan.n_clusters < 2 else 1
    null = "PCIV and fixed-effects IV estimate the same slopes"
    return HausmanTest(
        **vars(wald("Hausman test", null, gap, cov, plan.df)),
        estimates=pd.DataFrame({"pciv": pciv.params, "feiv": feiv.params}, names),
        difference=tidy(pd.Index(names), gap, np.sqrt(np.diag(cov)), plan.df),
    )
