"""How serial correlation multiplies the chance fit between an instrument and an error."""

from __future__ import annotations

import numpy as np

from crcmodels.numerics.groups import Groups, sum_by
from crcmodels.numerics.types import Floats, Ints

_MOST = 0.97


def inflation(
    groups: Groups,
    times: Ints | None,
    instruments: Floats,
    errors: Floats,
    *,
    debiased: bool = False,
) -> float:
    """Return κ = (1 + r)/(1 − r), where r is the mean product of their autocorrelations.

    Without `times`, κ is one. If a unit has several rows in a period, r is that of the periods'
    means, and κ also counts what rows of one period share. Series that are centred within short
    units seem to persist less than they do; `debiased` adds back Kendall's (1 + 3ρ)/T.
    """
    if times is None:
        return 1.0
    steps, series, size, between = np.diff(times), [instruments, errors], 1.0, [1.0, 1.0]
    # A spare place after each unit's last period keeps it from the next unit's first.
    steps[groups.ends[:-1] - 1] = 2
    if (steps <= 0).any():
        cells = np.repeat(np.arange(groups.size) * (int(times.max()) + 2), groups.counts) + times
        cells, codes, counts = np.unique(cells, return_inverse=True, return_counts=True)
        steps, size = np.diff(cells), groups.rows / len(cells)
        series = [sum_by(codes, values, len(cells)) / np.sqrt(counts) for values in series]
        pairs = zip(series, (instruments, errors), strict=True)
        between = [float(np.mean(_share(_dots(a, a), b))) for a, b in pairs]
    breaks = np.flatnonzero(steps != 1)
    lagged = [
        _share(_dots(v[:, 1:], v[:, :-1]) - _dots(v[:, breaks + 1], v[:, breaks]), v)
        for v in series
    ]
    if debiased:
        periods = (len(steps) + 1) / groups.size
        lagged = [np.minimum(rho + (1 + 3 * rho) / periods, _MOST) for rho in lagged]
        # These instruments need not pair off with the errors.
        lagged[0] = lagged[0].clip(0).mean(keepdims=True)
    r = float(np.mean(lagged[0].clip(0) * lagged[1].clip(0)))
    within = (1 - between[0]) * (1 - between[1]) * size / (size - 1) if size > 1 else 0
    return (1 + r) / (1 - r) * size * between[0] * between[1] + within


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("kn,kn->k", left, right)


def _share(sums: Floats, series: Floats) -> Floats:
    squares = _dots(series, series)
    return sums / np.where(squares > 0, squares, np.inf)
