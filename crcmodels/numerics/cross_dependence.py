"""Correlation of residuals across units. Grids are (units, periods), and zero where not present."""

from __future__ import annotations

import numpy as np
import scipy

from crcmodels.numerics.types import Floats

# Pairs of units are worked through in blocks of about this many.
_PAIRS = 500_000
_CONSTANT = 1e-12


def standardised(grid: Floats, present: Floats) -> Floats:
    """Centre each unit's values, and scale them to a mean square of one."""
    counts = present.sum(axis=1, keepdims=True)
    centred = (grid - grid.sum(axis=1, keepdims=True) / counts) * present
    return centred / np.sqrt((centred**2).sum(axis=1, keepdims=True) / counts)


def pesaran_cd(grid: Floats, present: Floats) -> float:
    """Return Σ_{i<j} √T_ij ρ_ij / √pairs (Pesaran 2004), from a `standardised` grid.

    Each correlation is over the T_ij periods that the two units share, if there are two or more.
    """
    units, periods = grid.shape
    if present.all():
        total = ((grid.sum(axis=0) ** 2).sum() / periods - units) / 2
        return float(total * np.sqrt(periods / (units * (units - 1) / 2)))
    total, pairs, squares, step = 0.0, 0, grid**2, max(_PAIRS // units, 1)
    for start in range(0, units, step):
        i, j = slice(start, start + step), slice(start, None)
        shared = np.maximum(present[i] @ present[j].T, 1)
        first, second = grid[i] @ present[j].T, present[i] @ grid[j].T
        product = grid[i] @ grid[j].T - first * second / shared
        first = squares[i] @ present[j].T - first**2 / shared
        second = present[i] @ squares[j].T - second**2 / shared
        used = np.triu((first > _CONSTANT) & (second > _CONSTANT), 1)
        total += product[used] @ np.sqrt(shared[used] / (first[used] * second[used]))
        pairs += int(used.sum())
    return float(total / np.sqrt(pairs)) if pairs else np.nan


def serial_inflation(grid: Floats, present: Floats) -> float:
    """Return the variance of CD among independent units, by Bartlett's formula.

    It is 1 + 2 Σ_l (n_l / n_0) r_l², for the autocorrelations r_l of a `standardised` grid, pooled
    over its n_l pairs of rows at lag l.
    """
    periods = grid.shape[1]
    products, pairs = (
        scipy.fft.irfft((np.abs(scipy.fft.rfft(values, 2 * periods)) ** 2).sum(axis=0))[:periods]
        for values in (grid, present)
    )
    lags = np.flatnonzero(pairs > 0.5)[1:]
    return float(1 + 2 * (products[lags] ** 2 / pairs[lags]).sum() / pairs[0])
