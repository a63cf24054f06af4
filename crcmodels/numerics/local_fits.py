"""Kernel-weighted least squares at many points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.kernels import Kernel, kernel_sums
from crcmodels.numerics.types import Bools, Floats, Ints

# A direction of a local design is empty when its eigenvalue is this share of their sum.
_EMPTY = 1e-10
# A combination is not estimable when this share of its length lies in empty directions.
_OUTSIDE = 1e-5
_RIDGE = 1e-13


@dataclass(frozen=True)
class LocalFits:
    """Solutions at several points, with a generalised inverse where the design is singular.

    `empty` holds, for each of the `singular` points, the projector on its empty directions.
    """

    params: Floats  # (points, k)
    inverse: Floats  # (points, k, k)
    singular: Ints
    empty: Floats

    def estimable(self, loadings: Floats) -> Bools:
        """Flag the combinations, (points, combinations, k), that the local data determine."""
        flags = np.ones(loadings.shape[:2], dtype=bool)
        at = loadings[self.singular]
        outside = np.linalg.norm(at @ self.empty, axis=-1)
        flags[self.singular] = outside <= _OUTSIDE * np.linalg.norm(at, axis=-1)
        return flags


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
    """

    def __init__(
        self, places: Floats, regressors: Floats, outcome: Floats, weights: Floats
    ) -> None:
        self.order = np.lexsort(places[::-1])
        ascending = places[:, self.order]
        new = np.append(True, (ascending[:, 1:] != ascending[:, :-1]).any(axis=0))
        self._starts, self.distinct = np.flatnonzero(new), ascending[:, new]
        self.codes = np.empty(len(outcome), dtype=np.intp)
        self.codes[self.order] = np.cumsum(new) - 1
        self._weights, self._size = weights, len(regressors)

        variables = np.vstack([regressors, outcome])[:, self.order]
        weighted = variables * weights[self.order]
        products = [self._by_place(weighted[j] * variables[j:]) for j in range(self._size)]
        self._moments = np.concatenate(products).T

    def _by_place(self, values: Floats) -> Floats:
        if len(self._starts) == values.shape[1]:
            return values
        return np.add.reduceat(values, self._starts, axis=1)

    def sums(self, values: Floats, kernel: Kernel, points: Floats, bandwidth: float) -> Floats:
        """Return weighted sums of `values`, (variables, rows), near each point."""
        totals = self._by_place((values * self._weights)[:, self.order]).T
        return kernel_sums(kernel, self.distinct, totals, points, bandwidth)

    def fit(self, kernel: Kernel, points: Floats, bandwidth: float) -> LocalFits:
        """Solve at `points`, (dimensions, count), ascending in the first dimension."""
        k = self._size
        sums = kernel_sums(kernel, self.distinct, self._moments, points, bandwidth)
        rows, columns = np.triu_indices(k, m=k + 1)
        cell = np.empty((k + 1, k + 1), dtype=np.intp)
        cell[rows, columns] = cell[columns, rows] = np.arange(len(rows))
        gram, right = sums[:, cell[:k, :k]], sums[:, cell[:k, k]]

        trace = np.einsum("mkk->m", gram)
        trace = np.where(trace > 0, trace, 1)[:, None, None]
        gram = gram / trace
        # Eigenvectors cost several times an inverse, so they are kept for the doubtful points.
        # The ridge keeps the inverse finite, and one Newton step takes it out again.
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(k))
        singular = np.flatnonzero(~(np.abs(inverse).max(axis=(1, 2)) < 1e6))
        inverse = 2 * inverse - inverse @ gram @ inverse
        values, vectors = np.linalg.eigh(gram[singular])
        filled = values > _EMPTY
        reciprocals = np.divide(1, values, out=np.zeros_like(values), where=filled)
        inverse[singular] = vectors * reciprocals[:, None] @ vectors.transpose(0, 2, 1)
        empty = vectors * ~filled[:, None] @ vectors.transpose(0, 2, 1)
        inverse /= trace
        return LocalFits((inverse @ right[..., None])[..., 0], inverse, singular, empty)
