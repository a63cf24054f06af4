"""The influence of each row on the averages of β(r), through the local fits and the ranks.

The fit at r_m solves Σ_j c_j K_jm D_j e_jm = 0, for the local design D and its residuals e. So row
j moves an average with weights a by Σ_m a_m K_jm P_m⁻¹ D_j e_jm, where P_m = Σ_j c_j K_jm D_j D_j′.
The derivative of that in R_j is g_j, which the ranks carry back to the rows that moved them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from crcmodels.models.gcrc.core import Average, Fit, within
from crcmodels.numerics.kernels import Kernel, spread_products
from crcmodels.numerics.types import Bools, Floats


def influence(fit: Fit, averages: Sequence[Average]) -> Floats:
    """Return the scores of these averages in turn, (estimates, rows)."""
    parts = np.concatenate([_partial_scores(average) for average in averages], axis=1)
    scores = np.zeros((parts.shape[1], len(fit.problem.outcome)))
    scores[:, fit.rows] = parts[0] + fit.rankers[0].pull_back(parts[1]) if fit.rankers else parts[0]
    return scores


def _partial_scores(mean: Average) -> Floats:
    """Return the scores with the ranks held fixed, and g, as (2, estimates, rows)."""
    fit, local, order = mean.fit, mean.local, mean.smoother.order
    # P⁻¹ for each reported term, and the residual as a combination of the design and the outcome.
    inverse = local.inverse[:, : len(fit.regressors)]
    directions = local.in_common(np.nan_to_num(mean.loadings) @ inverse)
    solutions = local.in_common(local.solutions[:, None])[:, 0]
    residual = np.column_stack([-solutions, np.ones(len(solutions))])

    totals = np.zeros((2, *mean.params.shape, len(order)))
    for j, weights in enumerate(mean.weights):
        shares = np.nan_to_num(weights[:, None] * mean.estimable / mean.totals[j])
        totals[:, j] = _through_fits(mean, shares[..., None] * directions, residual, weights > 0)
    totals = np.take(totals, np.argsort(order), axis=-1)
    totals *= fit.weights
    if mean.query.points is None:
        totals[:, 0] += _as_points(mean, directions, residual)
    return totals.reshape(2, -1, len(order))


def _through_fits(mean: Average, directions: Floats, residual: Floats, used: Bools) -> Floats:
    """Return what each row, in order of rank, adds to one average by entering its local fits."""
    fit, smoother, h = mean.fit, mean.smoother, mean.query.bandwidth
    ranks, points = fit.ranks[:, smoother.order], mean.points[:, used]
    totals = np.zeros((2, directions.shape[1], ranks.shape[1]))

    def spread(kernel: Kernel, x: Floats, a: Floats, z: Floats, b: Floats) -> Floats:
        return spread_products(kernel, ranks, (x, z), points, (a[used], b[used]), h)

    variables, k = smoother.variables, len(fit.regressors)
    products = [(variables[:-1], directions, variables, residual)]
    if mean.query.gradient is not None:
        # The row also enters the local mean Π, by which the effect weights β(r).
        constant, gaps = np.ones((1, ranks.shape[1])), _gaps(mean)
        shares = np.nan_to_num(mean.weights.T * mean.estimable / mean.totals)[..., None]
        products.append(
            (constant, shares, np.vstack([mean.gradient[:, smoother.order], constant]), gaps)
        )
    for product in products:
        totals[0] += spread(fit.kernel, *product)
        if fit.rankers:
            totals[1] += spread(fit.kernel.derivative, *product) / h
    if fit.rankers and mean.query.degree:
        # The rank is also in the design, whose derivative in it is (0, W).
        regressors = variables[:k] / smoother.scale
        totals[1] += spread(fit.kernel, regressors, directions[..., k:], variables, residual)
        totals[1] += spread(fit.kernel, variables[:-1], directions, regressors, residual[:, k:-1])
    return totals


def _gaps(mean: Average) -> Floats:
    """Return (Π_j − Π)′β(r) over the local mass, as a combination of Π_j and a constant."""
    return np.nan_to_num(np.column_stack([mean.local.params, -mean.values]) / mean.mass)


def _as_points(mean: Average, directions: Floats, residual: Floats) -> Floats:
    """Return what a row adds by being itself a point of the average, at its own rank."""
    fit, h = mean.fit, mean.query.bandwidth
    by_place = np.zeros((2, mean.smoother.distinct.shape[1], mean.values.shape[1]))
    by_place[0, mean.places] = np.nan_to_num(mean.values - mean.params)
    if fit.rankers:
        by_place[1, mean.places] = np.nan_to_num(
            _slopes(mean, directions, residual) * mean.estimable
        )
    terms = by_place[:, mean.smoother.codes].transpose(0, 2, 1) * mean.own
    # A row's rank can cross an end of the range. Those inside stand for both sides of it.
    for low, high in mean.query.ranges:
        for edge, sign in ((low, 1), (high, -1)):
            beyond = np.array([[edge - sign * 1e-9]])
            if 0 < edge < 1 and not within(beyond, mean.query.ranges)[0]:
                depth = sign * (fit.ranks[0] - edge)
                terms[1] += sign * terms[0] * ((depth >= 0) & (depth < h)) / h
    return terms / mean.totals.T


def _slopes(mean: Average, directions: Floats, residual: Floats) -> Floats:
    """Return the derivative of the local estimates in r, (points, terms)."""
    fit, local, smoother = mean.fit, mean.local, mean.smoother
    window = fit.kernel.derivative, mean.points, mean.query.bandwidth
    slopes = -(directions @ (smoother.moments(*window) @ residual[..., None]))[..., 0]
    if mean.query.gradient is not None:
        sums = smoother.sums(np.vstack([mean.gradient, np.ones(len(fit.outcome))]), *window)
        slopes -= (sums * _gaps(mean)).sum(axis=1, keepdims=True)
    slopes /= mean.query.bandwidth
    if mean.query.degree:
        tilts = local.solutions[:, len(fit.regressors) :] / (local.unit * smoother.scale)
        slopes += (mean.loadings @ tilts[..., None])[..., 0]
    return slopes
