"""Kernel-weighted least squares at many points, with coefficients locally constant or linear."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from crcmodels.numerics.kernels import Kernel, kernel_sums
from crcmodels.numerics.types import Bools, Floats, Ints

# A direction of a local design is empty when its eigenvalue is this share of their sum.
_EMPTY = 1e-10
# The relative rounding error of kernel sums, which moving their origin to a point magnifies.
_ROUNDING = 1e-14
# A combination is not estimable when this share of its length lies in empty directions.
_OUTSIDE = 1e-5
_RIDGE = 1e-13
# From this many rows at a place, a matrix product for each place is the quicker way.
_CROWDED = 32


@dataclass(frozen=True)
class LocalFits:
    """Solutions at several points, with a generalised inverse where the design is singular.

    The design at a point is the k regressors and, for degree one, their products with the distance
    of a row's place from that point, in multiples of `unit`.

    Attributes
    ----------
    solutions, inverse
        The coefficients of that design, and the inverse of its cross products.
    offsets
        The points, (points, dimensions × degree), in the coordinates of `Smoother.variables`.
    singular, empty
        The points at which the design is singular, and the projectors on its empty directions.
    """

    solutions: Floats
    inverse: Floats
    offsets: Floats
    unit: float
    singular: Ints
    empty: Floats

    @property
    def params(self) -> Floats:
        """The coefficients of the regressors at each point, (points, k)."""
        return self.solutions[:, : self.solutions.shape[1] // (1 + self.offsets.shape[1])]

    def estimable(self, loadings: Floats) -> Bools:
        """Flag the combinations, (points, combinations, k), that the local data determine."""
        flags = np.ones(loadings.shape[:2], dtype=bool)
        at = loadings[self.singular]
        outside = np.linalg.norm(at @ self.empty[:, : at.shape[-1]], axis=-1)
        flags[self.singular] = outside <= _OUTSIDE * np.linalg.norm(at, axis=-1)
        return flags

    def in_common(self, coefficients: Floats) -> Floats:
        """Restate (points, combinations, design) for `Smoother.variables`, which no point moves."""
        blocks = coefficients.reshape(*coefficients.shape[:2], 1 + self.offsets.shape[1], -1).copy()
        blocks[:, :, 1:] /= self.unit
        blocks[:, :, 0] -= np.einsum("md,mcdk->mck", self.offsets, blocks[:, :, 1:])
        return blocks.reshape(coefficients.shape)


class Smoother:
    """Regressions of `outcome` on `regressors` among rows near a point of `places`.

    The regressors should be about orthonormal in the whole sample, so that one tolerance suits
    every direction. Cross products are summed once for each distinct place.

    Attributes
    ----------
    order
        The rows, ascending in their places.
    distinct, codes
        The distinct places, (dimensions, count), and the one that each row has.
    variables
        In that order of rows: the regressors, for degree one their products with each dimension of
        the place (centred, and divided by `scale`), and the outcome.
    """

    def __init__(
        self, places: Floats, regressors: Floats, outcome: Floats, weights: Floats, degree: int = 0
    ) -> None:
        self.order = np.lexsort(places[::-1])
        ascending = places[:, self.order]
        new = np.append(True, (ascending[:, 1:] != ascending[:, :-1]).any(axis=0))
        self._starts, self.distinct = np.flatnonzero(new), ascending[:, new]
        self.codes = np.empty(len(outcome), dtype=np.intp)
        self.codes[self.order] = np.cumsum(new) - 1
        self._weights = weights[self.order]

        self._centre = self.distinct.mean(axis=1)[: degree * len(places), None]
        self.scale = float(np.ptp(self.distinct, axis=1).max()) or 1.0
        regressors = np.take(regressors, self.order, axis=1)
        tilted = [regressors * offsets for offsets in self._offsets(ascending)]
        self.variables = np.vstack([regressors, *tilted, outcome[self.order]])
        self._moments = self._cross_products()

    def _offsets(self, places: Floats) -> Floats:
        return (places[: len(self._centre)] - self._centre) / self.scale

    def _cross_products(self) -> Floats:
        """Return the upper triangle of the variables' cross products at each distinct place."""
        variables, weights, size = self.variables, self._weights, len(self.variables) - 1
        if len(weights) < _CROWDED * len(self._starts):
            products = [self._by_place(variables[j] * weights * variables[j:]) for j in range(size)]
            return np.concatenate(products).T
        runs = [slice(*run) for run in pairwise([*self._starts, len(weights)])]
        grams = np.array([(variables[:, at] * weights[at]) @ variables[:, at].T for at in runs])
        return grams[:, *np.triu_indices(size, m=size + 1)]

    def _by_place(self, values: Floats) -> Floats:
        if len(self._starts) == values.shape[1]:
            return values
        return np.add.reduceat(values, self._starts, axis=1)

    def sums(self, values: Floats, kernel: Kernel, points: Floats, bandwidth: float) -> Floats:
        """Return weighted sums of `values`, (variables, rows), near each point."""
        totals = self._by_place(values[:, self.order] * self._weights).T
        return kernel_sums(kernel, self.distinct, totals, points, bandwidth)

    def moments(self, kernel: Kernel, points: Floats, bandwidth: float) -> Floats:
        """Return the cross products near each point, (points, variables − 1, variables)."""
        size = len(self.variables) - 1
        rows, columns = np.triu_indices(size, m=size + 1)
        cell = np.empty((size + 1, size + 1), dtype=np.intp)
        cell[rows, columns] = cell[columns, rows] = np.arange(len(rows))
        sums = kernel_sums(kernel, self.distinct, self._moments, points, bandwidth)
        return np.take(sums, cell[:size], axis=1)

    def fit(self, kernel: Kernel, points: Floats, bandwidth: float) -> LocalFits:
        """Solve at `points`, (dimensions, count), ascending in the first dimension."""
        moments, offsets = self.moments(kernel, points, bandwidth), self._offsets(points).T
        unit = min(bandwidth / self.scale, 1) if len(self._centre) else 1
        k = moments.shape[1] // (1 + len(self._centre))
        for side in (moments, moments.transpose(0, 2, 1)):
            for j, offset in enumerate(offsets.T, start=1):
                side[:, j * k : (j + 1) * k] -= offset[:, None, None] * side[:, :k]
                side[:, j * k : (j + 1) * k] /= unit
        gram, right = moments[..., :-1], moments[..., -1:]
        inverse, singular, empty = _invert(gram, max(_EMPTY, _ROUNDING / unit**2))
        # One step of refinement takes the ridge out of the solutions.
        rough = inverse @ right
        solutions = (rough + inverse @ (right - gram @ rough))[..., 0]
        return LocalFits(solutions, inverse, offsets, unit, singular, empty)


def _invert(gram: Floats, tolerance: float) -> tuple[Floats, Ints, Floats]:
    """Return generalised inverses, the doubtful points, and projectors on what is empty there."""
    trace = np.einsum("mkk->m", gram)
    trace = np.where(trace > 0, trace, 1)[:, None, None]
    # Eigenvectors cost several times an inverse, so they are kept for the doubtful points.
    # The ridge keeps the inverse finite.
    ridged = gram.copy()
    np.einsum("mkk->mk", ridged)[...] += _RIDGE * trace[:, 0]
    inverse = np.linalg.inv(ridged)
    largest = np.maximum(inverse.max(axis=(1, 2)), -inverse.min(axis=(1, 2))) * trace[:, 0, 0]
    singular = np.flatnonzero(~(largest < 1e-4 / tolerance))
    values, vectors = np.linalg.eigh(gram[singular])
    filled = values > tolerance * trace[singular, 0]
    reciprocals = np.divide(1, values, out=np.zeros_like(values), where=filled)
    inverse[singular] = vectors * reciprocals[:, None] @ vectors.transpose(0, 2, 1)
    return inverse, singular, vectors * ~filled[:, None] @ vectors.transpose(0, 2, 1)
