"""What the instruments say one by one, and together without trusting the first stage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from crcmodels._messages import Note
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.hypotheses import WaldTest, wald
from crcmodels.inference.plan import Plan
from crcmodels.inference.ratio_sets import critical_value, ratio_set
from crcmodels.inference.tidy import tidy
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Bools, Floats

EXACT_FIT = "the model fits the outcome exactly"
# χ² is too short if it gives the Anderson-Rubin test this many times its nominal size.
_OVERSIZED = 1.5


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
    """The Wald test of the instruments in the regression of y − bx on them, for every b at once.

    Attributes
    ----------
    slope
        The 2SLS estimate. It is taken out of y first, which keeps the rest accurate.
    coordinates, cov
        Those of y − `slope` x and of x on the orthonormal instruments, and their covariance.
    """

    slope: float
    coordinates: Floats
    cov: Floats
    plan: Plan

    @classmethod
    def of(cls, fit: TwoStage, plan: Plan, dof: int) -> AndersonRubin:
        """Reduce a fit with one endogenous regressor, whose first stage leaves `dof`."""
        excluded, plan = fit.excluded, plan.for_regression(len(fit.outcome), dof)
        misfit = excluded @ fit.residuals
        errors = np.stack([fit.residuals - misfit @ excluded, fit.first_residuals[0]])
        if plan.cov_type == "unadjusted":
            cov = np.kron(errors @ errors.T / dof, np.eye(len(excluded)))
        else:
            cov = plan.sandwich((errors[:, None] * excluded).reshape(-1, len(fit.outcome)))
            cov = _without_negative_variance(cov, errors) if plan.other_ways else cov
            cov *= np.nan if plan.informative <= len(excluded) else 1
        cov *= np.nan if fit.exact else 1
        return cls(float(fit.slopes[-1]), np.stack([misfit, fit.explained[0]]), cov, plan)

    def interval(
        self, level: float, j_stat: WaldTest
    ) -> tuple[list[tuple[float, float]], list[Note]]:
        """Return the values of b that are not rejected, and what to say of them."""
        (misfit, explained), cov, df = self.coordinates, self.cov, self.plan.df
        if self.plan.cov_type == "unadjusted" and df is not None:
            # One variance serves all instruments, so the statistic is F, not Hotelling's T².
            count = len(misfit)
            exact = count * special.fdtri(count, df, level)
            cov, df = cov * exact / critical_value(count, None, level), None
        found = ratio_set(misfit, explained, cov, df, level)
        pairs = [(low + self.slope, high + self.slope) for low, high in found]
        if np.isnan(pairs).any():
            text = (
                "The weak-instrument-robust interval is NaN: it needs more clusters than "
                "instruments, and an outcome that is not fitted exactly."
            )
            return pairs, [Note(text, NotEstimableWarning)]
        return pairs, [*_disagreement(pairs, level, j_stat), *self._oversized(level)]

    def _oversized(self, level: float) -> list[Note]:
        count, clusters = self.coordinates.shape[1], self.plan.informative
        if self.plan.debiased or self.plan.cov_type == "unadjusted":
            return []
        tolerated = critical_value(count, clusters - 1, max(1 - _OVERSIZED * (1 - level), 0))
        if critical_value(count, None, level) >= tolerated:
            return []
        text = (
            f"The weak-instrument-robust interval is too short with {clusters:,} clusters for "
            f"{count:,} instrument{'s' * (count > 1)}. Fit with debiased=True."
        )
        return [Note(text, InferenceWarning)]


def _without_negative_variance(cov: Floats, errors: Floats) -> Floats:
    """Set the negative eigenvalues of a two-way covariance to zero, on a scale free of units."""
    lengths = np.repeat(np.linalg.norm(errors, axis=1).clip(min=1e-300), len(cov) // 2)
    values, vectors = np.linalg.eigh(cov / lengths / lengths[:, None])
    return (vectors * values.clip(min=0)) @ vectors.T * np.outer(lengths, lengths)


def _disagreement(pairs: list[tuple[float, float]], level: float, j_stat: WaldTest) -> list[Note]:
    if pairs and not j_stat.pval < 1 - level:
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
