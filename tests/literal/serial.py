"""The serial covariance of unit slopes, with a T × T matrix for everything."""

import numpy as np


def hats(times, longest, intercept=True):
    """The B_k of one unit: the identity, then a hat function of the lag at each knot."""
    knots = sorted({0, longest} | {2**k for k in range(longest.bit_length())})
    lags = np.abs(times[:, None] - times)
    peaks = np.eye(len(knots))[: len(knots) - intercept]
    return [np.eye(len(times)), *(np.interp(lags, knots, peak) for peak in peaks)]


def covariances(units, intercept=True):
    """Regress e e' on M B_k M over `units` of (times, regressors, errors). Return each Σ_i."""
    longest = max(int(np.ptp(times)) for times, _, _ in units)
    left, right, bases = [], [], []
    for times, regressors, errors in units:
        sweep = np.eye(len(times)) - regressors @ np.linalg.pinv(regressors)
        bases.append(np.array(hats(times, longest, intercept)))
        left.append(np.outer(sweep @ errors, sweep @ errors).ravel())
        right.append(np.column_stack([(sweep @ b @ sweep).ravel() for b in bases[-1]]))
    theta = np.linalg.lstsq(np.vstack(right), np.concatenate(left), rcond=1e-10)[0]
    return [np.tensordot(theta, basis, 1) for basis in bases]
