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
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# Draws are made a few at a time, in arrays of about this size.
_CELLS = 100_000
# Five units can be dealt out in 120 ways, and fewer in too few for a p-value.
_FEWEST = 5
_TIE = 1e-10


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


def swapped_pvalue(
    basis: UnitBasis,
    tested: int,
    residuals: Floats,
    times: Ints,
    reps: int,
    rng: np.random.Generator,
) -> float:
    """Return the p-value of the squared projections when units swap their residuals at random.

    It needs no model of the errors over time, but learns nothing from a movement that all units'
    regressors share. Only units with the same `times` swap; it is NaN unless most can.
    """
    groups, order = basis.groups, np.lexsort((times, basis.groups.codes))
    lengths, moving = np.sqrt(groups.dot(residuals, residuals)), basis.squares[-tested:].any(axis=0)
    units = np.flatnonzero(moving & (residual_dof(basis) > 0) & (lengths > 0))
    # Sums of a random number for each period tell the units' calendars apart.
    marks = np.random.default_rng(0).random(times.max() + 1)
    calendars = np.unique(groups.sum(marks[times[order]])[units], return_inverse=True)[1]
    sizes = np.bincount(calendars)
    if 2 * sizes[sizes > 1].sum() < max(len(units), 2 * _FEWEST):
        return np.nan
    sets = np.split(units[np.argsort(calendars, kind="stable")], np.cumsum(sizes)[:-1])
    vectors, totals = np.array(basis.vectors[-tested:]), np.zeros(reps + 1)
    for members in (members for members in sets if len(members) > 1):
        rows = order[groups.starts[members, None] + np.arange(groups.counts[members[0]])]
        directions = vectors[:, rows] * basis.scales[-tested:, members, None]
        errors, batch = residuals[rows] / lengths[members, None], max(_CELLS // rows.size, 1)
        totals[0] += (np.einsum("kut,ut->ku", directions, errors) ** 2).sum()
        for part in np.split(totals[1:], range(batch, reps, batch)):
            donors = rng.permuted(np.tile(np.arange(len(members)), (len(part), 1)), axis=1)
            part += (np.einsum("kut,dut->dku", directions, errors[donors]) ** 2).sum(axis=(1, 2))
    return float(np.mean(totals >= totals[0] * (1 - _TIE)))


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
