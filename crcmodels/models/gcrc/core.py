"""Ranks, local fits and their averages, on arrays.

The model is Y = W'B. Given the rank R of the basic endogenous variables, W is exogenous, so least
squares among rows with R near r estimates β(r) = E[B | R = r].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.numerics.kernels import KERNELS, windows
from crcmodels.numerics.local_fits import LocalFits, Smoother
from crcmodels.numerics.ranks import CellRanks, QuantileRanks
from crcmodels.numerics.types import Bools, Floats, Ints

Ranges: TypeAlias = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Problem:
    """The arrays of a model. The ranks are `given`, or come from `cells`, or from `predictors`.

    `regressors` are orthogonal; `to_params` turns their coefficients into those of W.
    """

    outcome: Floats
    regressors: Floats
    to_params: Floats
    basic: Floats
    predictors: Floats
    weights: Floats
    kernel: str
    quantiles: int
    cells: Ints | None = None
    given: Floats | None = None


@dataclass(frozen=True)
class Query:
    """Averages of β(r) to compute.

    Attributes
    ----------
    points, weights
        Fixed ranks, (dimensions, points), and the weights of each average, (averages, points).
    ranges, row_weights
        Without points, one average over the rows' own ranks within `ranges`, perhaps reweighted.
    terms, gradient
        The coefficients to report (by default all); or one effect Π'β(r), where Π is the local
        mean of `gradient`, (coefficients, rows).
    """

    bandwidth: float
    points: Floats | None = None
    weights: Floats | None = None
    ranges: Ranges = ()
    row_weights: Floats | None = None
    terms: Ints | None = None
    gradient: Floats | None = None


def within(ranks: Floats, ranges: Ranges) -> Bools:
    """Flag the columns of `ranks` whose every entry lies in one of the `ranges`."""
    inside = [(ranks >= low - 1e-12) & (ranks <= high + 1e-12) for low, high in ranges]
    return np.logical_and.reduce(np.logical_or.reduce(inside))


class Fit:
    """The ranks, and the sums from which any local fit follows."""

    def __init__(self, problem: Problem, multiplicity: Floats | None = None) -> None:
        self.problem, self.kernel = problem, KERNELS[problem.kernel]
        self.rows = rows = slice(None) if multiplicity is None else np.flatnonzero(multiplicity)
        self.weights = (problem.weights * (1 if multiplicity is None else multiplicity))[rows]
        self.outcome, self.regressors = problem.outcome[rows], problem.regressors[:, rows]
        self.rankers: list[CellRanks | QuantileRanks] = []
        for values in problem.basic[:, rows] if problem.given is None else ():
            self.rankers.append(
                QuantileRanks(problem.predictors[:, rows], values, self.weights, problem.quantiles)
                if problem.cells is None
                else CellRanks(problem.cells[rows], values, self.weights)
            )
        estimated = np.array([ranker.ranks for ranker in self.rankers])
        self.ranks = estimated if problem.given is None else problem.given[:, rows]
        self.smoother = Smoother(self.ranks, self.regressors, self.outcome, self.weights)

    def joined(self, averages: Sequence[Average], scores: bool) -> Estimate:
        """Return these averages of the fit in turn, term by term within each average."""
        params = np.concatenate([average.params.ravel() for average in averages])
        if not scores:
            return Estimate(params)
        direct, by_rank = (
            np.concatenate(part) for part in zip(*(a.scores() for a in averages), strict=True)
        )
        influence = np.zeros((len(params), len(self.problem.outcome)))
        influence[:, self.rows] = direct + (
            self.rankers[0].pull_back(by_rank) if self.rankers else 0
        )
        return Estimate(params, influence)


def estimate(
    problem: Problem, queries: Sequence[Query], multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Estimate the ranks, and answer the queries."""
    fit = Fit(problem, multiplicity)
    return fit.joined([Average(fit, query) for query in queries], scores)


class Average:
    """One query's local fits, and their averages: equation (6).

    Attributes
    ----------
    values
        The local estimates, (points, terms), NaN where one is not estimable.
    coverage
        The share of each average's weight at which each term is estimable, (averages, terms).
    params
        The averages over those points.
    """

    def __init__(self, fit: Fit, query: Query) -> None:
        self._fit, self._query = fit, query
        if query.points is not None and query.weights is not None:
            self.points, weights = query.points, query.weights
        else:
            self._own = fit.weights * (
                1 if query.row_weights is None else query.row_weights[fit.rows]
            )
            inside = self._own * within(fit.ranks, query.ranges)
            mass = np.bincount(fit.smoother.codes, inside).astype(float)
            self._places = np.flatnonzero(mass)
            if not len(self._places):
                raise np.linalg.LinAlgError("No row has its rank in the range.")
            self.points, weights = fit.smoother.distinct[:, self._places], mass[None, self._places]
        self._local: LocalFits = fit.smoother.fit(fit.kernel, self.points, query.bandwidth)
        self._loadings = self._local_loadings()
        self._values = (self._loadings @ self._local.params[..., None])[..., 0]
        estimable = self._local.estimable(self._loadings) & np.isfinite(self._values)
        self.values = np.where(estimable, self._values, np.nan)
        self._estimable, self._weights, self._totals = estimable, weights, weights @ estimable
        self.coverage = self._totals / weights.sum(axis=1)[:, None]
        self.params = weights @ np.nan_to_num(self.values) / self._totals

    def _local_loadings(self) -> Floats:
        """Return what is reported at each point as combinations of the fit, (points, terms, k)."""
        fit, query, to_params = self._fit, self._query, self._fit.problem.to_params
        if query.gradient is None:
            rows = to_params if query.terms is None else to_params[query.terms]
            return np.broadcast_to(rows, (self.points.shape[1], *rows.shape))
        self._gradient = to_params.T @ query.gradient[:, fit.rows]
        values = np.vstack([np.ones(len(fit.outcome)), self._gradient])
        sums = fit.smoother.sums(values, fit.kernel, self.points, query.bandwidth)
        self._mass = sums[:, :1]
        return (sums[:, 1:] / self._mass)[:, None]

    def scores(self) -> tuple[Floats, Floats]:
        """Return the scores with the ranks held fixed, and the gradient g in the rows' ranks."""
        fit, h, order = self._fit, self._query.bandwidth, self._fit.smoother.order
        shares = np.nan_to_num(self._weights[:, None] * self._estimable.T / self._totals[..., None])
        directions = np.nan_to_num(self._loadings) @ self._local.inverse
        totals = np.zeros((2, *self.params.shape, len(order)))
        slopes = np.zeros_like(self._values)
        for at, near in windows(fit.ranks[0, order], self.points[0], fit.kernel.reach * h):
            rows = order[near]
            regressors, u = (
                fit.regressors[:, rows],
                (fit.ranks[:, None, rows] - self.points[:, at, None]) / h,
            )
            kernels = np.array([fit.kernel(u).prod(axis=0), fit.kernel.derivative(u[0]) / h])
            kernels *= fit.weights[rows]
            errors = kernels * (fit.outcome[rows] - self._local.params[at] @ regressors)
            slopes[at] = -(directions[at] @ (errors[1] @ regressors.T)[..., None])[..., 0]
            for average, term in np.argwhere(shares[..., at].any(axis=-1)):
                weighted = directions[at, term].T * shares[average, term, at]
                totals[:, average, term, rows] += (weighted @ errors * regressors).sum(axis=1)
            if self._query.gradient is not None:
                gaps = self._local.params[at] @ self._gradient[:, rows] - self._values[at]
                gaps = kernels * np.nan_to_num(gaps / self._mass[at])
                slopes[at, 0] -= gaps[1].sum(axis=1)
                totals[:, :, 0, rows] += shares[:, 0, at] @ gaps
        if self._query.points is None:
            totals[:, 0] += self._sampling_terms(slopes)
        return totals[0].reshape(-1, len(order)), totals[1].reshape(-1, len(order))

    def _sampling_terms(self, slopes: Floats) -> Floats:
        """Return what a row adds by being itself a point of the average, at its own rank."""
        fit, h = self._fit, self._query.bandwidth
        by_place = np.zeros((2, fit.smoother.distinct.shape[1], slopes.shape[1]))
        by_place[:, self._places] = np.nan_to_num(
            [self.values - self.params, slopes * self._estimable]
        )
        terms = by_place[:, fit.smoother.codes].transpose(0, 2, 1) * self._own
        # A row's rank can cross an end of the range. Those inside stand for both sides of it.
        for low, high in self._query.ranges:
            for edge, sign in ((low, 1), (high, -1)):
                beyond = np.array([[edge - sign * 1e-9]])
                if 0 < edge < 1 and not within(beyond, self._query.ranges)[0]:
                    depth = sign * (fit.ranks[0] - edge)
                    terms[1] += sign * terms[0] * ((depth >= 0) & (depth < h)) / h
        return terms / self._totals.T
