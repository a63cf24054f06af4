"""The pivots of the quantile path as plain loops, for the optional numba to compile.

They are those of :mod:`crcmodels.numerics.simplex_path`, one lane at a time, and what they propose
faces the same test. So numba changes the time taken, and the planes only in their last digits.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TypeAlias

import numpy as np

from crcmodels.numerics.types import Bools, Floats, Ints

# What is known of each vertex found: its run of the grid, basis, tableau and rows below.
Found: TypeAlias = tuple[Ints, Ints, Ints, Floats, Bools]
Walk: TypeAlias = Callable[..., int]

# Rows, summed over regressions, on which NumPy loses about the time that loading numba takes.
_ROWS_BEFORE_LOADING = 20_000
# A row is parallel to an edge if it nears the plane this slowly; the leaving row has rate one.
_PARALLEL = 1e-11

_rows_so_far = 0


def walk_if_it_pays(count: int) -> Walk | None:
    """Count a regression on `count` rows, and offer compiled code once this process has had many.

    So a short bootstrap never waits for numba, and a long one waits about twice as long as if it
    had known its length.
    """
    global _rows_so_far
    _rows_so_far += count
    return compiled_walk() if _rows_so_far > _ROWS_BEFORE_LOADING else None


@cache
def compiled_walk() -> Walk | None:
    """Return `walk`, compiled at its first call or read from disk, if numba can do that here."""
    try:
        numba = import_module("numba")
        options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        # With NUMBA_DISABLE_JIT set, numba would hand back the loops to run as Python.
        return None if numba.config.DISABLE_JIT else numba.njit(walk, **options)
    except (ImportError, OSError, RuntimeError):  # No numba, no LLVM, or no place for the cache.
        return None


def walk(
    transposed: Floats,
    weights: Floats,
    grid: Floats,
    lane: tuple[int, int, Ints, Floats, Floats],
    found: Found,
    pivots: int,
) -> int:
    """Pivot one lane in place, until it ends or `found` is full, and count the vertices found.

    `transposed` is the design, (k, n). The lane is its `first`, `stop`, basis, tableau and
    residuals. A full `found` leaves it at the last vertex, from which another call can go on.
    The loops are written out because numba compiles them sooner than array expressions.
    """
    first, stop, basis, tableau, residuals = lane
    firsts, stops, bases, tableaus, below = found
    columns, count = transposed.shape
    rates, nearness, row, filled = np.empty(count), np.empty(count), np.empty(columns), 0
    for _ in range(pivots):
        leaving, end = 0, np.inf
        for j in range(columns):
            slope = tableau[j, -1] + 1e-100
            limit = (weights[basis[j]] * (slope > 0) - tableau[j, -2]) / slope
            if limit < end:
                leaving, end = j, limit

        if grid[first] < end:
            firsts[filled] = first
            while first < stop and grid[first] < end:
                first += 1
            stops[filled] = first
            for j in range(columns):
                bases[filled, j] = basis[j]
                for m in range(columns + 2):
                    tableaus[filled, j, m] = tableau[j, m]
            for i in range(count):
                below[filled, i] = residuals[i] < 0
            filled += 1
            if first == stop or filled == len(firsts):
                break

        edge, up = tableau[leaving], tableau[leaving, -1] >= 0
        rates[:] = 0.0
        for j in range(columns):
            part = edge[j] if up else -edge[j]
            for i in range(count):
                rates[i] += part * transposed[j, i]
        for i in range(count):
            rates[i] = rates[i] if abs(rates[i]) > _PARALLEL else 0.0
            nearness[i] = rates[i] / residuals[i]
        entering, nearest = -1, 0.0
        for i in range(count):
            if nearness[i] > nearest:
                entering, nearest = i, nearness[i]
        if entering < 0:
            break

        left, step, was_below = basis[leaving], 1 / nearest, residuals[entering] < 0
        residuals[left] = 0.0
        for i in range(count):
            residuals[i] -= step * rates[i]
        residuals[entering], basis[leaving] = np.inf, entering

        edge[-2] -= weights[left] * up
        row[:] = 0.0
        for m in range(columns):
            for j in range(columns):
                row[j] += tableau[j, m] * transposed[m, entering]
        for m in range(columns + 2):
            edge[m] /= row[leaving]
        for j in range(columns):
            if j != leaving:
                other, rate = tableau[j], row[j]
                for m in range(columns + 2):
                    other[m] -= rate * edge[m]
        edge[-2] += weights[entering] * was_below
    return filled
