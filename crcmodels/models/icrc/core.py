"""The trimmed mean of the movers' coefficients, and what is built on it, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.icrc.units import System, Units
from crcmodels.numerics.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Problem:
    """The units split at one bandwidth.

    Attributes
    ----------
    system
        The regression that gives δ, or None if nothing is common.
    to_reported
        The matrix that turns δ into the common slopes and then the period shifts.
    """

    units: Units
    bandwidth: float
    system: System | None
    weights: Floats
    to_reported: Floats
    correction: Correction | None = None


@dataclass(frozen=True)
class Correction:
    """The bias of trimming at `bandwidth`, 2 (β − β^S) φ h, estimated from a `pilot` fit."""

    pilot: Problem
    local: System
    bandwidth: float

    def parts(self, multiplicity: Floats | None, scores: bool) -> tuple[Estimate, Estimate]:
        """Return β − β^S, and the density φ of the determinant at zero among non-singular units."""
        fit, units = Fit(self.pilot, multiplicity, scores), self.pilot.units
        gap = fit.average - self.local.fit(fit.weights, scores)[-units.size :]
        near = units.stayers(self.pilot.bandwidth)[None] / (2 * self.pilot.bandwidth)
        return gap, mean(near, fit.weights * (units.determinants != 0), scores)

    def bias(self, multiplicity: Floats | None, scores: bool) -> Estimate:
        """Return the bias."""
        gap, density = self.parts(multiplicity, scores)
        return gap * density * Estimate.constant(2 * self.bandwidth)


def mean(values: Floats, weights: Floats, scores: bool) -> Estimate:
    """Return the weighted mean of each row of `values`."""
    shares = weights / weights.sum()
    params = values @ shares
    return Estimate(params, (values - params[:, None]) * shares if scores else None)


class Fit:
    """δ from the stayers, then the movers' mean of X_i⁺ (Y_i − W_i δ): equations (24), (25)."""

    def __init__(self, problem: Problem, multiplicity: Floats | None, scores: bool) -> None:
        units, self._scores = problem.units, scores
        counts = np.ones(units.groups.size) if multiplicity is None else multiplicity
        self.problem, self.weights = problem, problem.weights * counts
        self.movers: Bools = ~units.stayers(problem.bandwidth)
        self.delta = Estimate(np.empty(0), np.empty((0, len(counts))) if scores else None)
        if problem.system is not None:
            self.delta = problem.system.fit(counts, scores)
        self.unit_params = units.level - np.tensordot(self.delta.params, units.pull, 1)
        self.bias = (
            None if problem.correction is None else problem.correction.bias(multiplicity, scores)
        )
        self.average = self.movers_mean(self.unit_params, units.pull, self.weights)
        if self.bias is not None:
            self.average -= self.bias

    def movers_mean(self, values: Floats, pull: Floats, weights: Floats) -> Estimate:
        """Average `values`, which fall by `pull` as δ rises, with the scores of equation (30)."""
        weights = weights * self.movers
        result = mean(values, weights, self._scores)
        if not self._scores:
            return result
        xi = pull @ weights / weights.sum()
        return Estimate(result.params, result.influence - xi.T @ self.delta.influence)

    @property
    def common(self) -> Estimate:
        """The common slopes, then the period shifts."""
        return self.delta.combined(self.problem.to_reported)


def estimate(problem: Problem, multiplicity: Floats | None, scores: bool) -> Estimate:
    """Return the base period's averages, the common slopes, and the period shifts."""
    fit = Fit(problem, multiplicity, scores)
    return Estimate.joined([fit.average, fit.common])


def over_bandwidths(
    problems: Sequence[Problem], count: int, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Return the first `count` estimates of each problem in turn, NaN where one fails."""
    parts = []
    for problem in problems:
        try:
            parts.append(estimate(problem, multiplicity, scores)[:count])
        except np.linalg.LinAlgError:
            parts.append(Estimate(np.full(count, np.nan)))
    return Estimate.joined(parts)


@dataclass(frozen=True)
class Gradient:
    """Π in one period, for the units `present`: of the random terms, and of what is common.

    `common` multiplies `Fit.common`.
    """

    present: Ints
    random: Floats
    common: Floats


def average_effects(
    problem: Problem, periods: Sequence[Gradient], multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Section 3.1: the movers' mean of Π b_i, plus the mean of Π times the common part."""
    fit, pull = Fit(problem, multiplicity, scores), problem.units.pull
    parts = []
    for period in periods:
        weights = np.zeros_like(fit.weights)
        weights[period.present] = fit.weights[period.present]
        random, common = (np.zeros((len(g), len(weights))) for g in (period.random, period.common))
        random[:, period.present], common[:, period.present] = period.random, period.common
        own = (random * fit.unit_params).sum(axis=0)[None]
        effect = fit.movers_mean(own, (random * pull).sum(axis=1)[:, None], weights)
        effect += (mean(common, weights, scores) * fit.common).total()
        if fit.bias is not None:
            effect -= (mean(random, weights, scores) * fit.bias).total()
        parts.append(effect)
    return Estimate.joined(parts)


def stayer_effects(
    problem: Problem, local: System | None, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Section 3.2: the movers' average, the stayers' (NaN without `local`), and their mix."""
    fit, size = Fit(problem, multiplicity, scores), problem.units.size
    movers = fit.average
    stayers = movers * Estimate.constant(np.nan)
    if local is not None:
        stayers = local.fit(fit.weights, scores)[-size:]
    share = mean(1.0 * ~fit.movers[None], fit.weights, scores)
    return Estimate.joined([movers, stayers, movers + (stayers - movers) * share])
