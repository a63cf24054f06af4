"""Averages of a fit's coefficients, with the scores of equation (30)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.icrc.core import Correction, Fit, Problem
from crcmodels.models.icrc.units import System
from crcmodels.numerics.types import Floats, Ints


def mean(values: Floats, weights: Floats, scores: bool) -> Estimate:
    """Return the weighted mean of each row of `values`."""
    shares = weights / weights.sum()
    params = values @ shares
    return Estimate(params, (values - params[:, None]) * shares if scores else None)


def solved(system: System, params: Floats, weights: Floats, scores: bool) -> Estimate:
    """Return the solution `params` of a system."""
    return Estimate(params, system.influence(params, weights) if scores else None)


class Averages(Fit):
    """A fit with the movers' `average`, and the `common` slopes and period shifts."""

    def __init__(self, problem: Problem, multiplicity: Floats | None, scores: bool) -> None:
        super().__init__(problem, multiplicity)
        self._delta = Estimate(self.delta, np.empty((0, len(self.counts))) if scores else None)
        if problem.system is not None:
            self._delta = solved(problem.system, self.delta, self.counts, scores)
        self.common, self.bias = self._delta.combined(problem.to_reported), None
        self.average = self.movers_mean(self.unit_params, problem.units.pull, self.weights)
        if problem.correction is not None:
            gap, density = bias_parts(problem.correction, multiplicity, scores)
            self.bias = gap * density * Estimate.constant(2 * problem.correction.bandwidth)
            self.average -= self.bias

    def propagate(self, loadings: Floats) -> Floats:
        """Return the scores that δ gives to combinations of the units' coefficients."""
        xi = np.tensordot(loadings, self.problem.units.pull, ((1, 2), (1, 2)))
        return -xi @ self._delta.influence

    def movers_mean(self, values: Floats, pull: Floats, weights: Floats) -> Estimate:
        """Average `values`, which fall by `pull` as δ rises."""
        weights = weights * self.movers
        result = mean(values, weights, self._delta.scores is not None)
        if self._delta.scores is None:
            return result
        xi = pull @ weights / weights.sum()
        return Estimate(result.params, result.influence - xi.T @ self._delta.scores)


def bias_parts(of: Correction, multiplicity: Floats | None, scores: bool) -> list[Estimate]:
    """Return β − β^S, and the density φ of the determinant at zero among non-singular units."""
    fit, units = Averages(of.pilot, multiplicity, scores), of.pilot.units
    stayers = solved(of.local, of.local.solve(fit.weights), fit.weights, scores)[-units.size :]
    near = units.stayers(of.pilot.bandwidth)[None] / (2 * of.pilot.bandwidth)
    return [fit.average - stayers, mean(near, fit.weights * (units.determinants != 0), scores)]


def estimate(problem: Problem, multiplicity: Floats | None, scores: bool) -> Estimate:
    """Return the base period's averages, the common slopes, and the period shifts."""
    fit = Averages(problem, multiplicity, scores)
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
    fit, pull = Averages(problem, multiplicity, scores), problem.units.pull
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
    fit, size = Averages(problem, multiplicity, scores), problem.units.size
    movers = fit.average
    stayers = movers * Estimate.constant(np.nan)
    if local is not None:
        stayers = solved(local, local.solve(fit.weights), fit.weights, scores)[-size:]
    share = mean(1.0 * ~fit.movers[None], fit.weights, scores)
    return Estimate.joined([movers, stayers, movers + (stayers - movers) * share])
