"""The averages as an estimator, with the influence of each row on them."""

from collections.abc import Sequence

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.gcrc.core import Average, Fit, Problem, Query, within
from crcmodels.numerics.kernels import windows
from crcmodels.numerics.types import Floats


def estimate(
    problem: Problem, queries: Sequence[Query], multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Estimate the ranks, and answer the queries."""
    fit = Fit(problem, multiplicity)
    return joined(fit, [Average(fit, query) for query in queries], scores)


def joined(fit: Fit, averages: Sequence[Average], scores: bool) -> Estimate:
    """Return these averages in turn, term by term within each."""
    params = np.concatenate([average.params.ravel() for average in averages])
    if not scores:
        return Estimate(params)
    direct, by_rank = np.concatenate([_partial_scores(average) for average in averages], axis=1)
    influence = np.zeros((len(params), len(fit.problem.outcome)))
    influence[:, fit.rows] = direct + (fit.rankers[0].pull_back(by_rank) if fit.rankers else 0)
    return Estimate(params, influence)


def _partial_scores(mean: Average) -> Floats:
    """Return the scores with the ranks held fixed, and the gradient g in the rows' ranks."""
    fit, h, order = mean.fit, mean.query.bandwidth, mean.fit.smoother.order
    shares = np.nan_to_num(mean.weights[:, None] * mean.estimable.T / mean.totals[..., None])
    directions = np.nan_to_num(mean.loadings) @ mean.local.inverse
    totals = np.zeros((2, *mean.params.shape, len(order)))
    slopes = np.zeros_like(mean.values)
    for at, near in windows(fit.ranks[0, order], mean.points[0], fit.kernel.reach * h):
        rows = order[near]
        regressors = fit.regressors[:, rows]
        u = (fit.ranks[:, None, rows] - mean.points[:, at, None]) / h
        kernels = np.array([fit.kernel(u).prod(axis=0), fit.kernel.derivative(u[0]) / h])
        kernels *= fit.weights[rows]
        errors = kernels * (fit.outcome[rows] - mean.local.params[at] @ regressors)
        slopes[at] = -(directions[at] @ (errors[1] @ regressors.T)[..., None])[..., 0]
        for average, term in np.argwhere(shares[..., at].any(axis=-1)):
            weighted = directions[at, term].T * shares[average, term, at]
            totals[:, average, term, rows] += (weighted @ errors * regressors).sum(axis=1)
        if mean.query.gradient is not None:
            gaps = mean.local.params[at] @ mean.gradient[:, rows] - mean.values[at]
            gaps = kernels * np.nan_to_num(gaps / mean.mass[at])
            slopes[at, 0] -= gaps[1].sum(axis=1)
            totals[:, :, 0, rows] += shares[:, 0, at] @ gaps
    if mean.query.points is None:
        totals[:, 0] += _sampling_terms(mean, slopes)
    return totals.reshape(2, -1, len(order))


def _sampling_terms(mean: Average, slopes: Floats) -> Floats:
    """Return what a row adds by being itself a point of the average, at its own rank."""
    fit, h = mean.fit, mean.query.bandwidth
    by_place = np.zeros((2, fit.smoother.distinct.shape[1], slopes.shape[1]))
    by_place[:, mean.places] = np.nan_to_num([mean.values - mean.params, slopes * mean.estimable])
    terms = by_place[:, fit.smoother.codes].transpose(0, 2, 1) * mean.own
    # A row's rank can cross an end of the range. Those inside stand for both sides of it.
    for low, high in mean.query.ranges:
        for edge, sign in ((low, 1), (high, -1)):
            beyond = np.array([[edge - sign * 1e-9]])
            if 0 < edge < 1 and not within(beyond, mean.query.ranges)[0]:
                depth = sign * (fit.ranks[0] - edge)
                terms[1] += sign * terms[0] * ((depth >= 0) & (depth < h)) / h
    return terms / mean.totals.T
