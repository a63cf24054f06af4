"""The parametric simplex method, which follows a quantile regression as τ changes.

A vertex stays optimal over an interval of τ, at whose end one pivot leads to the next. The whole
path has about three pivots for each row, however many quantiles are read off it. It is cut into
lanes that pivot at once; :mod:`crcmodels.numerics.simplex` explains the terms.

`follow` only proposes vertices, because its updates gather rounding error, which among tied rows
can lead a lane astray. `is_optimal` tests each of them against the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from crcmodels.numerics.simplex import SLOPE_TOLERANCE, Rows, Vertices, exchange
from crcmodels.numerics.simplex_compiled import Found, Walk
from crcmodels.numerics.types import Bools, Floats, Ints

# Numbers in a batch of proposals: enough to spread the cost of testing it, in a few megabytes.
_BATCH_CELLS = 400_000
# More than a whole path needs, so that only a lane that cycles is cut short.
_MAX_PIVOTS_PER_ROW = 10
# A residual this small may count as either sign; the outcome has a typical size of one.
_SIDE_TOLERANCE = 1e-11

# For each lane: where on the grid it is and where it stops, its basis, tableau and residuals.
_Lanes: TypeAlias = tuple[Ints, Ints, Ints, Floats, Floats]


@dataclass(frozen=True)
class Proposals:
    """Vertices, each put forward for a run of quantiles.

    Attributes
    ----------
    first, stop : ndarray of shape (vertices,)
        The run is ``taus[first:stop]``.
    basis, edges : ndarray
        As in `Vertices`.
    below : ndarray of shape (vertices, n)
        The rows that count as below the plane. The basis does not; other rows on it may.
    """

    first: Ints
    stop: Ints
    basis: Ints
    edges: Floats
    below: Bools

    def runs(self, chosen: Bools) -> tuple[Ints, Ints]:
        """List the quantiles of the chosen vertices, and the vertex of each."""
        lengths = (self.stop - self.first) * chosen
        vertex = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(vertex)) + (self.stop - lengths.cumsum())[vertex], vertex


def follow(
    rows: Rows, vertices: Vertices, starts: Ints, taus: Floats, targets: Floats, walk: Walk | None
) -> Iterator[Proposals]:
    """Go down and up from the optimal vertices at ``taus[starts]``, until the lanes meet.

    The pivots are made by the compiled `walk`, if there is one, and otherwise by NumPy.
    """
    count, size = rows.count, len(taus)
    # Going down in τ is going up in −τ, so every lane goes up one grid, from `first` to `stop`.
    grid = np.concatenate([-taus[::-1], taus])
    meetings = np.concatenate([[0], (starts[:-1] + starts[1:] + 1) // 2, [size]])
    first = size + np.concatenate([-starts, starts])
    stop = size + np.concatenate([-meetings[:-1], meetings[1:]])
    lane = np.arange(len(first))

    vertices = vertices[lane % len(starts)]
    tableau = _tableau(rows, vertices, np.repeat([-1, 1], len(starts)), taus, targets)
    basis, residuals = vertices.basis, vertices.residuals[:, :count].copy()
    residuals[lane[:, None], basis] = np.inf  # A basic row is never the next to be reached.

    lanes = first, stop, basis, tableau, residuals
    batches = _in_lockstep(rows, grid, lanes) if walk is None else _in_turn(rows, grid, lanes, walk)
    for first, stop, basis, tableau, below in batches:
        first, stop = np.sort(np.abs([first - size, stop - size]), axis=0)
        yield Proposals(first, stop, basis, tableau[:, :, :-2], below)


def _in_turn(rows: Rows, grid: Floats, lanes: _Lanes, walk: Walk) -> Iterator[Found]:
    """Pivot each lane to its end in compiled code."""
    transposed = np.ascontiguousarray(rows.design[: rows.count].T)
    columns, count = transposed.shape
    room = 1 + _BATCH_CELLS // (count + columns**2)
    for first, stop, basis, tableau, residuals in zip(*lanes, strict=True):
        while first < stop:
            firsts, stops = np.empty((2, room), dtype=np.intp)
            bases, below = np.empty((room, columns), np.intp), np.empty((room, count), bool)
            tableaus = np.empty((room, columns, columns + 2))
            lane = first, stop, basis, tableau, residuals
            found = firsts, stops, bases, tableaus, below
            n = walk(transposed, rows.weights, grid, lane, found, _MAX_PIVOTS_PER_ROW * count)
            if n:
                yield firsts[:n], stops[:n], bases[:n], tableaus[:n], below[:n]
            first = stops[-1] if n == room else stop


def _in_lockstep(rows: Rows, grid: Floats, lanes: _Lanes) -> Iterator[Found]:
    """Pivot all lanes at once in NumPy."""
    first, stop, basis, tableau, residuals = lanes
    count, columns, lane = rows.count, rows.design.shape[1], np.arange(len(first))
    design = np.pad(rows.design[:count], [(0, 0), (0, 2)])  # Zeros, to face the tableau's duals.
    transposed = np.ascontiguousarray(design.T)
    found: list[Found] = []
    cells = 0
    for _ in range(_MAX_PIVOTS_PER_ROW * count):
        leaving, up, end = _next_breakpoint(tableau, rows.weights[basis])
        reached = np.minimum(grid.searchsorted(end), stop)
        hit, below = (reached > first).nonzero()[0], residuals < 0
        found.append((first[hit], reached[hit], basis[hit], tableau[hit], below[hit]))
        first = np.maximum(first, reached)
        cells += len(hit) * (count + columns**2)
        if cells > _BATCH_CELLS:
            yield _joined(found)
            found, cells = [], 0

        rates = (tableau[lane, leaving] * np.where(up, 1.0, -1.0)[:, None]) @ transposed
        nearness = rates / residuals
        entering = nearness.argmax(axis=1)
        nearest = nearness[lane, entering]
        going = (first < stop) & (nearest > 0)
        if not going.all():
            if not going.any():
                break
            first, stop, basis, tableau = first[going], stop[going], basis[going], tableau[going]
            leaving, up, entering = leaving[going], up[going], entering[going]
            residuals, rates, nearest = residuals[going], rates[going], nearest[going]
            lane, below = lane[: len(first)], below[going]

        left = basis[lane, leaving]
        rates *= (1 / nearest)[:, None]
        residuals[lane, left] = 0.0
        residuals -= rates
        residuals[lane, entering] = np.inf
        # A row that goes below the plane, or comes from there, changes only its own dual.
        tableau[lane, leaving, -2] -= rows.weights[left] * up
        exchange(tableau, leaving, design[entering])
        tableau[lane, leaving, -2] += rows.weights[entering] * below[lane, entering]
        basis[lane, leaving] = entering
    if cells:
        yield _joined(found)


def _tableau(rows: Rows, vertices: Vertices, ways: Ints, taus: Floats, targets: Floats) -> Floats:
    """Append to each edge the level and the slope of its dual g′e, a line in t = ±τ."""
    total, middle = rows.weighted.sum(axis=0), len(taus) // 2
    tilt = targets[middle] - taus[middle] * total
    pull = tilt - (vertices.residuals < 0).astype(float) @ rows.weighted
    duals = vertices.edges @ np.stack([pull, np.outer(ways, total)], axis=2)
    return np.concatenate([vertices.edges, duals], axis=2)


def _next_breakpoint(tableau: Floats, weights: Floats) -> tuple[Ints, Bools, Floats]:
    """Find the edge whose dual leaves [0, w] first, whether it does so upward, and where."""
    levels, slopes = tableau[:, :, -2], tableau[:, :, -1] + 1e-100
    up = slopes > 0
    ends = (weights * up - levels) / slopes
    lane, leaving = np.arange(len(ends)), ends.argmin(axis=1)
    return leaving, up[lane, leaving], ends[lane, leaving]


def _joined(found: list[Found]) -> Found:
    first, stop, basis, tableau, below = map(np.concatenate, zip(*found, strict=True))
    return first, stop, basis, tableau, below


def is_optimal(
    rows: Rows, proposals: Proposals, targets: Floats, outcome: Floats, fitted: Floats
) -> Bools:
    """Say which planes minimize the objective throughout their runs.

    A plane does if it passes through its basis, has the other rows on the sides claimed, and has
    duals in [0, w] with which the basic rows balance the pull. All three are checked on the data,
    so inaccurate edges can only fail the test. By convexity, the ends of a run vouch for the rest.

    Parameters
    ----------
    rows, targets
        As in `optimize`, with a target for every quantile.
    proposals : Proposals
        The vertices.
    outcome : ndarray of shape (n,)
        The outcome, scaled to a typical size of one.
    fitted : ndarray of shape (vertices, n)
        The heights of the planes.
    """
    basis, below = proposals.basis, proposals.below
    slack = _SIDE_TOLERANCE * (1 + np.abs(outcome))
    reaches, stays_under = fitted >= outcome - slack, fitted <= outcome + slack
    sides = ((below & reaches) | (~below & stays_under)).all(axis=1)
    through = np.take_along_axis(reaches & ~below, basis, axis=1).all(axis=1)

    ends = targets[np.column_stack([proposals.first, proposals.stop - 1])]
    pull = ends - (below.astype(float) @ rows.weighted[: rows.count])[:, None]
    duals = (pull @ proposals.edges.transpose(0, 2, 1)).clip(0, rows.weights[basis][:, None])
    imbalance = np.linalg.norm(pull - duals @ rows.design.take(basis, axis=0), axis=2)
    return sides & through & (imbalance <= SLOPE_TOLERANCE * rows.count).all(axis=1)
