"""Confidence sets for a ratio whose denominator may be near zero (Fieller; Anderson and Rubin)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy
from scipy import linalg

from crcmodels.numerics.types import Floats

_SINGULAR = 1e-12
# In units of the ratio's own scale, an end further out than this is infinite to rounding.
_FAR = 1e12


def critical_value(count: int, df: int | None, level: float) -> float:
    """Return the `level` quantile of a Wald statistic with `count` restrictions.

    That is χ², or Hotelling's T² if the covariance has `df` degrees of freedom.
    """
    if df is None:
        return float(scipy.special.chdtri(count, 1 - level))
    left = df - count + 1
    if left <= 0:
        return np.nan
    return float(scipy.special.fdtri(count, left, level) * count * df / left)


def ratio_set(
    numerator: Floats, denominator: Floats, cov: Floats, df: int | None, level: float
) -> list[tuple[float, float]]:
    """Return the intervals of every b for which `numerator` − b `denominator` is insignificant.

    `cov` is the covariance of both vectors in turn. With g(b) for their combination and V(b) for
    its covariance, the set is g'V⁻¹g ≤ c. Its ends solve det(cV − gg') = 0, a quadratic eigenvalue
    problem, so no grid is searched. The set may be empty or unbounded. It is one pair of NaN if
    the covariance is missing or singular.
    """
    count = len(numerator)
    critical = critical_value(count, df, level)
    if not np.isfinite([critical, *numerator, *denominator, *cov.ravel()]).all():
        return [(np.nan, np.nan)]
    gap = np.concatenate([numerator, denominator])
    # Centre and scale b, so that both halves are of one size whatever the units of the data.
    moments = np.einsum("aibi->ab", (cov + np.outer(gap, gap)).reshape(2, count, 2, count))
    centre = moments[0, 1] / moments[1, 1]
    change = np.kron([[1, -centre], [0, 1]], np.eye(count))
    gap, cov = change @ gap, change @ cov @ change.T
    sizes = (np.abs(np.diag(cov)) + gap**2).reshape(2, count).sum(axis=1)
    if not (sizes > 0).all():
        return [(np.nan, np.nan)]
    scale, units = np.sqrt(sizes[0] / sizes[1]), np.repeat(sizes**-0.5, count)
    gap, cov = gap * units, cov * np.outer(units, units)
    spectrum = np.linalg.eigvalsh(cov[:count, :count] + cov[count:, count:])
    if spectrum[0] <= _SINGULAR * spectrum[-1] or spectrum[-1] <= 0:
        return [(np.nan, np.nan)]
    pairs = _where_positive(critical * cov - np.outer(gap, gap))
    return [(float(centre + scale * low), float(centre + scale * high)) for low, high in pairs]


def _where_positive(form: Floats) -> list[tuple[float, float]]:
    """Return the intervals of b on which [I, −bI] `form` [I, −bI]' is positive definite."""
    (constant, cross), (_, square) = (np.hsplit(half, 2) for half in np.vsplit(form, 2))
    linear, zero, one = cross + cross.T, np.zeros_like(square), np.eye(len(square))
    pencil = np.block([[zero, one], [-constant, linear]]), np.block([[one, zero], [zero, square]])
    # A complex root only adds a cut that is not needed, which spares a tolerance for being real.
    roots = linalg.eigvals(*pencil).real
    cuts = [-np.inf, *np.unique(roots[np.abs(roots) < _FAR]), np.inf]
    pairs: list[tuple[float, float]] = []
    for low, high in pairwise(cuts):
        if high - low < _SINGULAR * min(abs(low), abs(high)):
            inside = bool(pairs) and pairs[-1][1] == low
        else:
            b = np.tan((np.arctan(low) + np.arctan(high)) / 2)
            inside = np.linalg.eigvalsh(constant - b * linear + b**2 * square)[0] > 0
        if inside:
            pairs.append((pairs.pop()[0] if pairs and pairs[-1][1] == low else low, high))
    return pairs


def set_in_words(pairs: Sequence[tuple[float, float]], digits: int = 4) -> str:
    """Spell a union of intervals, such as "(-inf, 0.2000] or [1.1000, inf)"."""
    if np.isnan(pairs).any():
        return "NaN"

    def end(value: float) -> str:
        return f"{value:.{digits}{'f' if 10**-digits <= abs(value) < 1e6 else 'g'}}"

    spelt = (
        f"{'(' if np.isinf(low) else '['}{end(low)}, {end(high)}{')' if np.isinf(high) else ']'}"
        for low, high in pairs
    )
    return " or ".join(spelt) or "empty"
