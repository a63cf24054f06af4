import numpy as np
from scipy.optimize import linprog

KERNELS = {
    "uniform": lambda u: 0.5 * (abs(u) <= 1),
    "triangle": lambda u: (1 - abs(u)) * (abs(u) <= 1),
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (abs(u) <= 1),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2 * (abs(u) <= 1),
    "triweight": lambda u: 35 / 32 * (1 - u**2) ** 3 * (abs(u) <= 1),
    "cosine": lambda u: np.pi / 4 * np.cos(np.pi / 2 * u) * (abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}


def cell_ranks(x, cells, weights):
    same = cells[:, None] == cells
    return (same & (x <= x[:, None])) @ weights / (same @ weights)


def quantile_ranks(x, z, quantiles, weights):
    n, k = z.shape
    constraints = np.hstack([z, np.eye(n), -np.eye(n)])
    bounds = [(None, None)] * k + [(0, None)] * (2 * n)
    below = []
    for tau in np.arange(1, quantiles) / quantiles:
        cost = np.concatenate([np.zeros(k), tau * weights, (1 - tau) * weights])
        below.append(z @ linprog(cost, A_eq=constraints, b_eq=x, bounds=bounds).x[:k] <= x + 1e-8)
    return np.mean(below, axis=0)


def local_fits(y, w, ranks, points, bandwidth, kernel, weights, degree=0):
    """Return β(r) at each point. `ranks` and `points` have one column for each dimension."""
    fits = []
    for point in points:
        root = np.sqrt(weights * KERNELS[kernel]((ranks - point) / bandwidth).prod(axis=1))
        design = np.hstack([w, *(w * gap[:, None] for gap in (ranks - point).T if degree)])
        fits.append(np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0][: w.shape[1]])
    return np.array(fits)


def rule_of_thumb(y, w, x_column, r):
    design = np.hstack([w * r[:, None] ** k for k in range(5)])
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
    c = coefficients.reshape(5, -1)[:, x_column]
    curvature = w[:, x_column] * (c[2] + 3 * c[3] * r + 6 * c[4] * r**2)
    variance = np.mean((y - design @ coefficients) ** 2)
    return 0.58 * (variance / (len(y) * np.mean(curvature**2))) ** 0.2
