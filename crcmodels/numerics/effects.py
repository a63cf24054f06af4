"""Absorbed effects: their normal equations once each unit's own variables are swept out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack
from scipy.sparse.linalg import LinearOperator, cg

from crcmodels.numerics.groups import sum_by
from crcmodels.numerics.orthogonal import norms
from crcmodels.numerics.threads import one_thread
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

DIRECT_LEVELS = 2500
# A level is redundant when this share of its dummy's sum of squares is left.
_PIVOT = 1e-9
_ITERATIVE_TOLERANCE = 1e-13
# Dense arithmetic does about this many operations in the time of one sparse operation.
_DENSE_ADVANTAGE = 100


class Effects:
    """The dummies D of one or more sets of levels, never formed, and a solver for D'MD.

    M sweeps out `basis`. D'MD is singular in general, and `solve` returns some solution. It is
    factored for up to `DIRECT_LEVELS` levels, and solved by conjugate gradients above that.
    """

    def __init__(self, basis: UnitBasis, codes: Sequence[Ints], sizes: Sequence[int]) -> None:
        self._basis, self._codes, self._sizes = basis, codes, sizes
        self._offsets = [0, *accumulate(sizes)]
        self.size = self._offsets[-1]
        weights = None if basis.root is None else basis.root**2
        totals = [np.bincount(c, weights, size) for c, size in zip(codes, sizes, strict=True)]
        self._totals = np.concatenate(totals).astype(float)
        # Equations are scaled so that every dummy has unit length.
        self._scale = np.divide(
            1, np.sqrt(self._totals), out=np.zeros(self.size), where=self._totals > 0
        )
        self.direct = self.size <= DIRECT_LEVELS
        if self.direct:
            self._factor()
        else:
            self._prepare_iteration()

    def gather(self, values: Floats) -> Floats:
        """Return D'`values`."""
        weighted = values if self._basis.root is None else values * self._basis.root
        pairs = zip(self._codes, self._sizes, strict=True)
        return np.concatenate([sum_by(codes, weighted, size) for codes, size in pairs], axis=1)

    def scatter(self, levels: Floats, at: slice = slice(None)) -> Floats:
        """Return D `levels`, in the rows `at`."""
        first, *others = self.split(levels)
        values = first.take(self._codes[0][at], axis=-1)
        for part, codes in zip(others, self._codes[1:], strict=True):
            values += part.take(codes[at], axis=-1)
        if self._basis.root is not None:
            values *= self._basis.root[at]
        return values

    def split(self, levels: Floats) -> list[Floats]:
        """Cut values for all levels into those of each effect."""
        return np.split(levels, self._offsets[1:-1], axis=-1)

    def solve(self, values: Floats) -> Floats:
        """Return levels a with D'MD a = D'`values`, one row for each row of `values`."""
        return self.solve_normal(self.gather(values), None if self.direct else norms(values))

    def solve_normal(self, right: Floats, lengths: Floats | None = None) -> Floats:
        """Return levels a with D'MD a = `right`, one row for each row of `right`.

        Iteration stops at a tolerance relative to `lengths`, by default those of `right`.
        """
        right = right * self._scale
        levels = np.zeros_like(right)
        if not self.direct:
            lengths = norms(right) if lengths is None else lengths
            for row, target, length in zip(levels, right, lengths, strict=True):
                row[:] = self._iterate(target, _ITERATIVE_TOLERANCE * length)
        elif len(self._pivots):
            picked = right[:, self._pivots].T
            with one_thread():
                solved = cho_solve((self._lower, True), picked, check_finite=False)
            levels[:, self._pivots] = solved.T
        return levels * self._scale

    @property
    def rank(self) -> int:
        """How many dimensions the effects add to the basis.

        Exact when solved directly. Otherwise each effect is only compared with the units'
        intercepts and with one earlier effect, which can overstate the rank of several effects.
        """
        if self.direct:
            return len(self._pivots)
        earlier = [self._basis.groups.codes] if self._basis.intercept else []
        rank = 0
        for codes in self._codes:
            shared = max((_components(other, codes) for other in earlier), default=0)
            rank += int(np.count_nonzero(np.bincount(codes))) - shared
            earlier.append(codes)
        return rank

    @property
    def only_shifts_intercepts(self) -> bool:
        """Whether the sole redundancy is known to be each effect's overlap with the intercepts."""
        if not self.direct:
            return False
        redundant = np.count_nonzero(self._totals) - len(self._pivots)
        return bool(redundant <= len(self._codes) - (not self._basis.intercept))

    def _factor(self) -> None:
        groups = self._basis.groups
        sparse_work = len(self._codes) ** 2 * float(groups.counts @ groups.counts)
        if groups.size * self.size**2 <= _DENSE_ADVANTAGE * sparse_work:
            swept = self._dense_swept_products()
        else:
            projections = self._projections(self._dummies())
            swept = (projections.T @ projections).toarray()
        matrix = np.negative(swept, out=swept)
        if len(self._codes) == 1:
            matrix.flat[:: self.size + 1] += self._totals
        else:
            dummies = self._dummies()
            matrix += (dummies.T @ dummies).toarray()
        matrix *= self._scale
        matrix *= self._scale[:, None]
        with one_thread():
            lower, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_PIVOT, lower=True)
        if matrix.diagonal().max() <= _PIVOT:  # LAPACK accepts any positive first pivot.
            rank = 0
        self._pivots, self._lower = pivots[:rank] - 1, np.asfortranarray(lower[:rank, :rank])

    def _dense_swept_products(self) -> Floats:
        """Return the sum over units of (Q'D)'(Q'D), for orthonormal Q."""
        basis, root = self._basis, self._basis.root
        products = np.zeros((self.size, self.size))
        scales = basis.scales
        for at, units, block in basis.groups.blocks():
            first_cell = np.repeat(np.arange(block.size) * self.size, block.counts)
            pairs = zip(self._codes, self._offsets, strict=False)
            cells = [first_cell + (codes[at] + offset) for codes, offset in pairs]
            sums = np.zeros((basis.size, block.size * self.size))
            for total, vector in zip(sums, basis.vectors, strict=True):
                weights = None if vector is None else vector[at]
                if root is not None and weights is not None:
                    weights = weights * root[at]
                for cell in cells:
                    total += np.bincount(cell, weights, len(total))
            projections = sums.reshape(-1, self.size) * scales[:, units].reshape(-1, 1)
            products += projections.T @ projections
        return products

    def _dummies(self) -> Any:
        root, rows, width = self._basis.root, self._basis.groups.rows, len(self._codes)
        columns = np.column_stack(self._codes) + self._offsets[:-1]
        entries = np.ones(rows * width) if root is None else np.repeat(root, width)
        layout = (entries, columns.ravel(), np.arange(rows + 1) * width)
        return sparse.csr_matrix(layout, shape=(rows, self.size))

    def _projections(self, dummies: Any) -> Any:
        """Return Q'D for all units, as a sparse matrix."""
        groups = self._basis.groups
        blocks = [sparse.csr_matrix((0, self.size))]
        for vector, scale in zip(self._basis.vectors, self._basis.scales, strict=True):
            entries = groups.spread(scale) * (1 if vector is None else vector)
            layout = (entries, np.arange(groups.rows), np.append(0, groups.ends))
            blocks.append(sparse.csr_matrix(layout, shape=(groups.size, groups.rows)) @ dummies)
        return sparse.vstack(blocks, format="csr")

    def _prepare_iteration(self) -> None:
        dummies = self._dummies() @ sparse.diags(self._scale)
        self._gram, self._swept = (dummies.T @ dummies).tocsr(), self._projections(dummies)
        left = self._gram.diagonal() - np.asarray(self._swept.power(2).sum(axis=0)).ravel()
        self._jacobi = np.divide(1, left, out=np.zeros(self.size), where=left > _PIVOT)

    def _iterate(self, target: Floats, tolerance: float) -> Floats:
        active, transposed = self._jacobi > 0, self._swept.T

        def product(levels: Floats) -> Floats:
            return (self._gram @ levels - transposed @ (self._swept @ levels)) * active

        operator = LinearOperator((self.size, self.size), matvec=product, dtype=float)
        levels, failed = cg(
            operator,
            target * active,
            rtol=_ITERATIVE_TOLERANCE,
            atol=tolerance,
            maxiter=5 * self.size,
            M=sparse.diags(self._jacobi),
        )
        if failed:
            raise np.linalg.LinAlgError(
                "The absorbed effects did not converge: their levels are too weakly connected. "
                "Absorb fewer or coarser effects."
            )
        return levels


def _components(first: Ints, second: Ints) -> int:
    """Count the connected sets of levels of two effects."""
    from scipy.sparse.csgraph import connected_components

    offset = first.max() + 1
    size = offset + second.max() + 1
    links = sparse.coo_matrix((np.ones(len(first)), (first, second + offset)), shape=(size, size))
    return len(np.unique(connected_components(links, directed=False)[1][first]))
