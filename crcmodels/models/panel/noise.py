"""The noise in each unit's coefficients, and the spread of the slopes without it.

A unit's estimate misses its own true value for three reasons: its own errors, which may persist
over time; the error in the common part, which all units share; and, where a fitted regressor
stands in for the actual one, a unit that passes the common part through unlike the others.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.exceptions import NotEstimableWarning
from crcmodels.inference.plan import Plan
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.layout import Layout
from crcmodels.numerics.serial_covariance import (
    SerialRegression,
    moderated,
    residual_dof,
    tempering,
)
from crcmodels.numerics.types import Floats
from crcmodels.numerics.unit_basis import UnitBasis

TOO_SHORT = (
    "the panel is too short to tell the noise in a unit's slope from the slope itself. That takes "
    "more periods than coefficients per unit, and some to spare for serial correlation"
)
# The shared noise takes a refit for each cluster up to this number, and fewer refits above it.
_EACH_CLUSTER, _RANDOM_DIRECTIONS = 100, 24
_STEP = 1e-4
# In the net variance, a unit loses weight if it varies by more than this many times the median.
_NOISIEST, _ROUNDS = 4, 5


class Noise:
    """The variances of the reported coefficients. Every array is (reported, units).

    Attributes
    ----------
    classical
        With independent errors and a known common part.
    drift
        The bias that the unit's own pass-through gives it, at the average slopes.
    """

    def __init__(self, layout: Layout, slopes: UnitSlopes, fit: UnitFit, residuals: Floats) -> None:
        design, groups, timeline = layout.design, layout.groups, layout.timeline
        self._slopes, self._fit = slopes, fit
        self.params = slopes.params[slopes.reported]
        fitted = design.endog.values if fit.fitted is None else fit.fitted
        basis = UnitBasis(groups, [*design.varying.values, *fitted], intercept=design.intercept)
        self._dof = np.where(np.isnan(self.params).any(axis=0), 0, residual_dof(basis))

        endog = np.arange(basis.size - len(design.endog), basis.size)
        averages = self.mean(slopes.params[endog])
        forms, self.drift = [], np.zeros_like(self.params)
        for drift, j in zip(self.drift, slopes.reported.tolist(), strict=True):
            weights = (
                _least_squares(basis, j) if fit.noise_weights is None else fit.noise_weights(j)
            )
            forms.append(timeline.forms(weights))
            if len(endog):
                drift[:] = averages @ (
                    groups.dot(weights, design.endog.values) - (endog == j)[:, None]
                )
        self._forms = np.reshape(forms, (len(forms), timeline.size, groups.size))
        spare = np.where(self._dof > 0, self._dof, np.nan)
        self.classical = self._forms[:, 0] * groups.dot(residuals, residuals) / spare

        left = residuals.copy()
        basis.sweep(left)
        self._left = timeline.forms(left)
        # Stayers have no slopes, but their residuals still show how errors persist.
        self._all_dof = residual_dof(basis)
        self._regression = SerialRegression(
            timeline, basis, tempering(self._left[0], self._all_dof)
        )
        spent = len(layout.common) + sum(size - 1 for _, size in layout.effects)
        self._inflation = 1 / max(1 - spent / max(self._all_dof.sum(), 1), 0.5)

    def mean(self, values: Floats) -> Floats:
        """Average over units as the fit does."""
        shares = self._slopes.shares
        return values[..., shares > 0] @ shares[shares > 0]

    @cached_property
    def _serial(self) -> tuple[Floats, Floats, Floats]:
        """Each h'Σh, each unit's scale of Σ, and the degrees of freedom of that scale."""
        regression, spare = self._regression, self._dof > 0
        if not regression.identified:
            return self.params * np.nan, self._dof * np.nan, self._dof
        if not self._left[0].any():
            return self._forms[:, 0], np.where(spare, 0, np.nan), self._dof
        theta = regression.solve(self._left)
        known = ~np.isnan(self.params)
        if ((theta @ self._forms)[known] <= 0).any() or (
            (theta @ regression.left)[spare] <= 0
        ).any():
            theta = regression.solve_convex(self._left)
        expected, weights = theta @ regression.left, regression.weights
        scales = self._inflation * self._left[0] / np.where(spare, expected, np.nan)
        # Persistent errors hold fewer independent pieces: tr(MΣ)² / tr(MΣMΣ), on average.
        effective = expected**2 @ weights / (theta @ regression.gram @ theta)
        ratio = min(effective * weights.sum() / (self._all_dof @ weights), 1)
        return theta @ self._forms, scales, np.where(spare, np.maximum(self._dof * ratio, 1), 0)

    @cached_property
    def own(self) -> Floats:
        """The mean squared error that is the unit's own, with its scale steadied by the others'."""
        shapes, scales, dof = self._serial
        return shapes * moderated(scales, dof) + self.drift**2

    def shared(self, plan: Plan) -> Floats:
        """Return the variance that the error in the common part adds.

        It is the sum over clusters of the squared derivative with respect to the cluster's
        multiplicity. With many clusters, the directions that move the averages are taken exactly,
        and the small remainder is sampled.
        """
        slopes, size = self._slopes, plan.n_clusters
        loadings = np.eye(len(slopes.params))[slopes.reported][:, :, None] * slopes.shares
        leading = plan.totals(self._fit.propagate(loadings))
        hidden = np.zeros_like(self.params)
        if self._fit.hidden is not None:
            hidden += (self._fit.hidden[:, slopes.reported] ** 2).sum(axis=0)
        if not leading.any():
            return hidden
        if size <= _EACH_CLUSTER:
            directions = np.eye(size)
        else:
            exact = np.linalg.qr(leading.T)[0].T
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RANDOM_DIRECTIONS, size))
            rest = (signs - signs @ exact.T @ exact) / np.sqrt(_RANDOM_DIRECTIONS)
            directions = np.vstack([exact, rest])
        centre, total = self._fit.refit(None)[slopes.reported], np.zeros_like(self.params)
        for direction in directions:
            nudge = _STEP * (direction if plan.clusters is None else direction[plan.clusters])
            total += (self._fit.refit(1 + nudge)[slopes.reported] - centre) ** 2
        return hidden + total * plan.scale / _STEP**2

    @cached_property
    def net(self) -> tuple[Floats, Floats]:
        """The variance of the true coefficients, and its standard error if that variance is zero.

        It is the variance of the estimates less their mean noise, and can be negative. A unit
        whose regressor barely moves would drown the others, so its weight is tempered.
        """
        shares, (shapes, scales, _) = self._slopes.shares, self._serial
        known, counted_in = ~np.isnan(scales), shares > 0
        if shares @ known < 0.5:
            return np.full(len(self.params), np.nan), np.full(len(self.params), np.nan)
        # The unit's own scale is unbiased for the mean, where `own` is better for one unit.
        noises = shapes * np.where(known, scales, scales[known].mean())
        typical = shapes * np.median(scales[known])
        rows = np.stack([self.params - self.drift, noises, typical], axis=1)[..., counted_in]
        pairs = [_net_variance(b, noise, usual, shares[counted_in]) for b, noise, usual in rows]
        net, std_errors = np.reshape(pairs, (-1, 2)).T
        return np.minimum(net, self._raw), std_errors

    @property
    def _raw(self) -> Floats:
        shares = self._slopes.shares
        return _variance(self.params[:, shares > 0], shares[shares > 0])

    def shrunken(self) -> Floats:
        """Return the coefficients, pulled towards their average in proportion to their noise."""
        net, average = self.net[0].clip(min=0)[:, None], self.mean(self.params)[:, None]
        kept = np.where(self.own == 0, 1, net / (net + self.own))
        return average + kept * (self.params - average)

    def spread(self, names: list[str]) -> pd.DataFrame:
        """Describe each coefficient across the listed units."""
        shown, shares = self.params[:, self._slopes.listed], self._slopes.shares
        table = {
            "mean": self.mean(self.params),
            "sd": np.sqrt(self._raw),
            "sd_net": np.sqrt(self.net[0].clip(min=0)),
            "min": np.nanmin(shown, axis=1),
            "median": [_median(row[shares > 0], shares[shares > 0]) for row in self.params],
            "max": np.nanmax(shown, axis=1),
        }
        return pd.DataFrame(table, index=names)

    def gaps(self, what: str, units: pd.Index | None = None) -> list[Note]:
        """Say why `what` is NaN: a figure for each of `units`, or else one for them all."""
        has_params = self._slopes.listed & ~np.isnan(self.params).any(axis=0)
        missing = has_params & np.isnan(self._serial[1])
        if not (missing.any() if units is not None else np.isnan(self.net[0]).any()):
            return []
        if np.count_nonzero(self._slopes.shares) < 2 and not missing.any():
            return [Note(f"{what} is NaN: only one unit has any weight.", NotEstimableWarning)]
        if units is not None and (missing != has_params).any():
            what += f" of {counted(int(missing.sum()), 'unit')} ({listed(units[missing], most=4)})"
        return [Note(f"{what} is NaN: {TOO_SHORT}.", NotEstimableWarning)]


def _least_squares(basis: UnitBasis, j: int) -> Floats:
    """Return the weights that each unit's regression puts on the outcome for coefficient j."""
    loadings = np.zeros((basis.size, basis.groups.size))
    loadings[j] = 1
    return basis.combine(basis.dual(loadings))


def _variance(values: Floats, shares: Floats) -> Floats:
    """Return the weighted variance. With equal weights it is the usual one, with n − 1."""
    deviations = values - (values @ shares)[..., None]
    return deviations**2 @ shares / (1 - shares @ shares if len(shares) > 1 else np.nan)


def _net_variance(
    values: Floats, noise: Floats, typical: Floats, shares: Floats
) -> tuple[float, float]:
    """Return `Noise.net` of one coefficient. `typical` is the noise at the median unit's scale."""
    net = 0.0
    for _ in range(_ROUNDS):
        total = max(net, 0) + typical
        limit = _NOISIEST * np.median(total)
        weights = shares * (limit / np.maximum(total, limit)) ** 2 if limit > 0 else shares
        weights = weights / weights.sum()
        # A unit that weighs much also pulls the mean, and so shows less of its noise.
        seen = weights * (1 - weights) / (weights @ (1 - weights))
        net = float(_variance(values, weights) - noise @ seen)
    return net, float(np.sqrt(2) * np.linalg.norm(noise * seen))


def _median(values: Floats, shares: Floats) -> float:
    """Return the weighted median; midway between two values that split the weight evenly."""
    order = np.argsort(values)
    ends = np.searchsorted(np.cumsum(shares[order]), [0.5 - 1e-10, 0.5 + 1e-10])
    return float(values[order][ends].mean())
