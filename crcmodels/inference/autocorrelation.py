"""Kernel weights on the lags of scores, and their bandwidths, in linearmodels' conventions."""

from __future__ import annotations

import numpy as np
from scipy.linalg import matmul_toeplitz

from crcmodels.numerics.types import Floats

KERNELS = {
    "bartlett": "bartlett",
    "newey-west": "bartlett",
    "parzen": "parzen",
    "gallant": "parzen",
}
KERNELS |= dict.fromkeys(("quadratic-spectral", "qs", "andrews"), "quadratic-spectral")
# From Newey and West (1994): the kernel's order, its constant, and the growth of the pilot lags.
_RULES = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "quadratic-spectral": (2, 1.3221, 2 / 25),
}


def lag_weights(kernel: str, bandwidth: float, periods: int) -> Floats:
    """Return the weight of the lags 0, 1, ..., `periods` − 1."""
    lags = np.arange(periods)
    if KERNELS[kernel] == "quadratic-spectral" and bandwidth > 0:
        angle = 1.2 * np.pi * lags[1:] / bandwidth
        return np.append(1, 3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3)
    share = np.minimum(lags / (int(bandwidth) + 1), 1)
    if KERNELS[kernel] == "parzen":
        return np.where(share > 0.5, 2 * (1 - share) ** 3, 1 - 6 * share**2 * (1 - share))
    return 1 - share


def long_run_products(series: Floats, kernel: str, bandwidth: float) -> Floats:
    """Return Σ w(|s − t|) a_s a_t' for the columns a_t of `series`, in time n log n."""
    weights = lag_weights(kernel, bandwidth, series.shape[1])
    products = np.array(
        [series @ matmul_toeplitz(weights, row, check_finite=False) for row in series]
    )
    return (products + products.T) / 2


def rule_of_thumb(periods: int) -> int:
    """Return the usual bandwidth of a Driscoll-Kraay covariance."""
    return min(int(4 * (periods / 100) ** (2 / 9)), periods - 1)


def plug_in_bandwidth(series: Floats, kernel: str) -> int:
    """Return the bandwidth of Newey and West (1994) for one series of scores."""
    order, constant, growth = _RULES[KERNELS[kernel]]
    periods = len(series)
    lags = np.arange(1, min(int(np.ceil(4 * (periods / 100) ** growth)) + 1, periods))
    products = np.array([series[lag:] @ series[:-lag] for lag in lags])
    ratio = 2 * products @ lags**order / (series @ series + 2 * products.sum())
    bandwidth = constant * (ratio**2 * periods) ** (1 / (2 * order + 1))
    return int(min(np.ceil(np.nan_to_num(bandwidth)), periods - 1))
