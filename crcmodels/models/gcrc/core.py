"""Ranks, local fits and their averages, on arrays.

The model is Y = W'B. Given the rank R of the basic endogenous variables, W is exogenous, so least
squares among rows with R near r estimates β(r) = E[B | R = r].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from crcmodels.numerics.kernels import KERNELS
from crcmodels.numerics.local_fits import Smoother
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
    degree
        Whether the coefficients are constant (0) or linear in the rank (1) within a window.
    """

    bandwidth: float
    points: Floats | None = None
    weights: Floats | None = None
    ranges: Ranges = ()
    row_weights: Floats | None = None
    terms: Ints | None = None
    gradient: Floats | None = None
    degree: int = 0


def within(ranks: Floats, ranges: Ranges) -> Bools:
    """Flag the columns of `ranks` whose every entry lies in one of the `ranges`."""
    inside = [(ranks >= low - 1e-12) & (ranks <= high + 1e-12) for low, high in ranges]
    return np.logical_and.reduce(np.logical_or.reduce(inside))


class Fit:
    """Each row's rank, equation (3), and the sums from which any local fit follows.

    Only the `rows` with a positive multiplicity take part. Pass their `ranks` if an earlier run
    found them; there are then no `rankers`.
    """

    def __init__(
        self, problem: Problem, multiplicity: Floats | None = None, ranks: Floats | None = None
    ) -> None:
        self.problem, self.kernel = problem, KERNELS[problem.kernel]
        self.rows = rows = slice(None) if multiplicity is None else np.flatnonzero(multiplicity)
        self.weights = (problem.weights * (1 if multiplicity is None else multiplicity))[rows]
        self.outcome, self.regressors = problem.outcome[rows], problem.regressors[:, rows]
        if problem.given is not None:
            ranks = problem.given[:, rows]
        self.rankers = [self._ranker(x) for x in problem.basic[:, rows]] if ranks is None else []
        self.ranks = np.array([r.ranks for r in self.rankers]) if ranks is None else ranks
        self._smoothers: dict[int, Smoother] = {}

    def _ranker(self, values: Floats) -> CellRanks | QuantileRanks:
        problem, rows = self.problem, self.rows
        if problem.cells is not None:
            return CellRanks(problem.cells[rows], values, self.weights)
        predictors, draw = problem.predictors[:, rows], not isinstance(rows, slice)
        return QuantileRanks(predictors, values, self.weights, problem.quantiles, draw)

    def smoother(self, degree: int) -> Smoother:
        """Return the local regressions of this `degree`, equation (5)."""
        if degree not in self._smoothers:
            arrays = self.ranks, self.regressors, self.outcome, self.weights
            self._smoothers[degree] = Smoother(*arrays, degree)
        return self._smoothers[degree]


class Average:
    """One query's local fits, and their averages: equation (6).

    Attributes
    ----------
    points, weights
        The ranks of the local fits, and their weights in each average.
    loadings
        What is reported at each point, as combinations of the local fit, (points, terms, k).
    values
        The local estimates, (points, terms), NaN where one is not estimable.
    coverage
        The share of each average's weight at which each term is estimable, (averages, terms).
    params
        The averages over those points.
    """

    def __init__(self, fit: Fit, query: Query) -> None:
        self.fit, self.query, self.smoother = fit, query, fit.smoother(query.degree)
        self.points, self.weights = self._points()
        self.local = self.smoother.fit(fit.kernel, self.points, query.bandwidth)
        self.loadings = self._loadings()
        values = (self.loadings @ self.local.params[..., None])[..., 0]
        self.estimable = self.local.estimable(self.loadings) & np.isfinite(values)
        self.values = np.where(self.estimable, values, np.nan)
        self.totals = self.weights @ self.estimable
        self.coverage = self.totals / self.weights.sum(axis=1)[:, None]
        self.params = self.weights @ np.where(self.estimable, values, 0) / self.totals

    def _points(self) -> tuple[Floats, Floats]:
        """Return the query's points, or else the rows' own ranks, each weighted as its rows are."""
        fit, query = self.fit, self.query
        if query.points is not None and query.weights is not None:
            return query.points, query.weights
        self.own = fit.weights * (1 if query.row_weights is None else query.row_weights[fit.rows])
        mass = np.bincount(self.smoother.codes, self.own * within(fit.ranks, query.ranges))
        self.places = np.flatnonzero(mass)
        if not len(self.places):
            raise np.linalg.LinAlgError("No row has its rank in the range.")
        return self.smoother.distinct[:, self.places], mass[None, self.places].astype(float)

    def _loadings(self) -> Floats:
        fit, query, to_params = self.fit, self.query, self.fit.problem.to_params
        if query.gradient is None:
            rows = to_params if query.terms is None else to_params[query.terms]
            return np.broadcast_to(rows, (self.points.shape[1], *rows.shape))
        self.gradient = to_params.T @ query.gradient[:, fit.rows]
        values = np.vstack([np.ones(len(fit.outcome)), self.gradient])
        sums = self.smoother.sums(values, fit.kernel, self.points, query.bandwidth)
        self.mass = sums[:, :1]
        return (sums[:, 1:] / self.mass)[:, None]
