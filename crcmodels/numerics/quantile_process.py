"""Exact linear quantile regressions at many quantiles.

This module reduces a regression to a well-conditioned one without ties and plans the work;
:mod:`crcmodels.numerics.simplex` does the pivoting.
"""

import numpy as np

from crcmodels.numerics.simplex import Rows, Vertices, optimize
from crcmodels.numerics.types import Floats, Ints

# A column is redundant if earlier ones reproduce it to this share of the terms involved.
_RANK_TOLERANCE = 1e-12
# Relative perturbation of the outcome, which separates rows tied on one plane.
_JITTER = 1e-13
# Perturbation of τ, which chooses among planes tied in the objective.
_TILT = 1e-9
# Lanes × rows in a working array, though never so few lanes that reading the design dominates.
_BATCH_CELLS = 1_000_000
_MIN_LANES = 10
# Lanes × rows in a block that should stay in the processor's cache.
_BLOCK_CELLS = 100_000
# Lanes on a fine grid: enough to spread the cost of a NumPy call, though each needs a cold start.
_WALKERS = 128
_MAX_DESCENT_STEPS = 25


def quantile_process(
    design: Floats, outcome: Floats, taus: Floats, weights: Floats | None = None
) -> Floats:
    """Minimize Σ_i w_i ρ_τ(y_i − x_i′b) for each τ, where ρ_τ(r) = r (τ − 1(r < 0)).

    Parameters
    ----------
    design : ndarray of shape (n, k)
        Regressors x, with or without an intercept.
    outcome : ndarray of shape (n,)
        Outcome y.
    taus : ndarray of shape (m,)
        Quantiles, ascending and strictly between zero and one.
    weights : ndarray of shape (n,), optional
        Non-negative row weights w. Rows with zero weight are ignored.

    Returns
    -------
    ndarray of shape (m, k)
        Coefficients of a plane through as many rows as the design has independent columns.
        A column that is a combination of earlier ones, among rows with positive weight, gets zero.

    Raises
    ------
    ValueError
        If the data are not finite, a weight is negative, no weight is positive, or a quantile
        is not strictly between zero and one.
    numpy.linalg.LinAlgError
        If the simplex method does not reach a solution.

    Notes
    -----
    Where several planes minimize the objective, the one returned is the minimizer for quantiles
    about 1e-9 below τ. For an intercept alone that is the inverse of the empirical distribution
    function. The choice does not depend on the order of the rows, on whether a row is repeated
    or weighted, or on the units and origins of the variables.
    """
    design, outcome, taus = (np.asarray(a, dtype=float) for a in (design, outcome, taus))
    weights = np.ones(len(outcome)) if weights is None else np.asarray(weights, dtype=float)
    if not ((taus > 0) & (taus < 1)).all():
        raise ValueError("Quantiles must lie strictly between 0 and 1.")
    design, outcome, weights = _distinct_rows(*_weighted_rows(design, outcome, weights))

    coefficients = np.zeros((len(taus), design.shape[1]))
    kept = _independent_columns(design)
    if len(kept) and len(taus):
        coefficients[:, kept] = _solve_full_rank(design[:, kept], outcome, taus, weights)
    return coefficients


def _weighted_rows(
    design: Floats, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Keep the rows with positive weight, and refuse data on which pivoting is meaningless."""
    positive = weights > 0
    if not (np.isfinite(weights).all() and (weights >= 0).all() and positive.any()):
        raise ValueError("Weights must be finite and non-negative, and some must be positive.")
    if not positive.all():
        design, outcome, weights = design[positive], outcome[positive], weights[positive]
    if not (np.isfinite(design).all() and np.isfinite(outcome).all()):
        raise ValueError("The design and the outcome of a quantile regression must be finite.")
    return design, outcome, weights / weights.max()


def _distinct_rows(
    design: Floats, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Merge equal rows, and scale the weights to a mean of one.

    Merging only saves time, so it does no harm if the sorting key fails to bring a pair together.
    """
    if len(np.unique(outcome)) < len(outcome):
        data = np.column_stack([design, outcome])
        order = np.argsort(_signature(data))
        data = data[order]
        first = np.flatnonzero(np.append(True, (data[1:] != data[:-1]).any(axis=1)))
        design, outcome = data[first, :-1], data[first, -1]
        weights = np.add.reduceat(weights[order], first)
    return design, outcome, weights / weights.mean()


def _signature(data: Floats) -> Floats:
    """Mix each row into one number that does not depend on the columns' units or origins."""
    columns = np.array(data.T, order="C")
    columns -= columns.min(axis=1, keepdims=True)
    spans = columns.max(axis=1)
    mixture = 10 * np.sin(np.arange(1.0, len(columns) + 1) ** 2)
    return (mixture / np.where(spans > 0, spans, 1.0)) @ columns


def _independent_columns(design: Floats) -> Ints:
    """List the columns that are not combinations of earlier ones."""
    factor = _triangle(design)
    sizes = np.abs(factor).max(axis=0, initial=0.0)
    kept = np.flatnonzero(sizes)
    while len(kept):
        triangle = _triangle(factor[:, kept] / sizes[kept])
        small = np.abs(np.diag(triangle)) <= _RANK_TOLERANCE
        rank = int(np.append(small, True).argmax())
        # Column j of the inverse holds the terms that combine into the unit vector j. They are
        # huge if what is new in column j is only the rounding error of larger earlier columns.
        terms = np.abs(np.linalg.inv(triangle[:rank, :rank])).sum(axis=0)
        rank = int(np.append(terms * _RANK_TOLERANCE >= 1, True).argmax())
        if rank in (len(kept), len(design)):
            return kept[:rank]
        kept = np.delete(kept, rank)
    return kept


def _solve_full_rank(design: Floats, outcome: Floats, taus: Floats, weights: Floats) -> Floats:
    """Find the optimal bases, and read the coefficients off the unperturbed data.

    With an intercept, the origin moves to the middle row, so that large means cost no accuracy.
    """
    constant = (design == design[0]).all(axis=0)
    centre, level = np.zeros(design.shape[1]), 0.0
    if constant.any():
        middle = np.argpartition(outcome, len(outcome) // 2)[len(outcome) // 2]
        centre, level = np.where(constant, 0.0, design[middle]), outcome[middle]
    centred, outcome = design - centre, outcome - level

    coefficients: Floats = np.zeros((len(taus), design.shape[1]))
    if outcome.any():
        rows = Rows.build(_orthogonalize(centred, weights), weights)
        targets = _tilted_targets(rows, taus, _signature(design))
        bases = _optimal_bases(rows, _jitter(outcome), taus, targets)
        coefficients = _interpolate(centred[bases], outcome[bases])
    coefficients[:, constant] += (level - coefficients @ centre)[:, None] / design[0, constant]
    return coefficients


def _interpolate(designs: Floats, outcomes: Floats) -> Floats:
    """Solve a stack of square systems, refining once so that a huge row cannot blur the rest."""
    outcomes = outcomes[:, :, None]
    rough = np.linalg.solve(designs, outcomes)
    return (rough + np.linalg.solve(designs, outcomes - designs @ rough))[:, :, 0]


def _triangle(matrix: Floats) -> Floats:
    """Return the triangular factor of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _orthogonalize(design: Floats, weights: Floats) -> Floats:
    """Span the same space with columns whose weighted second moments are about the identity."""
    roots = np.sqrt(np.maximum(weights, 1e-4) / len(weights))
    return design @ np.linalg.inv(_triangle(design * roots[:, None]))


def _jitter(outcome: Floats) -> Floats:
    """Scale the outcome to a typical size of one, and perturb its last digits."""
    sizes = np.abs(outcome[outcome != 0])
    scaled = outcome / np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    noise = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(outcome))
    return scaled + noise * (1 + np.abs(scaled))


def _tilted_targets(rows: Rows, taus: Floats, signature: Floats) -> Floats:
    """Compute Σ_i w_i τ_i x_i, with τ_i below τ by a tiny amount that is irregular in x_i.

    The objective is then flat along no edge. Its one minimizer is a property of the data and
    not of the path that the pivots take.
    """
    weighted = rows.weighted[: rows.count]
    total, irregular = np.ones(rows.count) @ weighted, (1 + 0.5 * np.sin(signature)) @ weighted
    tilts = _TILT * np.minimum(1.0, 1000 * np.minimum(taus, 1 - taus))
    return np.outer(taus, total) - np.outer(tilts, irregular)


def _optimal_bases(rows: Rows, outcome: Floats, taus: Floats, targets: Floats) -> Ints:
    """Find the rows that each quantile's plane passes through.

    On a coarse grid each quantile has its own lane. On a fine one, where neighbouring solutions
    are a few pivots apart, each lane walks up a run of quantiles from one vertex to the next.
    """
    count, columns = rows.count, rows.design.shape[1]
    lanes = max(_MIN_LANES, _BATCH_CELLS // count)
    run = 1
    if count < columns * len(taus):
        run = -(-len(taus) // min(lanes, _WALKERS))
    # Room for a basis to turn over a few times, and for the error of the starting plane.
    width = int(4 * columns + 0.6 * np.sqrt(count))

    guesses = _approximate(rows, outcome, taus[::run], targets[::run], width)
    bases = np.empty((len(taus), columns), dtype=np.intp)
    for first in range(0, len(guesses), lanes):
        vertices = Vertices.artificial(rows, outcome, guesses[first : first + lanes])
        start, stop = first * run, min((first + lanes) * run, len(taus))
        for offset in range(min(run, stop - start)):
            batch = np.arange(start + offset, stop, run)
            vertices = vertices[: len(batch)]
            optimize(rows, vertices, targets[batch], width)
            bases[batch] = vertices.basis
    return bases


def _approximate(rows: Rows, outcome: Floats, taus: Floats, targets: Floats, width: int) -> Floats:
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
