"""Rough quantile regressions, from which the simplex method starts."""

import numpy as np

from crcmodels.numerics.simplex import Rows
from crcmodels.numerics.types import Floats

# Lanes × rows in a block that should stay in the processor's cache.
_BLOCK_CELLS = 100_000
_MAX_DESCENT_STEPS = 25


def approximate(rows: Rows, outcome: Floats, taus: Floats, targets: Floats, width: int) -> Floats:
    """Get near the solutions cheaply, which saves pivots and has no bearing on the result.

    Shift a least-squares plane to each quantile of its residuals, then take gradient steps. In
    orthogonal columns these are nearly Newton steps, with a length set by the secant rule. A
    lane stops once its solution is probably within a band of ``width`` rows.
    """
    count = rows.count
    design, weighted = rows.design[:count], rows.weighted[:count]
    outcome = np.clip(outcome, -1e3, 1e3)
    slopes = outcome @ weighted / count
    residuals = outcome - design @ slopes
    order = residuals.argsort()
    shares = rows.weights[order].cumsum() / count
    low, middle, high = np.interp([taus - 0.05, taus, taus + 0.05], shares, residuals[order])
    coefficients = slopes + np.outer(middle, np.ones(count) @ weighted / count)
    lengths = (high - low) / (0.1 * count)

    design, weighted, outcome = (a.astype(np.float32) for a in (design, weighted, outcome))
    lanes, previous = np.arange(len(taus)), np.zeros_like(targets)
    for _ in range(_MAX_DESCENT_STEPS):
        pull = targets[lanes] - _sum_below_planes(design, weighted, outcome, coefficients[lanes])
        remaining = (pull * previous).sum(axis=1) / ((previous**2).sum(axis=1) + 1e-30)
        lengths[lanes] /= np.clip(1 - remaining, 0.6, 4.0)
        coefficients[lanes] += lengths[lanes, None] * pull
        # The length of the pull is roughly the number of rows on the wrong side of the plane.
        far = np.linalg.norm(pull, axis=1) > width / 4
        lanes, previous = lanes[far], pull[far]
        if not len(lanes):
            break
    return coefficients


def _sum_below_planes(
    design: Floats, weighted: Floats, outcome: Floats, coefficients: Floats
) -> Floats:
    """Sum the weighted rows below each plane, a block of rows at a time."""
    total = np.zeros(coefficients.shape)
    coefficients = coefficients.astype(design.dtype)
    size = max(256, _BLOCK_CELLS // len(coefficients))
    for start in range(0, len(outcome), size):
        block = slice(start, start + size)
        fitted = coefficients @ design[block].T
        total += np.greater(fitted, outcome[block], out=fitted) @ weighted[block]
    return total
