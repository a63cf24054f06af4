"""Kernels, and kernel-weighted sums that never form an n × n matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from crcmodels.numerics.types import Floats

# Kernel weights are formed in blocks of about this many.
_CELLS = 1 << 16
# Running sums pay once one bandwidth holds this many points for each node.
_POINTS_PER_NODE = 60
# A row exactly one bandwidth away is inside, whichever way its distance rounds.
_EDGE = 1 + 1e-12


@dataclass(frozen=True)
class Kernel:
    """K(u) = `profile`(|u|) for |u| ≤ `reach`, up to a constant that cancels in every use.

    `profile` is smooth on the whole line, and a polynomial through `nodes` points reproduces it
    to rounding over an interval of length one. `slope` is its derivative.
    """

    profile: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats] | None
    nodes: int
    reach: float = 1.0

    def __call__(self, u: Floats) -> Floats:
        distance = np.abs(u)
        return np.maximum(self.profile(distance), 0) * (distance <= self.reach * _EDGE)

    def derivative(self, u: Floats) -> Floats:
        """Return K′(u), which is zero almost everywhere for the uniform kernel."""
        if self.slope is None:
            return np.zeros_like(u)
        return np.sign(u) * self.slope(np.abs(u)) * (np.abs(u) < self.reach)


KERNELS = {
    "uniform": Kernel(np.ones_like, None, 1),
    "triangle": Kernel(lambda u: 1 - u, lambda u: -np.ones_like(u), 2),
    "epanechnikov": Kernel(lambda u: 1 - u * u, lambda u: -2 * u, 3),
    "biweight": Kernel(lambda u: (1 - u * u) ** 2, lambda u: -4 * u * (1 - u * u), 5),
    "triweight": Kernel(
        lambda u: (1 - u * u) ** 2 * (1 - u * u), lambda u: -6 * u * (1 - u * u) ** 2, 7
    ),
    "cosine": Kernel(
        lambda u: np.cos(np.pi / 2 * u), lambda u: -np.pi / 2 * np.sin(np.pi / 2 * u), 14
    ),
    "gaussian": Kernel(lambda u: np.exp(-u * u / 2), lambda u: -u * np.exp(-u * u / 2), 16, 8.5),
}


def windows(places: Floats, points: Floats, reach: float) -> Iterator[tuple[slice, slice]]:
    """Yield runs of `points`, each with the `places` within `reach` of it. Both ascend."""
    low = np.searchsorted(places, points - reach * _EDGE, side="left")
    high = np.searchsorted(places, points + reach * _EDGE, side="right")
    size = int(np.clip(_CELLS // max((high - low).mean(), 1), 1, 256))
    for start in range(0, len(points), size):
        stop = min(start + size, len(points))
        yield slice(start, stop), slice(low[start], high[stop - 1])


def kernel_sums(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    """Return Σ_j K((place_j − point)/h) values_j at each point, (points, values).

    `places` and `points` are (dimensions, count), ascending in the first dimension. Several
    dimensions use the product kernel. `values` is (places, values).
    """
    sums = np.empty((points.shape[1], values.shape[1]))
    span = max(np.ptp(points[0]) / bandwidth, 1)
    if len(points) == 1 and len(sums) > _POINTS_PER_NODE * kernel.nodes * span * kernel.reach:
        bins = (points[0] - points[0, 0]) // bandwidth
        for start, stop in pairwise([*np.unique(bins, return_index=True)[1], len(sums)]):
            sums[start:stop] = _running(kernel, places[0], values, points[0, start:stop], bandwidth)
        return sums
    for at, near in windows(places[0], points[0], kernel.reach * bandwidth):
        weights = kernel((places[:, None, near] - points[:, at, None]) / bandwidth)
        sums[at] = weights.prod(axis=0) @ values[near]
    return sums


def _running(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    """Sum by running totals, for points that lie within one bandwidth of each other.

    On each side of a point the weight is a smooth function of that point. Interpolating it from
    a few nodes leaves one running total for each node, whatever the number of points.
    """
    reach, centre = kernel.reach * bandwidth * _EDGE, (points[0] + points[-1]) / 2
    low, middle = np.searchsorted(places, points - reach), np.searchsorted(places, points)
    high, first = np.searchsorted(places, points + reach, side="right"), low[0]
    values, u = values[first : high[-1]], (places[first : high[-1]] - centre) / bandwidth
    nodes, degree = chebyshev.chebpts1(kernel.nodes), kernel.nodes - 1
    shares = chebyshev.chebvander(2 * (points - centre) / bandwidth, degree)
    shares = shares @ np.linalg.inv(chebyshev.chebvander(nodes, degree))
    sums = np.zeros((len(points), values.shape[1]))
    totals = np.zeros((len(u) + 1, values.shape[1]))
    for node, share in zip(nodes / 2, shares.T, strict=True):
        for side, start, stop in ((-1, low, middle), (1, middle, high)):
            np.cumsum(kernel.profile(side * (u - node))[:, None] * values, axis=0, out=totals[1:])
            sums += share[:, None] * (totals[stop - first] - totals[start - first])
    return sums
