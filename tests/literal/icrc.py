"""Graham and Powell's estimators, one unit at a time and with dense matrices."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.linalg import det, inv, lstsq, pinv, solve


def _units(data, common):
    """Yield each unit's periods, Y, X and W: period dummies, then the `common` regressors."""
    years, periods = np.unique(data.year, return_inverse=True)
    y, x = data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.x])
    w = np.column_stack([np.eye(len(years))[periods, 1:], data[common]])
    for rows in data.groupby("unit").indices.values():
        yield periods[rows], y[rows], x[rows], w[rows]


def own_routes(data, bandwidth, common):
    """Return the average coefficients and δ, where every unit is seen in the first period."""
    stayers, within, movers = [], [], []
    for _, y, x, w in _units(data, common):
        both = np.column_stack([y, w])
        if len(y) == 2 and abs(det(x)) <= bandwidth:
            stayers.append((det(x) * inv(x), both))
            continue
        movers.append(pinv(x) @ both)
        within.append(both - x @ pinv(x) @ both)
    scale = np.sqrt(np.mean([(adjugate**2).sum() for adjugate, _ in stayers]))
    rows = np.vstack([adjugate @ both / scale for adjugate, both in stayers] + within)
    delta = lstsq(rows[:, 1:], rows[:, 0], rcond=None)[0]
    return np.mean(movers, axis=0) @ np.append(1, -delta), delta


def chamberlain(data, covariance, common):
    """Return the average coefficients and δ by equations (10) to (13), for Φ = `covariance`."""
    gram, fits = 0, []
    for at, y, x, w in _units(data, common):
        weight, both = inv(covariance[np.ix_(at, at)]), np.column_stack([y, w])
        fits.append(solve(x.T @ weight @ x, x.T @ weight @ both))
        swept = both - x @ fits[-1]
        gram = gram + swept.T @ weight @ swept
    delta = solve(gram[1:, 1:], gram[1:, 0])
    return np.mean(fits, axis=0) @ np.append(1, -delta), delta


def partial_slopes(data, degree, common):
    """Return ζ of section 3.4 in a balanced panel: IV with V net of a polynomial in all of X."""
    wide = data.pivot(index="unit", columns="year")
    terms = combinations_with_replacement([np.ones(len(wide)), *wide["x"].to_numpy().T], degree)
    polynomial = np.column_stack([np.prod(term, axis=0) for term in terms])
    y, *v = (wide[name].sub(wide[name].mean(axis=1), axis=0).to_numpy() for name in ["y", *common])
    left = np.array([(each - polynomial @ pinv(polynomial) @ each).ravel() for each in v])
    return solve(left @ np.array([each.ravel() for each in v]).T, left @ y.ravel())
