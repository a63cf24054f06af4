"""Kernels, and kernel-weighted sums whose time grows about linearly in the rows.

`places` and `points` are (dimensions, count), ascending in the first dimension. Several dimensions
use the product kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from crcmodels.numerics.types import Floats

# Kernel weights are formed in blocks of about this many.
_CELLS = 1 << 15
# Running sums pay once one bandwidth holds this many points for each node.
_POINTS_PER_NODE = 40
# In several dimensions, this many points are not worth splitting.
_FEW_POINTS = 512
# A row exactly one bandwidth away is inside, whichever way its distance rounds.
_EDGE = 1 + 1e-12


@dataclass(frozen=True)
class Kernel:
    """K(u) = `profile`(|u|) for |u| ≤ `reach`, up to a constant that cancels in every use.

    `profile` is smooth on the whole line, and a polynomial through `nodes` points reproduces it
    to rounding over an interval of length one. `slope` is its derivative. A `kinked` kernel is not
    smooth at zero. An `odd` one, which is some kernel's derivative, is also multiplied by sign(u).
    """

    profile: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats] | None
    nodes: int
    reach: float = 1.0
    kinked: bool = False
    odd: bool = False

    def __call__(self, u: Floats) -> Floats:
        distance = np.abs(u)
        if self.odd:
            return np.sign(u) * self.profile(distance) * (distance < self.reach)
        return np.maximum(self.profile(distance), 0) * (distance <= self.reach * _EDGE)

    @property
    def derivative(self) -> Kernel:
        """K′, which is zero almost everywhere for the uniform kernel."""
        slope = self.slope or np.zeros_like
        return Kernel(slope, None, self.nodes, self.reach, self.kinked, odd=True)

    @property
    def spread(self) -> float:
        """The standard deviation of K as a density."""
        u = (np.arange(1000) + 0.5) * self.reach / 1000
        return float(np.sqrt(np.average(u**2, weights=self(u))))

    def pieces(self) -> list[tuple[float, float, Callable[[Floats], Floats]]]:
        """Return each interval [low, high) of u on which K is smooth, with its formula there."""
        reach = self.reach / _EDGE if self.odd else self.reach * _EDGE
        if not self.kinked:
            return [(-reach, reach, self.profile)]
        sign, start = (-1, _EDGE - 1) if self.odd else (1, 0)
        return [(-reach, 0, lambda u: sign * self.profile(-u)), (start, reach, self.profile)]


KERNELS = {
    "uniform": Kernel(np.ones_like, None, 1),
    "triangle": Kernel(lambda u: 1 - u, lambda u: -np.ones_like(u), 2, kinked=True),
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


def kernel_sums(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    """Return Σ_j K((place_j − point)/h) values_j, (points, values), from (places, values)."""
    if len(points) > 1:
        return _halving(kernel, places, values, points, bandwidth)
    if not _dense(kernel, points[0], bandwidth):
        return _direct(kernel, places, values, points, bandwidth)
    sums, bins = (
        np.empty((points.shape[1], values.shape[1])),
        (points[0] - points[0, 0]) // bandwidth,
    )
    for start, stop in pairwise([*np.unique(bins, return_index=True)[1], len(sums)]):
        sums[start:stop] = _running(kernel, places[0], values, points[0, start:stop], bandwidth)
    return sums


def spread_products(
    kernel: Kernel,
    places: Floats,
    variables: tuple[Floats, Floats],
    points: Floats,
    coefficients: tuple[Floats, Floats],
    bandwidth: float,
) -> Floats:
    """Return Σ_m K((place_j − point_m)/h) (a_m′x_j) (b_m′z_j), (outputs, places).

    `variables` are x and z, each (variables, places). `coefficients` are a, (points, outputs,
    variables), and b, (points, variables).
    """
    (x, z), (a, b) = variables, coefficients
    totals, (outputs, k) = np.zeros((a.shape[1], places.shape[1])), a.shape[1:]
    sign = -1 if kernel.odd else 1
    # Summing the products a b′ costs the same however many points a window holds, but much more
    # than one point does. The ratio is that of measured times.
    if _dense(kernel, points[0], bandwidth, max(outputs * k * len(z) / (200 + 2 * outputs * k), 1)):
        for total, own in zip(totals, a.transpose(1, 0, 2), strict=True):
            products = (own[:, :, None] * b[:, None]).reshape(len(b), -1)
            sums = kernel_sums(kernel, points, products, places, bandwidth)
            total[:] = np.einsum("jxz,xj,zj->j", sums.reshape(-1, k, len(z)), x, z)
        return sign * totals
    for at, near in _windows(points[0], places[0], kernel.reach * bandwidth):
        if near.start == near.stop:
            continue
        weights = _weights(kernel, points[:, near], places[:, at], bandwidth)
        pulls = a[near].reshape(-1, outputs * k).T @ (weights.T * (b[near] @ z[:, at]))
        totals[:, at] = np.einsum("oxj,xj->oj", pulls.reshape(outputs, k, -1), x[:, at])
    return sign * totals


def _dense(kernel: Kernel, points: Floats, bandwidth: float, factor: float = 1) -> bool:
    """Whether a bandwidth holds enough `points` for interpolation from nodes to pay."""
    span = max(float(np.ptp(points)) / bandwidth, 1)
    return bool(len(points) > factor * _POINTS_PER_NODE * kernel.nodes * span * kernel.reach)


def _windows(places: Floats, points: Floats, reach: float) -> Iterator[tuple[slice, slice]]:
    """Yield runs of `points`, each with the `places` within `reach` of it. Both ascend."""
    low = np.searchsorted(places, points - reach * _EDGE, side="left")
    high = np.searchsorted(places, points + reach * _EDGE, side="right")
    # A run that spans much more than the reach would be mostly zeros.
    compact = max(len(points) * reach / max(float(points[-1] - points[0]), reach), 48)
    size = int(np.clip(min(_CELLS / max((high - low).mean(), 1), compact), 1, 1024))
    for start in range(0, len(points), size):
        stop = min(start + size, len(points))
        yield slice(start, stop), slice(low[start], high[stop - 1])


def _weights(kernel: Kernel, places: Floats, points: Floats, bandwidth: float) -> Floats:
    """Return the kernel at every pair, (points, places)."""
    weights = kernel((places[0] - points[0, :, None]) / bandwidth)
    for place, point in zip(places[1:], points[1:], strict=True):
        weights *= kernel((place - point[:, None]) / bandwidth)
    return weights


def _direct(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    sums = np.empty((points.shape[1], values.shape[1]))
    for at, near in _windows(places[0], points[0], kernel.reach * bandwidth):
        sums[at] = _weights(kernel, places[:, near], points[:, at], bandwidth) @ values[near]
    return sums


@cache
def _nodes(count: int) -> tuple[Floats, Floats]:
    nodes = chebyshev.chebpts1(count)
    return nodes / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _interpolation(
    kernel: Kernel, points: Floats, bandwidth: float
) -> tuple[float, Floats, Floats]:
    """Return the centre of `points`, nodes in bandwidths from it, and each point's shares in them.

    Within a piece of the kernel, a place's weight is a smooth function of the point. So for points
    within one bandwidth of each other, the weights at a few nodes give the weights at all.
    """
    centre, (nodes, inverse) = (points[0] + points[-1]) / 2, _nodes(kernel.nodes)
    polynomials = chebyshev.chebvander(2 * (points - centre) / bandwidth, kernel.nodes - 1)
    return centre, nodes, polynomials @ inverse


def _running(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    """Sum by one running total for each node, for points within one bandwidth of each other."""
    centre, nodes, shares = _interpolation(kernel, points, bandwidth)
    sums = np.zeros((len(points), values.shape[1]))
    for low, high, formula in kernel.pieces():
        start, stop = (np.searchsorted(places, points + end * bandwidth) for end in (low, high))
        first, near = start[0], slice(start[0], stop[-1])
        u, totals = (
            (places[near] - centre) / bandwidth,
            np.zeros((stop[-1] - first + 1, sums.shape[1])),
        )
        for node, share in zip(nodes, shares.T, strict=True):
            np.cumsum(formula(u - node)[:, None] * values[near], axis=0, out=totals[1:])
            sums += share[:, None] * (totals[stop - first] - totals[start - first])
    return sums


def _halving(
    kernel: Kernel, places: Floats, values: Floats, points: Floats, bandwidth: float
) -> Floats:
    """Sum in several dimensions, by halving the points along the first.

    Places that a whole run of points sees in one piece of the kernel need no first dimension: they
    are summed over the others, once for each node. The halves of the run go on with the rest.
    """
    reach, count = kernel.reach * bandwidth * _EDGE, points.shape[1]
    first, last = points[0, 0], points[0, -1]
    left = (places[0] >= first - reach) & (places[0] <= last + reach)
    narrow = last - first < bandwidth / 2
    if count <= _FEW_POINTS or (narrow and not _dense(kernel, points[1], bandwidth)):
        rolled = np.roll(places[:, left], -1, axis=0), values[left], np.roll(points, -1, axis=0)
        return _reordered(_direct, kernel, *rolled, bandwidth)
    sums = np.zeros((count, values.shape[1]))
    for low, high, formula in kernel.pieces() if narrow else ():
        seen = (places[0] >= last + low * bandwidth) & (places[0] < first + high * bandwidth)
        centre, nodes, shares = _interpolation(kernel, points[0], bandwidth)
        weights = formula((places[0, seen, None] - centre) / bandwidth - nodes)
        stacked = (weights[:, :, None] * values[seen, None]).reshape(-1, len(nodes) * sums.shape[1])
        by_node = _reordered(kernel_sums, kernel, places[1:, seen], stacked, points[1:], bandwidth)
        sums += np.einsum("pn,pnv->pv", shares, by_node.reshape(count, len(nodes), -1))
        left &= ~seen
    places, values = places[:, left], values[left]
    for half in (slice(count // 2), slice(count // 2, None)):
        sums[half] += _halving(kernel, places, values, points[:, half], bandwidth)
    return sums


def _reordered(
    method: Callable[[Kernel, Floats, Floats, Floats, float], Floats],
    kernel: Kernel,
    places: Floats,
    values: Floats,
    points: Floats,
    bandwidth: float,
) -> Floats:
    """Sum by `method`, for places and points in any order."""
    sums = np.zeros((points.shape[1], values.shape[1]))
    if len(values):
        by_place, by_point = np.argsort(places[0]), np.argsort(points[0])
        sums[by_point] = method(
            kernel, places[:, by_place], values[by_place], points[:, by_point], bandwidth
        )
    return sums
