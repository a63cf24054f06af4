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
# Bound on lanes × rows, and so on the size of the working arrays.
_MAX_CELLS = 1_000_000
# Lanes on a fine grid: enough to spread the cost of a NumPy call, though each needs a cold start.
_WALKERS = 128
_DESCENT_STEPS = 6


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
    tilts = _TILT * np.minimum(1.0, 1000 * taus)
    return np.outer(taus, total) - np.outer(tilts, irregular)


def _optimal_bases(rows: Rows, outcome: Floats, taus: Floats, targets: Floats) -> Ints:
    """Find the rows that each quantile's plane passes through.

    On a coarse grid each quantile has its own lane. On a fine one, where neighbouring solutions
    are a few pivots apart, each lane walks up a run of quantiles from one vertex to the next.
    """
    count, columns = rows.count, rows.design.shape[1]
    lanes = max(1, _MAX_CELLS // count)
    run = 1
    if count < columns * len(taus):
        run = -(-len(taus) // min(lanes, _WALKERS))
    width = int(4 * columns + 0.6 * np.sqrt(count))

    bases = np.empty((len(taus), columns), dtype=np.intp)
    for start in range(0, len(taus), lanes * run):
        stop = min(start + lanes * run, len(taus))
        first = slice(start, stop, run)
        guess = _approximate(rows, outcome, taus[first], targets[first])
        vertices = Vertices.artificial(rows, outcome, guess)
        for offset in range(min(run, stop - start)):
            batch = np.arange(start + offset, stop, run)
            vertices = vertices[: len(batch)]
            optimize(rows, vertices, targets[batch], width)
            bases[batch] = vertices.basis
    return bases


def _approximate(rows: Rows, outcome: Floats, taus: Floats, targets: Floats) -> Floats:
    """Get near the solutions cheaply, which saves pivots and has no bearing on the result.

    Shift a least-squares plane to each quantile of its residuals, then take gradient steps. In
    orthogonal columns these are nearly Newton steps, with a length set by the secant rule.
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

    columns = np.array(design.T, dtype=np.float32, order="C")
    weighted, outcome = weighted.astype(np.float32), outcome.astype(np.float32)
    previous = np.zeros_like(targets)
    for _ in range(_DESCENT_STEPS):
        fitted = coefficients.astype(np.float32) @ columns
        pull = targets - np.greater(fitted, outcome, out=fitted) @ weighted
        remaining = np.einsum("li,li->l", pull, previous)
        remaining /= np.einsum("li,li->l", previous, previous) + 1e-30
        lengths /= np.clip(1 - remaining, 0.6, 4.0)
        coefficients += lengths[:, None] * pull
        previous = pull
    return coefficients
