"""Tests that all units have the same slopes, from the residuals of a fit with one slope for all.

If the slopes differ, each unit's residuals still lean on its own regressors. The basis passed
here holds the variables that keep a coefficient per unit, and then the last `tested` ones.
"""

from __future__ import annotations

import numpy as np

from crcmodels.numerics.serial_covariance import (
    SerialRegression,
    Timeline,
    residual_dof,
    tempering,
)
from crcmodels.numerics.types import Floats
from crcmodels.numerics.unit_basis import UnitBasis

# Draws are made a few at a time, in arrays of about this size.
_CELLS = 100_000


class EqualSlopes:
    """The squared projections of the units' residuals, against what serial correlation predicts."""

    def __init__(
        self, timeline: Timeline, basis: UnitBasis, tested: int, residuals: Floats
    ) -> None:
        self._timeline, self._basis, self._tested = timeline, basis, tested
        self._residuals, self._dof = residuals, residual_dof(basis)
        left = residuals.copy()
        lean = self._lean(basis.sweep(left))
        self._forms = timeline.forms(left)
        # A unit with nothing to spare, or nothing left, cannot show what its errors are like.
        self._counted = 1.0 * ((self._dof > 0) & (self._forms[0] + lean > 0))
        self._regression = SerialRegression(timeline, basis, self._counted)

    @property
    def identified(self) -> bool:
        """Whether the residuals say enough about their serial correlation, and about slopes."""
        moving = self._basis.squares[-self._tested :].any(axis=0)
        return self._regression.identified and bool(self._counted @ moving >= 2)

    def _lean(self, coordinates: Floats) -> Floats:
        last = slice(-self._tested, None)
        return (coordinates[..., last, :] ** 2 * self._basis.squares[last]).sum(axis=-2)

    def _predicted_share(self, errors: Floats) -> Floats:
        """Return the predicted over the observed sum of squared projections, for each row."""
        groups, regression = self._basis.groups, self._regression
        lean = self._lean(self._basis.sweep(errors))
        lengths = lean + groups.dot(errors, errors)
        scale = np.divide(self._counted, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        errors *= groups.spread(np.sqrt(scale))
        # The prediction is linear in θ, and so is one quadratic form in the residuals.
        expected = regression.own[:, -self._tested :].sum(axis=1) @ self._counted
        predicted = self._timeline.total_form(errors, np.linalg.solve(regression.gram, expected))
        return predicted / (lean * scale).sum(axis=1)

    def test(self, reps: int, rng: np.random.Generator) -> tuple[float, float]:
        """Return the statistic, near one under equal slopes, and its p-value from `reps` draws."""
        timeline = self._timeline
        observed = self._predicted_share(self._residuals[None].copy())[0]
        weights = tempering(self._forms[0], self._dof) * self._counted
        theta = SerialRegression(timeline, self._basis, weights).solve(self._forms)
        batch, beyond = 2 * max(_CELLS // (2 * timeline.groups.size * timeline.span), 1), 0
        for done in range(0, reps, batch):
            errors = timeline.draw(theta, rng, min(batch, reps - done))
            beyond += int((self._predicted_share(errors) <= observed).sum())
        return float(1 / observed) if observed > 0 else np.inf, (beyond + 1) / (reps + 1)


def pesaran_yamagata(basis: UnitBasis, residuals: Floats, regressors: Floats) -> float:
    """Return the bias-adjusted Δ̃ of Pesaran and Yamagata (2008), for the slopes of `regressors`.

    It is Swamy's dispersion of the slopes about their precision-weighted mean, standardised as if
    errors were independent over time.
    """
    last, values = slice(-len(regressors), None), np.vstack([residuals, regressors])
    projections = basis.sweep(values)[:, last] * np.sqrt(basis.squares[last])
    squares = basis.groups.dot(values[0], values[0]) + (projections[0] ** 2).sum(axis=0)
    slopes, spare = np.count_nonzero(basis.squares[last], axis=0), residual_dof(basis)
    if not (used := (slopes > 0) & (spare > 0) & (squares > 0)).any():
        return np.nan
    k, dof = slopes[used], (slopes + spare)[used]
    scaled = (projections[..., used] * np.sqrt(dof / squares[used])).reshape(len(values), -1)
    columns = scaled[1:].T / np.linalg.norm(scaled[1:], axis=1).clip(min=1e-300)
    gaps = scaled[0] - columns @ np.linalg.lstsq(columns, scaled[0], rcond=None)[0]
    dispersion = (gaps.reshape(-1, len(k)) ** 2).sum(axis=0)
    return float(((dispersion - k) / np.sqrt(2 * k * (dof - k) / (dof + 2))).sum() / len(k) ** 0.5)
