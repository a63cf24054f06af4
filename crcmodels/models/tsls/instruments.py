"""What the instruments say one by one, and together without trusting the first stage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from crcmodels._messages import Note
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.ratio_sets import critical_value, ratio_set
from crcmodels.inference.tidy import tidy
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Bools, Floats

EXACT_FIT = "the model fits the outcome exactly"


def hansen_j(fit: TwoStage, plan: Plan) -> WaldTest:
    """Return the criterion of two-step efficient GMM, whose first step is `fit`."""
    name, null = "Hansen's J", "all instruments identify the same coefficients"
    excluded, df = fit.excluded, len(fit.excluded) - len(fit.endog)
    if df == 0:
        return WaldTest(name, null, np.nan, 0, reason="the model is not over-identified")
    if fit.exact or plan.informative <= len(excluded):
        reason = EXACT_FIT if fit.exact else "it needs more clusters than instruments"
        return WaldTest(name, null, np.nan, df, reason=reason)
    # The criterion is the Wald statistic of the moments that the regressors cannot fit.
    unfit = np.linalg.qr(fit.explained.T, mode="complete")[0][:, len(fit.endog) :].T
    cov = replace(plan, debiased=False).sandwich(excluded * fit.residuals)
    return wald(name, null, unfit @ (excluded @ fit.residuals), unfit @ cov @ unfit.T, None)


@dataclass(frozen=True)
class AndersonRubin:
    """The test that the instruments do not explain y − bx, for every b at once.

    A robust covariance is taken under the null, from y − bx itself. One from the residuals of its
    regression on the instruments is far too small with few clusters or many instruments. The test
    is then Hotelling's, that the clusters' scores have a mean of zero.

    Attributes
    ----------
    slope
        The 2SLS estimate. It is taken out of y first, which keeps the rest accurate.
    coordinates, cov
        Those of y − `slope` x and of x on the orthonormal instruments, and their covariance.
    dof
        What the regression on the instruments leaves.
    """

    slope: float
    coordinates: Floats
    cov: Floats
    plan: Plan
    dof: int

    @classmethod
    def of(cls, fit: TwoStage, plan: Plan, dof: int, nested: int) -> AndersonRubin:
        """Reduce a fit with one endogenous regressor, and `nested` effects within its clusters."""
        excluded, rows = fit.excluded, len(fit.outcome)
        coordinates = np.stack([excluded @ fit.residuals, fit.explained[0]])
        errors = np.stack([fit.residuals, fit.net_of_exog(fit.endog[0])])
        if plan.cov_type == "unadjusted":
            errors -= coordinates @ excluded
            cov = np.kron(errors @ errors.T / max(dof, 1), np.eye(len(excluded)))
        else:
            scores = (errors[:, None] * excluded).reshape(-1, rows)
            cov = replace(plan, debiased=False).sandwich(scores)
            cov = _without_negative_variance(cov, errors) if plan.other_ways else cov
            # Controls shrink the scores, but effects within the clusters do not.
            cov *= max((rows - 1 - nested) / (dof + len(excluded)), 1)
        cov *= np.nan if fit.exact or dof < 1 else 1
        return cls(float(fit.slopes[-1]), coordinates, cov, plan, dof)

    def _critical_value(self, level: float) -> float:
        count, clusters = self.coordinates.shape[1], self.plan.informative
        if self.plan.cov_type != "unadjusted":
            share = scipy.special.betaincinv(count / 2, (clusters - count) / 2, level)
            return float(clusters * share)
        if self.plan.debiased:
            return float(count * scipy.special.fdtri(count, self.dof, level))
        return critical_value(count, None, level)

    def interval(
        self, level: float, j_stat: WaldTest, first_stage_f: float
    ) -> tuple[list[tuple[float, float]], list[Note]]:
        """Return the values of b that are not rejected, and what to say of them."""
        misfit, explained = self.coordinates
        scale = self._critical_value(level) / critical_value(len(misfit), None, level)
        found = ratio_set(misfit, explained, self.cov * scale, None, level)
        pairs = [(low + self.slope, high + self.slope) for low, high in found]
        groups = "periods" if self.plan.kernel else "clusters"
        if np.isnan(pairs).any():
            text = (
                f"The weak-instrument-robust interval is NaN: it needs more {groups} than "
                "instruments, and an outcome that is not fitted exactly."
            )
            return pairs, [Note(text, NotEstimableWarning)]
        if np.isinf(pairs).any() and first_stage_f >= WEAK_F:
            text = (
                "The weak-instrument-robust interval is unbounded, though the first-stage F is "
                f"{first_stage_f:,.1f}: too few {groups} carry the instruments to confirm that F."
            )
            return pairs, [Note(text, InferenceWarning)]
        return pairs, _disagreement(pairs, level, j_stat)


def _without_negative_variance(cov: Floats, errors: Floats) -> Floats:
    """Set the negative eigenvalues of a two-way covariance to zero, on a scale free of units."""
    lengths = np.repeat(np.linalg.norm(errors, axis=1).clip(min=1e-300), len(cov) // 2)
    values, vectors = np.linalg.eigh(cov / lengths / lengths[:, None])
    return (vectors * values.clip(min=0)) @ vectors.T * np.outer(lengths, lengths)


def _disagreement(pairs: list[tuple[float, float]], level: float, j_stat: WaldTest) -> list[Note]:
    if np.isinf(pairs).any() or (pairs and not j_stat.pval < 1 - level):
        return []
    text = (
        f"The weak-instrument-robust interval is {'too short' if pairs else 'empty'}: it assumes "
        "that all instruments identify one effect, and the data reject that. See "
        "instrument_effects, or refit with one instrument."
    )
    return [Note(text, InferenceWarning)]


def instrument_effects(fit: TwoStage, plan: Plan, names: tuple[str, ...], dof: int) -> pd.DataFrame:
    """Return each instrument's own IV estimate and weight, and a level's contrast with its base."""
    outcome, regressor = fit.net_of_exog(fit.outcome), fit.net_of_exog(fit.endog[0])
    instruments = fit.net_of_exog(fit.instruments)
    estimates, std_errors = _ratios(instruments, outcome, regressor, (outcome, regressor), plan)
    to_params = fit.first.inverse[fit.n_exog :, fit.n_exog :]
    weights = to_params @ fit.explained[0] * (instruments @ regressor)
    table = tidy(pd.Index(names, name="instrument"), estimates, std_errors, plan.df)
    table["weight"] = weights / weights.sum()
    if (levels := _levels_with_a_base(fit.data.instruments)).any():
        # A contrast is the ratio of the instrument's two coefficients, given the other instruments.
        errors = outcome - (fit.excluded @ outcome) @ fit.excluded, fit.first_residuals[0]
        plan = plan.for_regression(len(outcome), dof)
        contrasts = _ratios(to_params @ fit.excluded, outcome, regressor, errors, plan)
        columns = ("vs_other_levels", "vs_base_level", "vs_base_level_std_error")
        for column, values in zip(columns, (estimates, *contrasts), strict=True):
            table[column] = np.where(levels, values, np.nan)
    return table


def _ratios(
    instruments: Floats,
    outcome: Floats,
    regressor: Floats,
    errors: tuple[Floats, Floats],
    plan: Plan,
) -> tuple[Floats, Floats]:
    """Return z'y / z'x for each z, and its standard error from the `errors` of y and x."""
    covariances = instruments @ regressor
    ratios = instruments @ outcome / covariances
    variances = [
        plan.sandwich((instrument * (errors[0] - ratio * errors[1]))[None]).item()
        for instrument, ratio in zip(instruments, ratios, strict=True)
    ]
    return ratios, np.sqrt(variances) / np.abs(covariances)


def _levels_with_a_base(instruments: Floats) -> Bools:
    """Flag the dummies that exclude another, as the levels of a categorical do."""
    flags = np.array([((row == 0) | (row == 1)).all() for row in instruments])
    dummies = instruments[flags]
    flags[flags] = (dummies @ dummies.T == 0).any(axis=1) & (not dummies.any(axis=0).all())
    return flags
