"""Ranks, local fits and their averages, on arrays.

The model is Y = W'B. Given the rank R of the basic endogenous variables, W is exogenous, so least
squares among rows with R near r estimates β(r) = E[B | R = r].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from crcmodels.numerics.kernels import KERNELS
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
        self.fit, self.query = fit, query
        if query.points is not None and query.weights is not None:
            self.points, weights = query.points, query.weights
        else:
            self.own = fit.weights * (
                1 if query.row_weights is None else query.row_weights[fit.rows]
            )
            inside = self.own * within(fit.ranks, query.ranges)
            mass = np.bincount(fit.smoother.codes, inside).astype(float)
            self.places = np.flatnonzero(mass)
            if not len(self.places):
                raise np.linalg.LinAlgError("No row has its rank in the range.")
            self.points, weights = fit.smoother.distinct[:, self.places], mass[None, self.places]
        self.local: LocalFits = fit.smoother.fit(fit.kernel, self.points, query.bandwidth)
        self.loadings = self._local_loadings()
        values = (self.loadings @ self.local.params[..., None])[..., 0]
        estimable = self.local.estimable(self.loadings) & np.isfinite(values)
        self.values = np.where(estimable, values, np.nan)
        self.estimable, self.weights, self.totals = estimable, weights, weights @ estimable
        self.coverage = self.totals / weights.sum(axis=1)[:, None]
        self.params = weights @ np.nan_to_num(self.values) / self.totals

    def _local_loadings(self) -> Floats:
        """Return what is reported at each point as combinations of the fit, (points, terms, k)."""
        fit, query, to_params = self.fit, self.query, self.fit.problem.to_params
        if query.gradient is None:
            rows = to_params if query.terms is None else to_params[query.terms]
            return np.broadcast_to(rows, (self.points.shape[1], *rows.shape))
        self.gradient = to_params.T @ query.gradient[:, fit.rows]
        values = np.vstack([np.ones(len(fit.outcome)), self.gradient])
        sums = fit.smoother.sums(values, fit.kernel, self.points, query.bandwidth)
        self.mass = sums[:, :1]
        return (sums[:, 1:] / self.mass)[:, None]
