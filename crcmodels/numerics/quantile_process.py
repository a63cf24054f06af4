"""Exact linear quantile regressions at many quantiles.

This module reduces a regression to a well-conditioned one without ties and plans the work;
:mod:`crcmodels.numerics.simplex` does the pivoting, and on a grid with about as many quantiles as
rows :mod:`crcmodels.numerics.simplex_path` does most of it.
"""

from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.orthogonal import qr_triangle
from crcmodels.numerics.simplex import Rows, Vertices, optimize
from crcmodels.numerics.simplex_compiled import Walk, walk_if_it_pays
from crcmodels.numerics.simplex_path import follow, is_optimal
from crcmodels.numerics.simplex_start import approximate
from crcmodels.numerics.types import Bools, Floats, Ints

# A column is redundant if earlier ones reproduce it to this share of the terms involved.
_RANK_TOLERANCE = 1e-12
# Relative perturbation of the outcome, which separates rows tied on one plane.
_JITTER = 1e-13
# Perturbation of τ, which chooses among planes tied in the objective.
_TILT = 1e-9
# Lanes × rows in a working array, though never so few lanes that reading the design dominates.
_BATCH_CELLS = 1_000_000
_MIN_LANES = 10
# Lanes on a fine grid: enough to spread the cost of a NumPy call, though each needs a cold start.
_WALKERS = 128
# A plane through an outcome this many times the typical size rounds away the other residuals'
# last digits, so the next quantile does not start from it.
_HUGE = 1e6
# Cold starts on the path, each of which sends one lane down and one up. Compiled code gains
# nothing from lanes, except that less is lost when one goes astray.
_LOCKSTEP_STARTS, _COMPILED_STARTS = 12, 3


def quantile_process(
    design: Floats,
    outcome: Floats,
    taus: Floats,
    weights: Floats | None = None,
    *,
    repeated: bool = False,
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
    repeated : bool, default False
        Whether this is one of many such calls, as in a bootstrap. After enough of them, fine grids
        use numba if it is installed. The last digits may then depend on the calls made before.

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
        design = design if len(kept) == design.shape[1] else design[:, kept]
        coefficients[:, kept] = _solve_full_rank(design, outcome, taus, weights, repeated)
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
    factor = qr_triangle(design)
    sizes = np.abs(factor).max(axis=0, initial=0.0)
    kept = np.flatnonzero(sizes)
    while len(kept):
        triangle = qr_triangle(factor[:, kept] / sizes[kept])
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


@dataclass(frozen=True)
class _Problem:
    """A regression of full rank, and the copy of it on which the simplex method pivots.

    Attributes
    ----------
    design, outcome : ndarray
        The data, from which the coefficients are read.
    rotation, rows
        The design times `rotation` has weighted second moments of about the identity.
    size, jittered
        The outcome's typical size, and the outcome in that unit with its last digits perturbed.
    """

    design: Floats
    outcome: Floats
    rotation: Floats
    rows: Rows
    size: float
    jittered: Floats

    @classmethod
    def build(cls, design: Floats, outcome: Floats, weights: Floats) -> "_Problem":
        roots = np.sqrt(np.maximum(weights, 1e-4) / len(weights))
        rotation = np.linalg.inv(qr_triangle(design * roots[:, None]))
        sizes = np.abs(outcome[outcome != 0])
        size = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
        noise = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(outcome))
        jittered = outcome / size + noise * (1 + np.abs(outcome / size))
        return cls(
            design, outcome, rotation, Rows.build(design @ rotation, weights), size, jittered
        )

    def planes(self, basis: Ints, edges: Floats) -> Floats:
        """Do as `_interpolate` does, with the edges in place of two factorizations."""
        outcomes = self.outcome[basis]
        rough = (outcomes[:, None] @ edges)[:, 0] @ self.rotation.T
        residuals = outcomes - (self.design.take(basis, axis=0) @ rough[:, :, None])[:, :, 0]
        return rough + (residuals[:, None] @ edges)[:, 0] @ self.rotation.T


def _solve_full_rank(
    design: Floats, outcome: Floats, taus: Floats, weights: Floats, repeated: bool
) -> Floats:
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
        problem = _Problem.build(centred, outcome, weights)
        targets = _tilted_targets(problem.rows, taus, _signature(design))
        unsolved = np.ones(len(taus), dtype=bool)
        if _path_pays(len(design), design.shape[1], len(taus)):
            walk = walk_if_it_pays(len(design)) if repeated else None
            coefficients, unsolved = _along_the_path(problem, taus, targets, walk)
        if unsolved.any():
            bases = _optimal_bases(
                problem.rows, problem.jittered, taus[unsolved], targets[unsolved]
            )
            coefficients[unsolved] = _interpolate(centred[bases], outcome[bases])
    coefficients[:, constant] += (level - coefficients @ centre)[:, None] / design[0, constant]
    return coefficients


def _interpolate(designs: Floats, outcomes: Floats) -> Floats:
    """Solve a stack of square systems, refining once so that a huge row cannot blur the rest."""
    outcomes = outcomes[:, :, None]
    rough = np.linalg.solve(designs, outcomes)
    return (rough + np.linalg.solve(designs, outcomes - designs @ rough))[:, :, 0]


def _tilted_targets(rows: Rows, taus: Floats, signature: Floats) -> Floats:
    """Compute Σ_i w_i τ_i x_i, with τ_i below τ by a tiny amount that is irregular in x_i.

    The objective is then flat along no edge. Its one minimizer is a property of the data and
    not of the path that the pivots take.
    """
    weighted = rows.weighted[: rows.count]
    total, irregular = np.ones(rows.count) @ weighted, (1 + 0.5 * np.sin(signature)) @ weighted
    tilts = _TILT * np.minimum(1.0, 1000 * np.minimum(taus, 1 - taus))
    return np.outer(taus, total) - np.outer(tilts, irregular)


def _band_width(rows: Rows) -> int:
    """Leave room for a basis to turn over a few times, and for the error of the starting plane."""
    return int(4 * rows.design.shape[1] + 0.6 * np.sqrt(rows.count))


def _path_pays(count: int, columns: int, quantiles: int) -> bool:
    """Say whether the whole path costs less than its points, by a rule fitted to timings.

    The path takes a few pivots for each row. A separate quantile costs about as much as a row of
    the path does, and more where the k × k edges outweigh the rows.
    """
    return count + 100 <= quantiles * (1 + 5 * columns**2 / count)


def _along_the_path(
    problem: _Problem, taus: Floats, targets: Floats, walk: Walk | None
) -> tuple[Floats, Bools]:
    """Return the coefficients, and flag the quantiles at which rounding error has spoilt them."""
    rows, width = problem.rows, _band_width(problem.rows)
    lanes = min(_LOCKSTEP_STARTS if walk is None else _COMPILED_STARTS, len(taus))
    starts = (2 * np.arange(lanes) + 1) * len(taus) // (2 * lanes)
    # With so few lanes a pivot costs mostly calls, so closer guesses and a wider band are cheap.
    guesses = approximate(rows, problem.jittered, taus[starts], targets[starts], width // 5)
    vertices = Vertices.artificial(rows, problem.jittered, guesses)
    optimize(rows, vertices, targets[starts], 2 * width)

    outcome = problem.outcome / problem.size
    coefficients, unsolved = np.zeros_like(targets), np.ones(len(taus), dtype=bool)
    with np.errstate(all="ignore"):  # A lane that breaks down only fails the test.
        for proposals in follow(rows, vertices, starts, taus, targets, walk):
            planes = problem.planes(proposals.basis, proposals.edges)
            fitted = (planes / problem.size) @ problem.design.T
            solved, vertex = proposals.runs(is_optimal(rows, proposals, targets, outcome, fitted))
            coefficients[solved], unsolved[solved] = planes[vertex], False
    return coefficients, unsolved


def _optimal_bases(rows: Rows, outcome: Floats, taus: Floats, targets: Floats) -> Ints:
    """Find the rows that each quantile's plane passes through.

    On a coarse grid each quantile has its own lane. On a fine one, where neighbouring solutions
    are a few pivots apart, each lane walks up a run of quantiles from one vertex to the next.
    """
    count, columns, width = rows.count, rows.design.shape[1], _band_width(rows)
    lanes = max(_MIN_LANES, _BATCH_CELLS // count)
    run = 1
    if count < columns * len(taus):
        run = -(-len(taus) // min(lanes, _WALKERS))

    guesses = approximate(rows, outcome, taus[::run], targets[::run], width)
    bases = np.empty((len(taus), columns), dtype=np.intp)
    for first in range(0, len(guesses), lanes):
        vertices = Vertices.artificial(rows, outcome, guesses[first : first + lanes])
        start, stop = first * run, min((first + lanes) * run, len(taus))
        for offset in range(min(run, stop - start)):
            batch = np.arange(start + offset, stop, run)
            vertices = vertices[: len(batch)]
            optimize(rows, vertices, targets[batch], width)
            bases[batch] = vertices.basis
            blurred = np.flatnonzero((np.abs(outcome[vertices.basis]) > _HUGE).any(axis=1))
            if len(blurred):
                vertices[blurred] = Vertices.artificial(rows, outcome, guesses[first + blurred])
    return bases
