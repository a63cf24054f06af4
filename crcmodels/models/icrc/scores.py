"""Averages of a fit's coefficients, with the scores of equation (30)."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from crcmodels.inference.contract import Estimate, Estimator, Staged, Step
from crcmodels.models.icrc.core import Correction, Fit, Problem, reusable
from crcmodels.models.icrc.system import Solution, System
from crcmodels.models.panel.contract import Finish
from crcmodels.numerics.types import Floats

# An estimate that an undetermined direction of δ moves by this share is itself undetermined.
_MOVES = 1e-6
# Every table of a fit starts from the same `reusable` part of each draw.
_KEY = "icrc"


def mean(values: Floats, weights: Floats, scores: bool) -> Estimate:
    """Return the weighted mean of each row of `values`."""
    shares = weights / weights.sum()
    params = values @ shares
    return Estimate(params, (values - params[:, None]) * shares if scores else None)


class Averages(Fit):
    """A fit whose averages are `Estimate`s, which carry scores if those are wanted."""

    def __init__(
        self,
        problem: Problem,
        multiplicity: Floats | None,
        scores: bool,
        known: Floats | None = None,
    ) -> None:
        super().__init__(problem, multiplicity, known)
        self.scores, self.bias = scores, None
        if problem.correction is not None:
            gap, density = bias_parts(problem.correction, multiplicity, scores, known)
            self.bias = gap * density * Estimate.constant(2 * problem.correction.bandwidth)

    def average(self) -> Estimate:
        """Return the movers' mean of every random coefficient, less any bias correction."""
        shares = self.shares(self.weights)
        (params, xi), scores = self.movers_mean(shares), None
        if self.scores:
            scores = (self.unit_params - params[:, None]) * shares - xi.T @ self._delta_scores
            if self.weighting is not None:
                scores += self._through_weights(np.eye(len(params))[:, :, None] * shares)
        result = Estimate(params, scores)
        return result if self.bias is None else result - self.bias

    def average_of(self, gradient: Floats, weights: Floats) -> Estimate:
        """Return the movers' mean of Π_i b_i, for the `gradient` Π, (p, units)."""
        shares = self.shares(weights)
        result = mean((gradient * self.unit_params).sum(axis=0)[None], shares, self.scores)
        if not self.scores:
            return result
        return Estimate(result.params, result.influence + self.propagate((gradient * shares)[None]))

    def common(self) -> Estimate:
        """Return the common slopes, then the period shifts."""
        delta = Estimate(self.delta, self._delta_scores if self.scores else None)
        return delta.combined(self.problem.to_reported)

    def stayers_average(self, local: System) -> Estimate:
        """Return β^S, the last coefficients of the `local` linear fit."""
        solution, size = self.solve(local, self.weights), self.problem.units.size
        free = np.abs(solution.undetermined[:, -size:]) > _MOVES * np.abs(solution.params[-size:])
        params = np.where(free.any(axis=0), np.nan, solution.params[-size:])
        scores = self._influence(local, solution, self.weights)[-size:] if self.scores else None
        return Estimate(params, scores)

    def propagate(self, loadings: Floats) -> Floats:
        """Return the scores that the common steps give to combinations of the units' b_i."""
        scores = -np.tensordot(loadings, self.pull, ((1, 2), (1, 2))) @ self._delta_scores
        return scores if self.weighting is None else scores + self._through_weights(loadings)

    def _through_weights(self, loadings: Floats) -> Floats:
        if self.weighting is None:
            raise LookupError("This fit has no weighting.")
        return -self.weighting.pull_on_units(loadings, self.delta) @ self._covariance_scores

    @cached_property
    def _given_scores(self) -> Floats:
        none = np.empty((0, len(self.counts)))
        return none if self.partialled is None else self.partialled.influence()

    @cached_property
    def _pilot_scores(self) -> Floats:
        system = self.problem.system
        if system is None or self.pilot is None:
            return self._given_scores
        return np.vstack([self._influence(system, self.pilot, self.counts), self._given_scores])

    @cached_property
    def _covariance_scores(self) -> Floats:
        none = np.empty((0, len(self.counts)))
        return none if self.weighting is None else self.weighting.influence(self._pilot_scores)

    @cached_property
    def _delta_scores(self) -> Floats:
        system, solution = self.problem.system, self.solution
        if self.weighting is None or self.instruments is None or not (system and solution):
            return self._pilot_scores
        pull = solution.bread @ self.weighting.pull_on_moments(self.instruments, self.delta)
        direct = self._influence(system, solution, self.counts, self.instruments)
        return direct - pull @ self._covariance_scores

    def _influence(
        self, system: System, solution: Solution, weights: Floats, instruments: Floats | None = None
    ) -> Floats:
        """Return the scores of a system's solution: its own, and those of the slopes given."""
        left = system.regressors.basis if instruments is None else instruments
        moments = system.groups.dot(left, system.residuals(solution.params, self.given))
        scores = -solution.passed_on @ self._given_scores
        scores[:, system.members] += solution.bread @ moments * weights[system.members]
        return scores


def bias_parts(
    of: Correction, multiplicity: Floats | None, scores: bool, known: Floats | None = None
) -> list[Estimate]:
    """Return β − β^S, and the density φ of the determinant at zero among non-singular units."""
    fit, routes = Averages(of.pilot, multiplicity, scores, known), of.pilot.units.routes
    near = (routes.short & ~of.pilot.movers)[None] / (2 * of.pilot.bandwidth)
    density = mean(near, fit.weights * (routes.determinants != 0), scores)
    return [fit.average() - fit.stayers_average(of.local), density]


# Some estimates of a fit. They are linear in δ.
Table: TypeAlias = Callable[[Averages], Estimate]


def reported(fit: Averages) -> Estimate:
    """Return the base period's averages, the common slopes, and the period shifts."""
    return Estimate.joined([fit.average()[fit.problem.reported], fit.common()])


def determined(table: Table, fit: Averages) -> Estimate:
    """Return a table, with NaN for each estimate that the units drawn leave undetermined."""
    result = table(fit)
    for direction in () if fit.solution is None else fit.solution.undetermined:
        same = np.isclose(table(fit.moved(direction)).params, result.params, _MOVES, 0)
        result = Estimate(np.where(same, result.params, np.nan), result.scores)
    return result


def estimate(
    table: Table,
    problem: Problem,
    multiplicity: Floats | None,
    scores: bool,
    known: Floats | None = None,
) -> Estimate:
    """Fit, and return a table."""
    return determined(table, Averages(problem, multiplicity, scores, known))


def estimator(table: Table, problem: Problem) -> Staged:
    """Return the estimator of a table."""
    return staged(partial(estimate, table, problem), problem)


def staged(whole: Callable[..., Estimate], problem: Problem) -> Staged:
    """Let `whole`, which takes what is known of a draw as `estimate` does, share a fit's draws."""
    return Staged(whole, partial(_step, problem), partial(_finish, whole), _KEY)


def staged_units(problem: Problem, whole: Estimator, finish: Finish) -> Staged:
    """Let an estimator that starts from the units' coefficients share a fit's draws."""
    return Staged(whole, partial(_step, problem), partial(_finish_units, problem, finish), _KEY)


def _step(problem: Problem) -> Step:
    return partial(reusable, problem)


def _finish(whole: Callable[..., Estimate], known: Floats, multiplicity: Floats) -> Estimate:
    return whole(multiplicity, False, known)


def _finish_units(problem: Problem, finish: Finish, known: Floats, counts: Floats) -> Estimate:
    fit = Averages(problem, counts, False, known)
    return finish(_unit_params(fit), fit.common().params, counts)


def unit_params(problem: Problem, multiplicity: Floats | None) -> Floats:
    """Fit, and return each unit's coefficients."""
    return _unit_params(Averages(problem, multiplicity, False))


def _unit_params(fit: Averages) -> Floats:
    flat = determined(lambda moved: Estimate(moved.unit_params.ravel()), fit)
    return flat.params.reshape(fit.level.shape)
